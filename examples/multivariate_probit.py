"""Fit a four-variate probit to the Six Cities data, with probit.multivariate_loglik and its Hessian."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from jax_bvn import datasets, probit

jax.config.update("jax_enable_x64", True)

AGES, PAIRS = np.arange(7, 11), np.triu_indices(4, 1)
children = datasets.six_cities(as_frame=False)
wheeze = np.column_stack([children[f"wheeze{age}"] for age in AGES])
smoke, counts = children["smoke"][:, None], children["count"]


def correlation_matrix(free):
    """Rows of unit length give a valid matrix for any parameters."""
    factor = jnp.eye(4).at[PAIRS[::-1]].set(free)
    factor /= jnp.linalg.norm(factor, axis=1, keepdims=True)
    return factor @ factor.T


def loss(params):
    """The negative log-likelihood of one child, on average."""
    beta, corr = params[:4], correlation_matrix(params[4:])
    index = beta[0] + beta[1] * (AGES - 9) + (beta[2] + beta[3] * (AGES - 9)) * smoke
    return -jnp.average(probit.multivariate_loglik(index, wheeze, corr), weights=counts)


@jax.jit
def derivatives(params):
    """The loss, its gradient and its Hessian, from one compilation."""
    (value, grad), along = jax.linearize(jax.value_and_grad(loss), params)
    return value, grad, jax.vmap(along)(jnp.eye(len(params)))[1]


solution = optimize.minimize(
    lambda params: derivatives(params)[:2],
    np.zeros(10),
    method="trust-exact",
    jac=True,
    hess=lambda params: derivatives(params)[2],
    tol=1e-7,
)
if not solution.success:
    raise RuntimeError(f"The fit did not converge: {solution.message}")

params = solution.x
loglik, rho = -counts.sum() * solution.fun, correlation_matrix(params[4:])[PAIRS]
errors = np.sqrt(np.diag(np.linalg.inv(counts.sum() * solution.hess)))
print(f"log-likelihood {loglik:.4f}")
for i, name in enumerate(["intercept", "age - 9", "smoke", "(age - 9)·smoke"]):
    print(f"{name:16}{params[i]:8.4f} (SE {errors[i]:.4f})")
for first, second, correlation in zip(AGES[PAIRS[0]], AGES[PAIRS[1]], rho, strict=True):
    print(f"ρ, ages {first} and {second:<2} {correlation:7.4f}")

# The same model fitted with R's mvtnorm.
np.testing.assert_allclose(loglik, -794.7379, rtol=0, atol=1e-4)
np.testing.assert_allclose(params[:4], [-1.1218, -0.0782, 0.1586, 0.0373], atol=1e-4)
np.testing.assert_allclose(errors[:4], [0.0625, 0.0314, 0.1010, 0.0510], atol=1e-4)
np.testing.assert_allclose(rho, [0.5847, 0.5236, 0.5794, 0.6873, 0.5585, 0.6308], atol=1e-4)
