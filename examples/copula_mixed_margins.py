"""A copula of a count, a censored time and an amount in NumPyro, sampled by NUTS in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import gammainc, gammaincc
from numpyro.infer import MCMC, NUTS
from scipy import stats

from jax_bvn import copula

ROWS, END_OF_STUDY, PAIRS = 500, 2.0, np.triu_indices(3, 1)
CORR = np.array([[1, -0.5, 0.6], [-0.5, 1, -0.3], [0.6, -0.3, 1]])
TRUTH = {"rate": 3.0, "hazard": 0.6, "loc": 1.0, "scale": 0.8, "rho": CORR[PAIRS]}

u = np.asarray(copula.joint_sample(jax.random.key(1), CORR, ROWS), float)
claims = stats.poisson.ppf(u[:, 0], TRUTH["rate"])
time = np.minimum(stats.expon.ppf(u[:, 1], scale=1 / TRUTH["hazard"]), END_OF_STUDY)
amount = stats.lognorm.ppf(u[:, 2], TRUTH["scale"], scale=np.exp(TRUTH["loc"]))
has_ended = time < END_OF_STUDY
exact = np.column_stack([np.zeros(ROWS, bool), has_ended, np.ones(ROWS, bool)])


def poisson_score(count, rate):
    """Both tails are kept, since in float32 the distribution function soon rounds to 1."""
    shape = np.maximum(count, 0) + 1
    score = copula.normal_scores(jnp.log(gammaincc(shape, rate)), jnp.log(gammainc(shape, rate)))
    return jnp.where(count < 0, -jnp.inf, score)


def model():
    rate, hazard, scale = (numpyro.sample(name, dist.LogNormal()) for name in ("rate", "hazard", "scale"))
    loc = numpyro.sample("loc", dist.Normal(0, 3))
    cholesky = numpyro.sample("cholesky", dist.LKJCholesky(3))
    corr = cholesky @ cholesky.T
    numpyro.deterministic("rho", corr[PAIRS])

    of_time = copula.normal_scores(jnp.log(-jnp.expm1(-hazard * time)), -hazard * time)
    of_amount = (np.log(amount) - loc) / scale
    lower = jnp.column_stack([poisson_score(claims - 1, rate), of_time, of_amount])
    upper = jnp.column_stack([poisson_score(claims, rate), jnp.where(has_ended, of_time, jnp.inf), of_amount])
    numpyro.factor("copula", copula.joint_logpdf(upper, corr, lower, exact=exact, scale="normal").sum())
    # The copula holds the mass of each interval, but not the density of an exact value.
    numpyro.sample("time", dist.Exponential(hazard), obs=time[has_ended])
    numpyro.sample("amount", dist.LogNormal(loc, scale), obs=amount)


sampler = MCMC(NUTS(model, dense_mass=True), num_warmup=400, num_samples=600, progress_bar=False)
sampler.run(jax.random.key(0))
draws = sampler.get_samples()
divergences = int(sampler.get_extra_fields()["diverging"].sum())

print(f"{1 - has_ended.mean():.0%} of the times are censored; divergences: {divergences}")
assert divergences == 0
with np.printoptions(precision=3):
    for name, truth in TRUTH.items():
        mean, sd = np.atleast_1d(draws[name].mean(0), draws[name].std(0))
        print(f"{name:7} {np.asarray(mean)} ± {np.asarray(sd)}, truth {truth}")
        assert np.all(abs(mean - truth) < 3.5 * sd)
        assert np.all(sd < 0.1)
