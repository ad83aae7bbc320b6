"""Parameters as NumPyro keeps them: float arrays that have all the batch axes of their distribution."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bvn._multivariate.arguments import with_rank
from jax_bvn._numerics.arrays import as_operand, float_dtype


def read_parameters(**given: tuple[Any, int]) -> tuple[tuple[int, ...], list[Array]]:
    """Return the batch shape and the arrays. Each is `given` with the number of its event axes."""
    arrays, event_ranks = [as_operand(value) for value, _ in given.values()], [n for _, n in given.values()]
    shapes = dict(zip(given, map(np.shape, arrays), strict=True))
    batches = [shape[: max(len(shape) - n, 0)] for shape, n in zip(shapes.values(), event_ranks, strict=True)]
    try:
        batch = jnp.broadcast_shapes(*batches)
    except ValueError:
        raise ValueError(
            f"The leading axes of the parameters must broadcast, but they have {shapes}."
        ) from None
    dtype, pairs = float_dtype(*arrays), zip(arrays, event_ranks, strict=True)
    return batch, [with_rank(jnp.asarray(array, dtype), len(batch) + n) for array, n in pairs]


def dimension(name: str, matrix: Any, least: int) -> int:
    """Return the size of a square matrix, or of a batch of them."""
    shape = np.shape(as_operand(matrix))
    if len(shape) < 2 or shape[-1] != shape[-2] or shape[-1] < least:
        raise ValueError(
            f"{name} must be a square matrix of {least} or more variables, or a batch of them, but has shape "
            f"{shape}."
        )
    return shape[-1]


def for_each_variable(name: str, array: Array, size: int, axis: int = -1) -> Array:
    """Give `array` an entry for each of `size` variables on an `axis`, where it may have one for all."""
    shape = list(array.shape)
    if shape[axis] not in (1, size):
        raise ValueError(
            f"The matrix has {size} variables, but axis {axis} of {name} has length {shape[axis]}. That axis "
            "must hold the variables."
        )
    shape[axis] = size
    return jnp.broadcast_to(array, shape)
