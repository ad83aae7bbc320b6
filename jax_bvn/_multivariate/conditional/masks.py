"""From the mask of exact variables to the smallest boxes that hold the others."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bvn._multivariate.arguments import Given, batch_shape, dimension
from jax_bvn._multivariate.conditional.conditioning import Layout
from jax_bvn._numerics.tracing import is_known

Mask = np.ndarray | Array
# Rows with no more limited variables than the first share one rule, as do those with the second or more.
_FEW, _MANY = 2, 5


def read_mask(exact: Any, given: Given) -> Mask:
    """Check the mask, and give it a last axis of length d. It is a NumPy array unless it is traced."""
    mask = np.asarray(exact) if is_known(exact) else jnp.asarray(exact)
    if mask.dtype == object and all(isinstance(item, bool | np.bool_) for item in mask.ravel()):
        mask = mask.astype(bool)
    if mask.dtype != bool:
        raise TypeError(
            f"exact must be a mask of booleans, one for each variable, but has dtype {mask.dtype}. Convert 0 "
            "and 1 with .astype(bool), and positions with np.isin(np.arange(d), positions)."
        )
    size, batch = dimension(given), batch_shape(given)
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
    return mask if mask.ndim else mask.__array_namespace__().broadcast_to(mask, (size,))


def missing_in(given: Given, least: float = -np.inf, most: float = np.inf) -> np.ndarray:
    """Tell which variables are known to have no limits."""
    lower, upper = given.get("lower_limit", least), given["x"]
    if not (is_known(lower) and is_known(upper) and (is_open := np.asarray(upper) == most).any()):
        return np.array(False)
    return is_open & (np.asarray(lower) == least)


def most_limited(given: Given, exact: Mask) -> int:
    """Return how many variables of a row may have limits."""
    if not isinstance(exact, np.ndarray):
        return exact.shape[-1]
    return int((~(exact | missing_in(given))).sum(axis=-1).max(initial=0))


def _rounded_up(indices: np.ndarray) -> np.ndarray:
    """Repeat up to a quarter of the indices, so that there are few lengths to compile for."""
    step = 2 ** max(len(indices).bit_length() - 3, 0)
    return np.resize(indices, -(-len(indices) // step) * step)


def _numbers(mask: np.ndarray) -> Any:
    """Return in each row the numbers of the variables in the `mask`, and of others up to a common length."""
    return np.argsort(~mask, axis=-1, kind="stable")[..., : mask.sum(axis=-1).max(initial=1)].astype(np.int32)


def _is_uniform(*masks: np.ndarray) -> bool:
    return all(mask.size and (mask == mask[(0,) * (mask.ndim - 1)]).all() for mask in masks)


def layout_of(given: Given, exact: Mask, is_missing: np.ndarray | bool = False) -> Layout:
    """Return a layout that keeps the variables that are neither exact nor missing, and perhaps more."""
    rank = max(len(batch_shape(given)), exact.ndim - 1)
    if not isinstance(exact, np.ndarray):
        return Layout(exact[(None,) * (rank + 1 - exact.ndim)])
    exact, is_kept = np.broadcast_arrays(exact, ~(exact | is_missing))
    if _is_uniform(exact, is_kept):
        exact, is_kept = (mask[(0,) * (mask.ndim - 1)] for mask in (exact, is_kept))
    exact, is_kept = (mask[(None,) * (rank + 1 - mask.ndim)] for mask in (exact, is_kept))
    free = _numbers(~exact) if exact.size > exact.shape[-1] else None
    places = np.maximum(np.cumsum(~exact, axis=-1, dtype=np.int32) - 1, 0)
    return Layout(exact, _numbers(is_kept), places, free)  # type: ignore[arg-type]


def by_size(
    function: Callable[[Given, Layout], Array], given: Given, exact: Mask, is_missing: np.ndarray
) -> Array:
    """Call a function of rows once for each size of box that has a rule of its own."""
    is_sharded = any(isinstance(own, Array) and any(jax.typeof(own).sharding.spec) for own in given.values())
    if not isinstance(exact, np.ndarray) or is_sharded:
        return function(given, layout_of(given, exact))
    tiers = np.clip((~(exact | is_missing)).sum(axis=-1), _FEW, _MANY)
    if tiers.min(initial=_MANY) >= tiers.max(initial=_FEW):
        return function(given, layout_of(given, exact, is_missing))

    batch = np.broadcast_shapes(batch_shape(given), tiers.shape)
    tiers, found = np.broadcast_to(tiers, batch).ravel(), []
    for tier in np.unique(tiers):
        members = np.flatnonzero(tiers == tier)
        indices = np.unravel_index(_rounded_up(members), batch)

        def taken(value: Any, own_rank: int = 1, indices: tuple[np.ndarray, ...] = indices) -> Any:
            lengths = np.shape(value)[:-own_rank]
            places = zip(indices[len(batch) - len(lengths) :], lengths, strict=True)
            return value[tuple(index % length for index, length in places)] if lengths else value

        own = {name: taken(value, 2 if name == "cov" else 1) for name, value in given.items()}
        found.append(function(own, layout_of(own, taken(exact), taken(is_missing)))[: len(members)])
    return jnp.concatenate(found)[np.argsort(np.argsort(tiers, kind="stable")).astype(np.int32)].reshape(
        batch
    )
