"""A location and a scale around the standard kernel of a family with one shape."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jax_bvn._numerics.arrays import ArrayLike, elementwise, nan_unless


def with_location_and_scale(kernel: Callable[..., Array]) -> Callable[..., Array]:
    """Compile a function of (x, a, loc, scale). The default loc and scale need no transfer to the device."""

    @elementwise
    def general(x: Array, a: Array, loc: Array, scale: Array) -> Array:
        is_valid = (scale > 0) & ~jnp.isnan(x) & ~jnp.isnan(a) & ~jnp.isnan(loc)
        return nan_unless(is_valid, kernel(x, a, loc, scale))

    standard = elementwise(lambda x, a: kernel(x, a, *jnp.arange(2, dtype=x.dtype).reshape(2, *[1] * x.ndim)))

    def call(x: ArrayLike, a: ArrayLike, loc: ArrayLike, scale: ArrayLike) -> Array:
        is_standard = type(loc) is type(scale) is int and (loc, scale) == (0, 1)
        return standard(x, a) if is_standard else general(x, a, loc, scale)

    return call
