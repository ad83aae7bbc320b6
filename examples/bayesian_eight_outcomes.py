"""Eight correlated binary outcomes on 1,000 rows, with an LKJ prior, by NUTS from NumPyro's default start.

Each row's likelihood is an integral in eight dimensions, which `MultivariateProbit` samples by GHK. The fit
takes a few minutes on two cores. With --quick it has a quarter of the rows, and a short chain.
"""

import sys
import time

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

from jax_bvn.distributions import MultivariateProbit

SIZE = 8
PAIRS = np.tril_indices(SIZE, -1)
LOADINGS = np.array([0.9, 0.8, 0.7, 0.6, -0.6, 0.5, -0.4, 0.3])
CORR = np.where(np.eye(SIZE), 1, np.outer(LOADINGS, LOADINGS))


def simulate(rows):
    generator = np.random.default_rng(0)
    x, noise = generator.normal(size=rows), generator.multivariate_normal(np.zeros(SIZE), CORR, rows)
    index = np.linspace(-0.8, 0.8, SIZE) + np.linspace(0.7, -0.5, SIZE) * x[:, None]
    return x, (index + noise > 0).astype(int)


def priors(x):
    intercept = numpyro.sample("intercept", dist.Normal(0, 2).expand([SIZE]))
    slope = numpyro.sample("slope", dist.Normal(0, 2).expand([SIZE]))
    factor = numpyro.sample("factor", dist.LKJCholesky(SIZE, concentration=2))
    numpyro.deterministic("correlations", (factor @ factor.T)[PAIRS])
    return intercept + slope * x[:, None], factor


def model(x, y, method="auto"):
    index, factor = priors(x)
    with numpyro.plate("rows", len(x)):
        numpyro.sample("y", MultivariateProbit(index, correlation_cholesky=factor, method=method), obs=y)


def fit(model, x, y, draws, warm_up_depth=5):
    """Return the draws of the correlations, the divergences, and the seconds."""
    # Until the step sizes are tuned, long trajectories are mostly wasted.
    kernel = NUTS(model, max_tree_depth=(warm_up_depth, 10))
    sampler = MCMC(kernel, num_warmup=draws, num_samples=draws, progress_bar=False)
    start = time.perf_counter()
    sampler.run(jax.random.key(0), x, y)
    correlations = np.asarray(sampler.get_samples()["correlations"])
    return correlations, int(sampler.get_extra_fields()["diverging"].sum()), time.perf_counter() - start


if __name__ == "__main__":
    rows, draws = (250, 80) if "--quick" in sys.argv else (1000, 250)
    correlations, divergences, seconds = fit(model, *simulate(rows), draws)
    effective = effective_sample_size(correlations[None]).min()
    errors, deviations = correlations.mean(axis=0) - CORR[PAIRS], correlations.std(axis=0)
    print(f"{seconds:.0f} s with compiling and warm-up, {divergences} divergences")
    print(f"least effective draws of a correlation: {effective:.0f}, or {effective / seconds:.2f} a second")
    print(f"largest error of a correlation: {abs(errors).max():.3f}")
    print(
        f"root mean square error, in posterior deviations: {np.sqrt(np.mean((errors / deviations) ** 2)):.2f}"
    )
    assert divergences == 0
    assert np.all(abs(errors) < 5 / np.sqrt(rows))
    assert np.all(deviations < 4 / np.sqrt(rows))
