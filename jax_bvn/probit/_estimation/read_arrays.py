"""Reading the arrays of `fit_arrays` into a `Model`, in traced code.

Traced code can neither drop rows nor raise on their values. So a row that is not used stays in place, with
harmless values and a weight of 0, and each check of the data returns a boolean.

`arrays` has the keys "x1", "x2", "y1" and "y2", and any of "weights", "offsets[0]" and "offsets[1]".
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._fitting.traced import Arrays, row_weights, weights_are_valid
from jax_bvn.probit._estimation.whitening import is_collinear, triangular_factor, whitened_model
from jax_bvn.probit._likelihood.model import Equation, Model
from jax_bvn.probit._likelihood.rows import UNSEEN


class ProbitSpec(NamedTuple):
    """What is static under `jit`: the kind of model, and the number of cut points in each equation."""

    kind: str
    cuts: tuple[int, int]


class WhitenedArrays(NamedTuple):
    model: Model
    inverse_factors: list[Array]  # The R⁻¹ that whitened each equation.
    is_recursive: Array | bool
    is_valid: Array


def read_arrays(spec: ProbitSpec, arrays: Arrays) -> WhitenedArrays:
    """Return the whitened model of the rows that have weight, and whether it can be fitted."""
    weights = row_weights(arrays, arrays["y1"])
    model = masked_model(spec, arrays, weights > 0)
    factors = [triangular_factor(model, side) for side in range(2)]
    has_valid_outcomes, has_all_levels = check_levels(spec, arrays)
    is_valid = has_all_levels & weights_are_valid(weights, has_valid_outcomes)
    is_valid &= ~jnp.concatenate([is_collinear(factor) for factor in factors]).any()
    inverse_factors = [jnp.linalg.inv(factor) for factor in factors]
    is_recursive = spec.kind != "selection" and _is_recursive(model)
    return WhitenedArrays(whitened_model(model, inverse_factors), inverse_factors, is_recursive, is_valid)


def masked_model(spec: ProbitSpec, arrays: Arrays, kept: Array) -> Model:
    """Return the model, with harmless values in the rows not `kept` and in what selection hides."""
    equations = []
    for side, (x, y) in enumerate([(arrays["x1"], arrays["y1"]), (arrays["x2"], arrays["y2"])]):
        used = kept & _is_observed(spec, arrays, side)
        offset = jnp.where(used, arrays.get(f"offsets[{side}]", jnp.zeros_like(y)), 0)
        outcome = jnp.where(used, y, UNSEEN if (spec.kind, side) == ("selection", 1) else 0)
        equations.append(Equation(jnp.where(used[None, :], x.T, 0), offset, outcome, spec.cuts[side]))
    return Model(spec.kind, tuple(equations), jnp.where(kept, row_weights(arrays, arrays["y1"]), 0))


def check_levels(spec: ProbitSpec, arrays: Arrays) -> tuple[Array, Array]:
    """Return a mask of the rows whose observed outcomes are levels, and whether every level has weight."""
    has_weight = row_weights(arrays, arrays["y1"]) > 0
    is_level, has_all_levels = [], []
    for side, y in enumerate([arrays["y1"], arrays["y2"]]):
        observed = _is_observed(spec, arrays, side)
        levels = range(max(spec.cuts[side], 1) + 1)
        at_level = jnp.stack([observed & (y == level) for level in levels])  # (levels, rows)
        is_level.append(at_level.any(axis=0) | ~observed)
        has_all_levels.append((at_level & has_weight[None, :]).any(axis=1).all())
    return is_level[0] & is_level[1], has_all_levels[0] & has_all_levels[1]


def without_overflowing_rows(
    spec: ProbitSpec, arrays: Arrays, params: Array, inverse_factors: list[Array], kept: Array
) -> Array:
    """Remove from the mask `kept` the rows of weight 0 whose regressors or scores are huge or NaN.

    Other rows of weight 0 stay, so that the derivative in their weight is their influence. These cannot:
    their terms may not be finite, and 0 times those would not be 0.
    """
    model = whitened_model(masked_model(spec, lax.stop_gradient(arrays), kept), inverse_factors)
    row_values = jnp.concatenate([model.scores(params), *(equation.design for equation in model.equations)])
    largest = float(jnp.finfo(params.dtype).max) ** 0.25
    return kept & ((arrays["weights"] > 0) | (abs(row_values) < largest).all(axis=0))


def _is_observed(spec: ProbitSpec, arrays: Arrays, side: int) -> Array:
    """Mark the rows in which an outcome is observed: all, but for the second outcome under selection."""
    return (arrays["y1"] == 1) | ((spec.kind, side) != ("selection", 1))


def _is_recursive(model: Model) -> Array:
    """Tell whether one outcome is a column of the other equation's design, before whitening."""
    first, second = model.equations
    matches = [(a.design == b.outcome[None, :]).all(axis=1) for a, b in ((first, second), (second, first))]
    return jnp.concatenate(matches).any()
