"""A Bayesian bivariate probit with group effects in NumPyro, sampled by NUTS in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import jax_bvn as bvn

GROUPS, ROWS = 25, 1500
TRUTH = {"intercept": np.array([0.3, -0.4]), "slope": np.array([0.8, -0.5]), "spread": 0.5, "rho": 0.6}

generator = np.random.default_rng(1)
x, group = generator.normal(size=ROWS), generator.integers(GROUPS, size=ROWS)
effects = generator.normal(0, TRUTH["spread"], (GROUPS, 2))
noise = generator.multivariate_normal([0, 0], [[1, TRUTH["rho"]], [TRUTH["rho"], 1]], ROWS)
signs = np.sign(TRUTH["intercept"] + TRUTH["slope"] * x[:, None] + effects[group] + noise)


def model(x, group, signs):
    intercept = numpyro.sample("intercept", dist.Normal(0, 2).expand([2]))
    slope = numpyro.sample("slope", dist.Normal(0, 2).expand([2]))
    spread = numpyro.sample("spread", dist.HalfNormal(1))
    rho = numpyro.sample("rho", dist.Uniform(-1, 1))
    effects = spread * numpyro.sample("z", dist.Normal(0, 1).expand([GROUPS, 2]))
    index = signs * (intercept + slope * x[:, None] + effects[group])
    numpyro.factor("outcomes", bvn.logcdf(index[:, 0], index[:, 1], jnp.prod(signs, axis=1) * rho).sum())


sampler = MCMC(NUTS(model, target_accept_prob=0.9), num_warmup=500, num_samples=1000, progress_bar=False)
sampler.run(jax.random.key(0), x, group, signs)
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
