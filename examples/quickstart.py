"""Fit a bivariate probit to the coal miners of Ashford and Sowden (1970), with logcdf and optax."""

import jax
import jax.numpy as jnp
import optax

import jax_bvn as bvn

jax.config.update("jax_enable_x64", True)

miners = bvn.datasets.coal_miners(as_frame=False)
sign1, sign2, age = 2 * miners["breathless"] - 1, 2 * miners["wheeze"] - 1, miners["age_c"]


def loss(params):
    """The negative log-likelihood. The last parameter is atanh(ρ), so that ρ stays inside (-1, 1)."""
    a1, b1, a2, b2, atanh_rho = params
    rows = bvn.logcdf(sign1 * (a1 + b1 * age), sign2 * (a2 + b2 * age), sign1 * sign2 * jnp.tanh(atanh_rho))
    return -miners["count"] @ rows


optimiser = optax.lbfgs()


@jax.jit
def step(params, state):
    value, grad = jax.value_and_grad(loss)(params)
    updates, state = optimiser.update(grad, state, params, value=value, grad=grad, value_fn=loss)
    return optax.apply_updates(params, updates), state, jnp.linalg.norm(grad)


params = jnp.zeros(5)
state = optimiser.init(params)
for _ in range(100):
    params, state, grad_norm = step(params, state)
    if grad_norm < 1e-4:
        break
else:
    raise RuntimeError("The fit did not converge.")

errors = jnp.sqrt(jnp.diag(jnp.linalg.inv(jax.jit(jax.hessian(loss))(params))))
rho = jnp.tanh(params[4])
for i, name in enumerate(["breathless: intercept", "breathless: age", "wheeze: intercept", "wheeze: age"]):
    print(f"{name:22}{params[i]:10.6f} (SE {errors[i]:.6f})")
print(f"log-likelihood {-loss(params):.6f}")
print(f"ρ = {rho:.6f} (SE {errors[4] * (1 - rho**2):.6f})")
