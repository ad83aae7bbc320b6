"""A small network with a correlated two-label probit head, trained by optax in float32 under vmap."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jax_bvn as bvn

ROWS, HIDDEN, TRUE_RHO = 4000, 16, 0.7

generator = np.random.default_rng(0)
inputs = generator.normal(size=(ROWS, 2)).astype(np.float32)
true_logits = np.column_stack([np.sin(1.5 * inputs[:, 0]), inputs[:, 0] * np.tanh(inputs[:, 1])])
noise = generator.multivariate_normal([0, 0], [[1, TRUE_RHO], [TRUE_RHO, 1]], ROWS)
signs = np.sign(true_logits + noise).astype(np.float32)


def logits(params, row):
    return jnp.tanh(row @ params["hidden"] + params["bias"]) @ params["output"]


def loss(params):
    def row_loss(row, sign):
        first, second = sign * logits(params, row)
        return -bvn.logcdf(first, second, sign[0] * sign[1] * jnp.tanh(params["atanh_rho"]))

    return jax.vmap(row_loss)(inputs, signs).mean()


@jax.jit
def train(params):
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, 1500), b2=0.9)

    def step(carry, _):
        params, state = carry
        value, grad = jax.value_and_grad(loss)(params)
        updates, state = optimiser.update(grad, state)
        return (optax.apply_updates(params, updates), state), value

    (params, _), history = jax.lax.scan(step, (params, optimiser.init(params)), length=1500)
    return params, history


shapes = {"hidden": (2, HIDDEN), "bias": (HIDDEN,), "output": (HIDDEN, 2)}
params = {name: jnp.asarray(generator.normal(size=shape), jnp.float32) for name, shape in shapes.items()}
params["atanh_rho"] = jnp.float32(0)

# Start badly on purpose, with logits out to ±50. There Φ₂ underflows in any precision, but its log does not.
params["output"] *= 50 / abs(logits(params, inputs)).max()
print(f"largest logit at the start: {abs(logits(params, inputs)).max():.0f}")

params, history = train(params)
rho = jnp.tanh(params["atanh_rho"])
misfit = np.sqrt(np.mean((logits(params, inputs) - true_logits) ** 2))
print(
    f"loss {history[0]:.1f} → {history[-1]:.3f}; ρ = {rho:.3f}, truth {TRUE_RHO}; logits off by {misfit:.2f}"
)
assert history.dtype == jnp.float32
assert np.isfinite(history).all()
assert abs(rho - TRUE_RHO) < 0.05
assert misfit < 0.25
