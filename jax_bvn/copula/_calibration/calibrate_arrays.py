"""`calibrate_arrays`: the shell around `core` for arrays, as one traced program.

It adds derivatives. The search runs on constants. Only when a derivative is asked for are the estimates
rebuilt as functions of the input, by the implicit function theorem on the gradient of the objective.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bvn._fitting.newton import Iterate, Status
from jax_bvn._fitting.solvers import solve_symmetric
from jax_bvn._fitting.traced import (
    Arrays,
    follow_root,
    reduce_array_result,
    row_weights,
    run_jitted_fit,
    with_derivatives_of,
)
from jax_bvn._messages import check_count
from jax_bvn._numerics.arrays import ArrayLike, as_operand
from jax_bvn._numerics.rules import undefined_derivatives
from jax_bvn._numerics.tracing import is_traced
from jax_bvn.copula._calibration.columns import TracedColumns
from jax_bvn.copula._calibration.core import CalibrationProblem, check_size, fit_matrix
from jax_bvn.copula._calibration.objective import MatrixObjective, negative_hessian_product
from jax_bvn.copula._calibration.search import newton_search
from jax_bvn.copula._calibration.targets import Targets, make_targets
from jax_bvn.copula._pairwise.solver import estimate_pairs

# The two triangles of the targets may differ by this proportion, as when a finite difference moves one entry.
_ASYMMETRY = 1e-3


class ArrayResult(NamedTuple):
    """What `calibrate_arrays` returns.

    Attributes
    ----------
    corr : Array
        The correlations, with a Cholesky factor in their own dtype.
    loadings : Array or None
        A row for each variable and a column for each factor, on principal axes. None without factors.
    thresholds : tuple of Arrays, or Array
        `thresholds[j]` holds the cut points of column j, and is empty if that is continuous. For targets it
        holds the one value under which the latent normal of event j must fall, or with `df` its t.
    loss : Array
        As in `CalibrationResult`.
    converged : Array
        Whether `status` is `Status.CONVERGED`.
    status : Array
        A `Status`, as an integer.
    iterations : Array
        Steps tried, from the start that won.
    """

    corr: Array
    loadings: Array | None
    thresholds: tuple[Array, ...] | Array
    loss: Array
    converged: Array
    status: Array
    iterations: Array

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_array_result("jax_bvn.copula.ArrayResult", self)


def calibrate_arrays(
    data: ArrayLike | None = None,
    levels: Sequence[int] | None = None,
    *,
    targets: ArrayLike | None = None,
    df: ArrayLike | None = None,
    factors: int | None = None,
    weights: ArrayLike | None = None,
    maxiter: int = 500,
) -> ArrayResult:
    """Do what `calibrate` does, to arrays, in their own precision, under `jit`, `vmap` and `grad`.

    Every estimate is differentiable in `targets`, `df`, `weights` and the continuous columns of `data`, by
    the implicit function theorem. Two columns give a polychoric, polyserial or Pearson correlation.

    Parameters
    ----------
    data : array_like, shape (n, d)
        A column for each variable, with NaN for a missing value. An ordinal one counts its levels from 0.
    levels : tuple of d ints, optional
        The number of levels of each column, or 0 for a continuous one, which all are by default. It must be
        static under `jit`.
    targets : array_like, shape (d, d)
        In place of data, joint probabilities as in `calibrate`. The matrix is averaged with its transpose,
        so the derivative in a pair's probability is the sum of those in its two entries.
    df : scalar, optional
        With `targets`, calibrate the t copula with these degrees of freedom: above 0, or inf.
    factors : int, optional
        The number of common factors. The default is a full matrix.
    weights : array_like, shape (n,), optional
        Frequency weights. A row of weight 0 is ignored whatever it holds, so data sets of several lengths
        can be padded into one batch. The derivative in its weight is its influence, or 0 if it holds bad
        values.
    maxiter : int
        The most steps from each start.

    Returns
    -------
    ArrayResult
        Bad values raise nothing: they give `Status.INVALID` and NaN. A fit that did not converge has NaN
        derivatives.

    Notes
    -----
    The `status` is one of these.

    - `CONVERGED`: a further step would gain less than rounding. The matrix may be singular, or a loading 1.
    - `NOT_CONVERGED`: the steps ran out.
    - `BOUNDARY`: the data drive a correlation to -1 or 1.
    - `FLAT`: the data say nothing of some pair, and no factors fill in for it.
    - `INVALID`: infinite values, unknown levels, a constant column, negative weights, or `targets` or `df`
      that `calibrate` refuses.

    A continuous column is taken for normal, with no check. For ranks, pass its normal scores.

    If `weights` sum to under half the number of their rows, they are scaled up to that. A level with no
    weight is passed over, so a resample may lack one. The derivative in the weight of a row at such a level
    is NaN.

    Where many fits are equally good, as with too many factors, the loadings and the correlations of pairs
    with no data or target have NaN derivatives. So has all of a fit that follows a target to its Fréchet
    bound. The two triangles of `targets` may differ by 0.1%, which lets a finite difference move one entry.

    This function compiles for each shape, and holds a term for every row of every pair of a continuous and
    an ordinal column. For one large fit, `calibrate` is quicker and takes less memory.

    Examples
    --------
    >>> from jax_bvn import copula
    >>> cells = [[0, 0], [0, 1], [1, 0], [1, 1]]
    >>> fit = copula.calibrate_arrays(cells, (2, 2), weights=[20, 10, 10, 20])
    >>> print(fit.converged, f"{fit.corr[0, 1]:.4f}")
    True 0.5000
    """
    check_count("maxiter", maxiter)
    if (data is None) == (targets is None) or (data is None and (levels is not None or weights is not None)):
        raise ValueError("Pass either data, with its levels and weights, or joint probabilities, as targets.")
    if df is not None and targets is None:
        raise ValueError(
            "Here df goes only with targets. To fit a t copula to data, use copula.calibrate(frame, df=...), "
            "or maximise the sum of copula.joint_logpdf(..., df=df)."
        )
    named = {"data": data, "targets": targets, "weights": weights, "df": df}
    arrays = {name: as_operand(value) for name, value in named.items() if value is not None}
    name, wanted = ("data", "(n, d)") if targets is None else ("targets", "(d, d)")
    shape = jnp.shape(arrays[name])
    if len(shape) != 2 or shape[0] < 1 or shape[1] < 2 or (data is None and shape[0] != shape[1]):
        raise ValueError(
            f"{name} must have shape {wanted}, for two or more variables, but has shape {shape}. Use vmap "
            "for a batch."
        )
    if weights is not None and (weights_shape := jnp.shape(arrays["weights"])) != shape[:1]:
        raise ValueError(
            f"weights must have shape {shape[:1]}, one for each row, but has shape {weights_shape}. Use "
            "vmap for a batch."
        )
    if df is not None and (df_shape := jnp.shape(arrays["df"])):
        raise ValueError(f"df must be one number, but has shape {df_shape}. Use vmap for a batch.")
    level_counts = None if data is None else _checked_levels(levels, shape[1])
    check_size(shape[1], sum(level_counts or ()), factors)
    layout = _CalibrationLayout(level_counts, factors)
    return ArrayResult._make(run_jitted_fit(_traced_calibration, (layout, maxiter), arrays))


def _checked_levels(levels: Any, size: int) -> tuple[int, ...]:
    if levels is None:
        return (0,) * size
    if is_traced(levels):
        raise TypeError("levels must be static under jit. Close over it, or list it in static_argnames.")
    counts = np.asarray(levels)
    if counts.shape != (size,) or counts.dtype.kind not in "iu" or ((counts < 2) & (counts != 0)).any():
        raise ValueError(
            f"levels must have an integer for each of the {size} columns: its number of levels, two or more, "
            f"or 0 if it is continuous. Got {levels!r}."
        )
    return tuple(counts.tolist())


class _CalibrationLayout(NamedTuple):
    """The static part of a calibration, for which it is compiled."""

    # The number of levels of each column, with 0 for a continuous one. None for targets.
    levels: tuple[int, ...] | None
    factors: int | None

    def read(self, arrays: Arrays) -> tuple[TracedColumns | Targets, MatrixObjective]:
        """Return the data or the targets in `arrays`, and their objective. Both are differentiable."""
        source: TracedColumns | Targets
        if self.levels is None:
            source = make_targets((arrays["targets"] + arrays["targets"].T) / 2, arrays.get("df"))
        else:
            weights = row_weights(arrays, arrays["data"][:, 0])
            source = TracedColumns(arrays["data"].T, self.levels, weights)
        return source, MatrixObjective(source.families(), self.factors)


def _traced_calibration(layout: _CalibrationLayout, maxiter: int, arrays: Arrays) -> list[Any]:
    """Return the fields of an `ArrayResult`."""
    constants = lax.stop_gradient(arrays)
    source, objective = layout.read(constants)
    problem = _problem(source, objective, constants)
    # The tolerance is close to rounding, so a search that stalls above it has converged too.
    fit = fit_matrix(problem, newton_search, maxiter, _tolerance(problem), accept_stalled=True)

    converged, is_invalid = fit.status == Status.CONVERGED.value, fit.status == Status.INVALID.value
    estimates = [fit.corr, fit.loadings, source.thresholds, fit.optimum.loss]
    estimates = jax.tree.map(lambda estimate: jnp.where(is_invalid, jnp.nan, estimate), estimates)
    # A target on its bound can be met, but the fit has no derivatives there.
    has_no_derivatives = ~converged | fit.failures.at_boundary.any()
    corr, loadings, thresholds, loss = with_derivatives_of(
        partial(_estimates_at_optimum, layout), estimates, has_no_derivatives, arrays, fit.optimum.vectors
    )
    if layout.levels is not None:
        # JAX workaround (0.10): under `shard_map`, an empty array cannot pass through a derivative rule. So
        # the thresholds of a continuous column were None until here.
        thresholds = tuple(corr[0, :0] if cuts is None else cuts for cuts in thresholds)
    return [corr, loadings, thresholds, loss, converged, fit.status, fit.optimum.steps]


def _problem(
    source: TracedColumns | Targets, objective: MatrixObjective, arrays: Arrays
) -> CalibrationProblem:
    """Solve each pair on its own, and mark as invalid the values for which `calibrate` raises an error."""
    if isinstance(source, TracedColumns):
        problem = CalibrationProblem.of_data(objective, estimate_pairs(objective.families))
        return problem._replace(valid=source.valid)
    problem, matrix = CalibrationProblem.of_targets(objective, source), arrays["targets"]
    is_symmetric = jnp.isclose(matrix, matrix.T, rtol=_ASYMMETRY, atol=0, equal_nan=True).all()
    valid = is_symmetric & ~source.faults(problem.pairwise).any()
    if "df" in arrays:
        valid &= arrays["df"] > 0
    return problem._replace(valid=valid)


def _tolerance(problem: CalibrationProblem) -> Any:
    """Return the tolerance for the gradient: nearly all the digits of the dtype."""
    tol = max(1e-13, 4 * float(jnp.finfo(problem.pairwise.dtype).eps))
    if problem.objective.factors is not None:
        return tol
    # A full matrix follows a pair to the boundary. There, more digits would only keep a whole batch waiting.
    off_diagonal = ~np.eye(problem.objective.size, dtype=bool)
    return jnp.where(((abs(problem.pairwise) == 1) & off_diagonal).any(), 1e-6, tol)


def _estimates_at_optimum(layout: _CalibrationLayout, arrays: Arrays, vectors: Array) -> list[Any]:
    """Rebuild the fields up to `loss` from the optimal `vectors`, as differentiable functions of `arrays`."""

    def gradient(vectors: Array, arrays: Arrays) -> tuple[Array, Iterate]:
        _, objective = layout.read(arrays)
        point = objective(vectors)
        return point.gradient, point

    def newton_step(point: Iterate, change: Array) -> Array:
        return solve_symmetric(negative_hessian_product(point, layout.factors), change)

    vectors = follow_root(gradient, newton_step, vectors, arrays)
    source, objective = layout.read(arrays)
    point = objective(vectors)
    corr, loadings = objective.matrices(vectors)

    # If many fits are equally good, the Hessian is singular. A solve with an arbitrary right-hand side shows
    # that, by a step that is huge or NaN.
    probe = np.random.RandomState(0).normal(size=vectors.shape).astype(vectors.dtype)
    step = newton_step(lax.stop_gradient(point), probe + jnp.zeros_like(vectors))
    is_unidentified = ~(abs(step).max() < float(jnp.finfo(step.dtype).eps) ** -0.6)
    # Those fits agree only on the correlations that have terms of their own. The others, and the loadings,
    # then have no derivatives.
    is_unobserved = (objective.counts() == 0) & ~np.eye(len(corr), dtype=bool)
    without_derivatives = partial(undefined_derivatives, arguments=arrays, elementwise=False)
    loadings = None if loadings is None else without_derivatives(is_unidentified, loadings)
    corr = without_derivatives(is_unidentified & is_unobserved, corr)
    return [corr, loadings, source.thresholds, objective.loss(point)]
