"""From the mask of exact variables to the smallest boxes that hold the others."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bvn._multivariate.arguments import batch_shape, dimension, with_rank
from jax_bvn._multivariate.box import Box
from jax_bvn._multivariate.conditional.conditioning import Partition
from jax_bvn._numerics.eager import namespace
from jax_bvn._numerics.tracing import is_known

Mask = np.ndarray | Array
# Rows with up to 2 censored variables have one method, and so have rows with 5 or more.
_FEW, _MANY = 2, 5


def read_mask(exact: Any, box: Box) -> Mask:
    """Check the mask, and give it a last axis of length d. It is a NumPy array unless it is traced."""
    mask = np.asarray(jax.device_get(exact)) if is_known(exact) else jnp.asarray(exact)
    if mask.dtype == object and all(isinstance(item, bool | np.bool_) for item in mask.ravel()):
        mask = mask.astype(bool)
    if mask.dtype != bool:
        raise TypeError(
            f"exact must be a mask of booleans, one for each variable, but has dtype {mask.dtype}. Convert 0 "
            "and 1 with .astype(bool), and positions with np.isin(np.arange(d), positions)."
        )
    size, batch = dimension(box), batch_shape(box)
    try:
        jnp.broadcast_shapes(mask.shape[:-1], batch)
        fits = mask.shape[-1:] in ((), (size,))
    except ValueError:
        fits = False
    if not fits:
        raise ValueError(
            f"exact has shape {mask.shape}, but the rows have shape {(*batch, size)}. Its shape must end in "
            f"{(size,)}, and broadcast with theirs."
        )
    return mask if mask.ndim else namespace(mask).broadcast_to(mask, (size,))


def missing_in(box: Box, least: float = -np.inf, most: float = np.inf) -> np.ndarray:
    """Tell which variables are missing: their limits are `least` and `most`. For traced limits, none is."""
    lower = least if box.lower is None else box.lower
    if not (is_known(lower) and is_known(box.upper)):
        return np.array(False)
    is_open = np.asarray(jax.device_get(box.upper)) == most
    return is_open & (jax.device_get(lower) == least) if is_open.any() else np.array(False)


def most_limited(box: Box, exact: Mask) -> int:
    """Return the greatest number of variables in any row that may be censored."""
    if not isinstance(exact, np.ndarray):
        return exact.shape[-1]
    return int((~(exact | missing_in(box))).sum(axis=-1).max(initial=0))


def _padded_indices(mask: np.ndarray) -> Any:
    """Return each row's indices where `mask` holds, padded with its other indices to a common length."""
    return np.argsort(~mask, axis=-1, kind="stable")[..., : mask.sum(axis=-1).max(initial=1)].astype(np.int32)


def _is_uniform(*masks: np.ndarray) -> bool:
    """Tell whether each mask is the same in all its rows."""
    return all(mask.size and (mask == mask[(0,) * (mask.ndim - 1)]).all() for mask in masks)


def aligned(box: Box, exact: Mask) -> tuple[Box, Any]:
    """Give a promoted box and a mask the same number of batch axes, and the box all the mask's rows."""
    more = max(exact.ndim - 1 - box.rank, 0)
    box = jax.tree.map(lambda part: with_rank(part, part.ndim + more), box)
    exact, batch = with_rank(exact, box.rank + 1), batch_shape(box)  # type: ignore[arg-type]
    # `partition_of` reduces a concrete mask whose rows are all alike to one row, so the box must hold their
    # count.
    if isinstance(exact, np.ndarray) and jnp.broadcast_shapes(batch, exact.shape[:-1]) != batch:
        box = box._replace(upper=box.upper + np.zeros_like(exact, box.upper.dtype))
    return box, exact


def partition_of(exact: Mask, is_missing: np.ndarray | bool = False) -> Partition:
    """Return the partition that keeps the censored variables. For a traced mask it keeps all variables."""
    if not isinstance(exact, np.ndarray):
        return Partition(exact)
    exact, is_kept = np.broadcast_arrays(exact, ~(exact | is_missing))
    if _is_uniform(exact, is_kept):
        exact, is_kept = (mask[(slice(1),) * (mask.ndim - 1)] for mask in (exact, is_kept))
    free = _padded_indices(~exact) if exact.size > exact.shape[-1] else None
    places = np.maximum(np.cumsum(~exact, axis=-1, dtype=np.int32) - 1, 0)
    return Partition(exact, _padded_indices(is_kept), places, free)  # type: ignore[arg-type]


def by_size(
    function: Callable[[Box, Partition], Array], box: Box, exact: Mask, is_missing: np.ndarray
) -> Array:
    """Group `aligned` rows by the method that their number of censored variables needs.

    Call `function` on each group, and return the results in the order of the rows. With a traced mask or an
    explicit mesh there is one group.
    """
    arrays = [part for part in jax.tree.leaves(box) if isinstance(part, Array)]
    if not isinstance(exact, np.ndarray) or any(
        jax.typeof(part).sharding.mesh.explicit_axes for part in arrays
    ):
        return function(box, partition_of(exact))
    sizes = np.clip((~(exact | is_missing)).sum(axis=-1), _FEW, _MANY)
    if sizes.min(initial=_MANY) >= sizes.max(initial=_FEW):
        return function(box, partition_of(exact, is_missing))

    batch = np.broadcast_shapes(batch_shape(box), sizes.shape)
    sizes, results = np.broadcast_to(sizes, batch).ravel(), []
    is_missing = with_rank(is_missing, exact.ndim)  # type: ignore[arg-type, assignment]
    for size in np.unique(sizes):
        indices = np.unravel_index(np.flatnonzero(sizes == size), batch)

        def taken(part: Any, indices: tuple[np.ndarray, ...] = indices) -> Any:
            lengths = part.shape[: len(batch)]
            if set(lengths) == {1}:
                return part[(0,) * len(batch)][None]
            return part[tuple(index % length for index, length in zip(indices, lengths, strict=True))]

        result = function(jax.tree.map(taken, box), partition_of(taken(exact), taken(is_missing)))
        results.append(namespace(result).broadcast_to(result, indices[0].shape))
    places = np.argsort(np.argsort(sizes, kind="stable")).astype(np.int32)
    return namespace(results).concatenate(results)[places].reshape(batch)
