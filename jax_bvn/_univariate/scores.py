"""Between a variable and its standard score. Infinite values stay out of the derivative in the scale."""

import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._univariate.normal import huge


def standardise(x: Array, loc: Array, scale: Array, far: float | None = None) -> Array:
    """Return (x - loc)/scale. It has no derivatives beyond `far`, by default where the normal law ends."""
    z = lax.stop_gradient((x - loc) / scale)
    is_far = abs(z) > (huge(z) if far is None else far)
    return jnp.where(is_far, z, jnp.where(is_far, 0, x - loc) / scale)


def unstandardise(z: Array, loc: Array, scale: Array) -> Array:
    """Return loc + scale·z."""
    return jnp.where(jnp.isinf(z), z * lax.stop_gradient(scale), jnp.where(jnp.isinf(z), 0, z) * scale) + loc
