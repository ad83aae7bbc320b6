"""Fit a bivariate probit to the coal miners of Ashford and Sowden (1970), with logcdf and optax."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jax_bvn as bvn

jax.config.update("jax_enable_x64", True)

TOLERANCE = 1e-4
miners = bvn.datasets.coal_miners(as_frame=False)
sign1, sign2, age = 2 * miners["breathless"] - 1, 2 * miners["wheeze"] - 1, miners["age_c"]


def loss(params):
    """The negative log-likelihood. The last parameter is atanh(ρ), so that ρ stays inside (-1, 1)."""
    a1, b1, a2, b2, atanh_rho = params
    rows = bvn.logcdf(sign1 * (a1 + b1 * age), sign2 * (a2 + b2 * age), sign1 * sign2 * jnp.tanh(atanh_rho))
    return -miners["count"] @ rows


@jax.jit
def fit(start):
    """Return the estimates, and the norm of the gradient there."""
    # This line search needs only values, so it compiles sooner than the default. atol allows for rounding.
    optimiser = optax.lbfgs(linesearch=optax.scale_by_backtracking_linesearch(30, atol=1e-9))

    def step(search):
        params, state, _, count = search
        value, grad = jax.value_and_grad(loss)(params)
        updates, state = optimiser.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(params, updates), state, jnp.linalg.norm(grad), count + 1

    def unfinished(search):
        *_, grad_norm, count = search
        return (grad_norm > TOLERANCE) & (count < 100)

    params, _, grad_norm, _ = jax.lax.while_loop(unfinished, step, (start, optimiser.init(start), jnp.inf, 0))
    return params, grad_norm


params, grad_norm = jax.device_get(fit(np.zeros(5)))
if not grad_norm <= TOLERANCE:
    raise RuntimeError("The fit did not converge.")

value, hessian = jax.device_get(jax.jit(lambda params: (loss(params), jax.hessian(loss)(params)))(params))
errors, rho = np.sqrt(np.diag(np.linalg.inv(hessian))), np.tanh(params[4])
for i, name in enumerate(["breathless: intercept", "breathless: age", "wheeze: intercept", "wheeze: age"]):
    print(f"{name:22}{params[i]:10.6f} (SE {errors[i]:.6f})")
print(f"log-likelihood {-value:.6f}")
print(f"ρ = {rho:.6f} (SE {errors[4] * (1 - rho**2):.6f})")
