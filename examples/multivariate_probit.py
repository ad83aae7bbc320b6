"""Fit a four-variate probit to the Six Cities wheeze data, with multivariate_normal.logcdf and optax."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jax_bvn as bvn

jax.config.update("jax_enable_x64", True)

AGES, PAIRS = np.arange(7, 11), np.triu_indices(4, 1)
children = bvn.datasets.six_cities(as_frame=False)
signs = np.column_stack([2 * children[f"wheeze{age}"] - 1 for age in AGES])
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
    cov = signs[:, :, None] * corr * signs[:, None, :]
    rows = bvn.multivariate_normal.logcdf(signs * index, cov=cov, points=2048)
    return -jnp.average(rows, weights=counts)


optimiser = optax.lbfgs(linesearch=optax.scale_by_backtracking_linesearch(20, atol=1e-8))


@jax.jit
def step(params, state):
    value, grad = jax.value_and_grad(loss)(params)
    updates, state = optimiser.update(grad, state, params, value=value, grad=grad, value_fn=loss)
    return optax.apply_updates(params, updates), state, value, jnp.linalg.norm(grad)


params = jnp.zeros(10)
state = optimiser.init(params)
for _ in range(200):
    params, state, value, grad_norm = step(params, state)
    if grad_norm < 1e-6:
        break
else:
    raise RuntimeError("The fit did not converge.")

loglik, rho = -counts.sum() * value, correlation_matrix(params[4:])[PAIRS]
errors = np.sqrt(np.diag(np.linalg.inv(counts.sum() * jax.jit(jax.hessian(loss))(params))))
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
