"""Recover a skew normal from readings that an instrument censors at both ends of its range."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

from jax_bvn import skew_normal

jax.config.update("jax_enable_x64", True)

TRUTH = {"shape": 4.0, "location": 10.0, "scale": 3.0}
LOW, HIGH = 9.5, 15.0
latent = TRUTH["location"] + TRUTH["scale"] * skew_normal.sample(jax.random.key(0), TRUTH["shape"], 5000)
exact, below, above = latent[(latent > LOW) & (latent < HIGH)], (latent <= LOW).sum(), (latent >= HIGH).sum()


def loss(params):
    """The negative log-likelihood."""
    censored = below * skew_normal.logcdf(LOW, *params) + above * skew_normal.logsf(HIGH, *params)
    return -(skew_normal.logpdf(exact, *params).sum() + censored)


# The likelihood always has a stationary point at shape 0, so the search starts away from it.
start, bounds = [1.0, exact.mean(), exact.std()], [(None, None), (None, None), (1e-3, None)]
fit = minimize(jax.jit(jax.value_and_grad(loss)), start, jac=True, bounds=bounds)
if not fit.success:
    raise RuntimeError(fit.message)

errors = np.sqrt(jnp.diag(jnp.linalg.inv(jax.jit(jax.hessian(loss))(fit.x))))
print(f"{below} readings below the range, {len(exact)} inside and {above} above")
for (name, true), estimate, error in zip(TRUTH.items(), fit.x, errors, strict=True):
    print(f"{name:9}{estimate:7.3f} (SE {error:.3f}), true {true}")
np.testing.assert_array_less(abs(fit.x - list(TRUTH.values())), 3 * errors)
