"""The public wrapper of a location-scale family with one shape parameter: the skew normal and Student's t."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jax_bvn._numerics.arrays import ArrayLike, elementwise, nan_unless


def with_location_and_scale(kernel: Callable[..., Array]) -> Callable[..., Array]:
    """Make a kernel of (x, a, loc, scale), where a is the shape parameter, promote, broadcast and compile.

    The result is NaN where an argument is NaN or the scale is not positive. The defaults loc = 0 and
    scale = 1 get a program of their own, in which they are constants and need no transfer to the device.
    """

    @elementwise
    def general(x: Array, a: Array, loc: Array, scale: Array) -> Array:
        is_valid = (scale > 0) & ~jnp.isnan(x) & ~jnp.isnan(a) & ~jnp.isnan(loc)
        return nan_unless(is_valid, kernel(x, a, loc, scale))

    @elementwise
    def standard(x: Array, a: Array) -> Array:
        zero, one = jnp.arange(2, dtype=x.dtype).reshape(2, *[1] * x.ndim)  # Of the dtype and rank of x.
        return kernel(x, a, zero, one)

    def call(x: ArrayLike, a: ArrayLike, loc: ArrayLike, scale: ArrayLike) -> Array:
        is_standard = type(loc) is type(scale) is int and (loc, scale) == (0, 1)
        return standard(x, a) if is_standard else general(x, a, loc, scale)

    return call
