"""A Bayesian bivariate probit with group effects in NumPyro, sampled by NUTS in float32, and checked."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, Predictive

from jax_bvn.distributions import MultivariateProbit

GROUPS, ROWS = 25, 1500
TRUTH = {"intercept": np.array([0.3, -0.4]), "slope": np.array([0.8, -0.5]), "spread": 0.5, "rho": 0.6}

generator = np.random.default_rng(1)
x, group = generator.normal(size=ROWS), generator.integers(GROUPS, size=ROWS)
effects = generator.normal(0, TRUTH["spread"], (GROUPS, 2))
noise = generator.multivariate_normal([0, 0], [[1, TRUTH["rho"]], [TRUTH["rho"], 1]], ROWS)
y = (TRUTH["intercept"] + TRUTH["slope"] * x[:, None] + effects[group] + noise > 0).astype(int)


def model(x, group, y=None):
    intercept = numpyro.sample("intercept", dist.Normal(0, 2).expand([2]))
    slope = numpyro.sample("slope", dist.Normal(0, 2).expand([2]))
    spread = numpyro.sample("spread", dist.HalfNormal(1))
    rho = numpyro.sample("rho", dist.Uniform(-1, 1))
    effects = spread * numpyro.sample("z", dist.Normal(0, 1).expand([GROUPS, 2]))
    index = intercept + slope * x[:, None] + effects[group]
    with numpyro.plate("rows", len(x)):
        numpyro.sample("y", MultivariateProbit(index, jnp.array([[1, rho], [rho, 1]])), obs=y)


sampler = MCMC(NUTS(model, target_accept_prob=0.9), num_warmup=500, num_samples=1000, progress_bar=False)
sampler.run(jax.random.key(0), x, group, y)
draws = sampler.get_samples()
divergences = int(sampler.get_extra_fields()["diverging"].sum())

print(f"divergences: {divergences}")
assert divergences == 0
with np.printoptions(precision=3):
    for name, truth in TRUTH.items():
        mean, sd = np.atleast_1d(draws[name].mean(0), draws[name].std(0))
        print(f"{name:10} {np.asarray(mean)} ± {np.asarray(sd)}, truth {truth}")
        assert np.all(abs(mean - truth) < 3.5 * sd)
        assert np.all(sd < 0.2)

# A posterior predictive check: do data drawn from the model have two like outcomes as often as ours?
replicas = Predictive(model, draws)(jax.random.key(1), x, group)["y"]
observed, replicated = ((outcomes[..., 0] == outcomes[..., 1]).mean(axis=-1) for outcomes in (y, replicas))
low, high = np.quantile(replicated, [0.025, 0.975])
print(f"like outcomes: {observed:.3f} observed, {low:.3f} to {high:.3f} predicted")
assert low < observed < high
