"""The latent correlation of two variables, of which one or both are ordinal."""

from functools import partial
from typing import Any, Literal, cast, get_args

import numpy as np

from jax_bvn._fitting.linear_indices import box_rows
from jax_bvn._messages import check_choice
from jax_bvn._numerics.tracing import untraceable
from jax_bvn.copula._pairwise.blocks import Blocks
from jax_bvn.copula._pairwise.joint import Cells, jointly
from jax_bvn.copula._pairwise.one_pair import estimate_pair
from jax_bvn.copula._pairwise.polychoric import OrdinalPairs
from jax_bvn.copula._pairwise.polyserial import MixedPairs, interval_rows
from jax_bvn.copula._reading import Levels, read_mixed, read_ordinals
from jax_bvn.copula._results import PairResult

Method = Literal["two-step", "ml"]


@untraceable("copula.calibrate_arrays on the two columns, or on a table's cells with counts for weights")
def polychoric(
    a: Any = None,
    b: Any = None,
    *,
    table: Any = None,
    method: Method = "two-step",
    correction: float = 0.0,
    levels: Levels = None,
    freq_weights: Any = None,
    sample_weights: Any = None,
) -> PairResult:
    """Estimate the correlation of the normals behind two ordinal variables, in float64.

    For two binary variables this is the tetrachoric correlation.

    Parameters
    ----------
    a, b : array_like
        Two columns of numbers, booleans, ordered categoricals or text. Incomplete pairs are left out.
        Without `b`, `a` is a table of counts, or a frame that plainly holds the two columns.
    table : array_like or DataFrame
        In place of `a` and `b`, a table of counts that is not to be doubted, whatever it looks like.
    method : {"two-step", "ml"}
        Fix the cut points from the margins, with lavaan's standard error; or estimate them jointly.
    correction : float
        A count, usually 0.5, to move into the empty cell of a 2×2 table while keeping its margins.
    levels : list or dict, optional
        The levels from lowest to highest: one list for both variables, or a list for each by name.
    freq_weights : array_like, optional
        The observations that each row stands for. A row whose weight is 0 or missing is left out.
    sample_weights : array_like, optional
        Inverse probabilities of being sampled, on any scale. The standard error is then a sandwich.

    Returns
    -------
    PairResult

    Warns
    -----
    BoundaryWarning
        If the table is a staircase, as any 2×2 table with an empty cell is. `rho` is then -1 or 1.
    DataWarning
        If the order of some levels is a guess, or `a` may be something other than a table.

    Examples
    --------
    >>> from jax_bvn import copula
    >>> print(f"{copula.polychoric([[20, 10], [10, 20]]).rho:.6f}")
    0.500000
    """
    check_choice("method", method, get_args(Method))
    variables = read_ordinals(a, b, table, levels, freq_weights, sample_weights)
    blocks = Blocks(variables, correction)
    family = cast(OrdinalPairs, next(iter(blocks)))
    result = estimate_pair(family, variables, "two-step", blocks.thresholds)
    if method == "two-step" or not result.converged:
        return result
    outcomes = family.row, family.column - family.sides[1].starts[-1]
    squares = family.squares if variables.weights.sampled else None
    return jointly(result, Cells(box_rows, outcomes, family.weight, squares))


@untraceable("copula.calibrate_arrays on the two columns, with 0 levels for the continuous one")
def polyserial(
    x: Any,
    ordinal: Any,
    *,
    method: Method = "two-step",
    levels: Levels = None,
    freq_weights: Any = None,
    sample_weights: Any = None,
) -> PairResult:
    """Estimate the correlation of a normal variable with the normal behind an ordinal one, in float64.

    Parameters
    ----------
    x : array_like
        The continuous variable. It is standardised by its mean and its standard deviation with divisor n - 1.
    ordinal : array_like
        As in `polychoric`. Incomplete pairs are left out.
    method : {"two-step", "ml"}
        Fix the cut points from the margin, or estimate them jointly. The standard error is polycor's.
    levels, freq_weights, sample_weights
        As in `polychoric`.

    Returns
    -------
    PairResult

    Warns
    -----
    DataWarning
        If the order of the levels is a guess, or the two arguments look swapped.

    Examples
    --------
    >>> from jax_bvn import copula
    >>> print(f"{copula.polyserial([1, 2, 3, 4, 5, 6, 7, 8], [0, 0, 1, 0, 1, 0, 1, 1]).rho:.1f}")
    0.7
    """
    check_choice("method", method, get_args(Method))
    variables = read_mixed(x, ordinal, levels, freq_weights, sample_weights)
    blocks = Blocks(variables)
    family = cast(MixedPairs, next(iter(blocks)))
    result = estimate_pair(family, variables, "two-step", blocks.thresholds)
    if method == "two-step" or not result.converged:
        return result
    (rows,) = family.batches(np.ones(1, bool))
    squares = variables.weights.squares if variables.weights.sampled else None
    kernel = partial(interval_rows, rows.z)
    cells = Cells(
        kernel, [rows.level], rows.weight, squares, lambda rates: family.moment_shifts(rows, rates)[0]
    )
    return jointly(result, cells)
