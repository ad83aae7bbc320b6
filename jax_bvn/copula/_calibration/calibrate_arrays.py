"""The traceable calibration: arrays in, a pytree out.

The whole calibration as one traced program, and its derivatives in the data.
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
from jax_bvn._fitting.storage import FORMAT, restore
from jax_bvn._fitting.traced import Arrays, follow_root, run_fit, with_derivatives_of
from jax_bvn._messages import check_count
from jax_bvn._numerics.arrays import ArrayLike, as_operand
from jax_bvn._numerics.rules import undefined_derivatives
from jax_bvn._numerics.tracing import is_traced
from jax_bvn.copula._calibration.columns import TracedColumns
from jax_bvn.copula._calibration.core import check_family, check_size
from jax_bvn.copula._calibration.objective import MatrixObjective, negative_hessian_product
from jax_bvn.copula._calibration.search import failed_pairs, gaussian_surrogate, multistart, newton_search
from jax_bvn.copula._calibration.targets import Targets, TTargets
from jax_bvn.copula._pairwise.solver import solve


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
        return restore, ("jax_bvn.copula.ArrayResult", FORMAT, jax.device_get(self._asdict()))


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
        so the slope in a pair's probability is the sum of those in its two entries.
    df : scalar, optional
        With `targets`, calibrate the t copula with these degrees of freedom: above 0, or inf.
    factors : int, optional
        The number of common factors. The default is a full matrix.
    weights : array_like, shape (n,), optional
        Frequency weights. A row of weight 0 is ignored whatever it holds, so data sets of several lengths
        can be padded into one batch. The slope in its weight is its influence, or 0 if it holds bad values.
    maxiter : int
        The most steps from each start.

    Returns
    -------
    ArrayResult
        Bad values raise nothing: they give `Status.INVALID` and NaN. A fit that did not converge has NaN
        derivatives.

    Examples
    --------
    >>> from jax_bvn import copula
    >>> cells = [[0, 0], [0, 1], [1, 0], [1, 1]]
    >>> found = copula.calibrate_arrays(cells, (2, 2), weights=[20, 10, 10, 20])
    >>> print(found.converged, f"{found.corr[0, 1]:.4f}")
    True 0.5000
    """
    check_count("maxiter", maxiter)
    if (data is None) == (targets is None) or (data is None and (levels is not None or weights is not None)):
        raise ValueError("Pass either data, with its levels and weights, or joint probabilities, as targets.")
    check_family(df, targets)
    named = {"data": data, "targets": targets, "weights": weights, "df": df}
    arrays = {name: as_operand(value) for name, value in named.items() if value is not None}
    name, wanted = ("data", "(n, d)") if targets is None else ("targets", "(d, d)")
    shape = jnp.shape(arrays[name])
    if len(shape) != 2 or shape[0] < 1 or shape[1] < 2 or (data is None and shape[0] != shape[1]):
        raise ValueError(
            f"{name} must have shape {wanted}, for two or more variables, but has shape {shape}. Use vmap "
            "for a batch."
        )
    if weights is not None and (found := jnp.shape(arrays["weights"])) != shape[:1]:
        raise ValueError(
            f"weights must have shape {shape[:1]}, one for each row, but has shape {found}. Use vmap "
            "for a batch."
        )
    if df is not None and (found := jnp.shape(arrays["df"])):
        raise ValueError(f"df must be one number, but has shape {found}. Use vmap for a batch.")
    counts = None if data is None else _checked_levels(levels, shape[1])
    check_size(shape[1], sum(counts or ()), factors)
    return _compiled_fit(arrays, CalibrationLayout(counts, factors), maxiter)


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


@partial(jax.jit, static_argnums=(1, 2))
def _compiled_fit(arrays: Arrays, *options: Any) -> ArrayResult:
    return ArrayResult._make(run_fit(partial(traced_calibration, *options), arrays))


# The two triangles of the targets may differ by this share, as when a finite difference moves one entry.
_ASYMMETRY = 1e-3


class CalibrationLayout(NamedTuple):
    """The number of levels of each column, or None for targets; and the number of factors."""

    levels: tuple[int, ...] | None
    factors: int | None

    def read(self, arrays: Arrays) -> tuple[TracedColumns | Targets, MatrixObjective]:
        source: TracedColumns | Targets
        if self.levels is None:
            matrix = (arrays["targets"] + arrays["targets"].T) / 2
            source = TTargets(matrix, arrays["df"]) if "df" in arrays else Targets(matrix)
        else:
            weights = arrays.get("weights", jnp.ones_like(arrays["data"][:, 0]))
            source = TracedColumns(arrays["data"].T, self.levels, weights)
        return source, MatrixObjective(source.families(), self.factors)


def traced_calibration(layout: CalibrationLayout, maxiter: int, given: Arrays) -> list[Any]:
    """Return the fields of an `ArrayResult`."""
    arrays = lax.stop_gradient(given)
    source, objective = layout.read(arrays)
    if isinstance(source, Targets):
        pairwise, trial, matrix = objective.as_matrix([source.implied()], 1), objective, arrays["targets"]
        valid = jnp.isclose(matrix, matrix.T, rtol=_ASYMMETRY, atol=0, equal_nan=True).all()
        valid &= ~jnp.concatenate([own.ravel() for own in source.faults(pairwise)]).any()
        if "df" in arrays:
            valid &= arrays["df"] > 0
    else:
        pairwise = objective.as_matrix([jnp.tanh(solve(part).atanh_rho) for part in objective.families], 1)
        trial, valid = gaussian_surrogate(objective, pairwise), source.valid

    tol: Any = max(1e-13, 4 * float(jnp.finfo(pairwise.dtype).eps))
    if layout.factors is None:  # On the way to a boundary, more digits would only keep a whole batch waiting.
        tol = jnp.where(failed_pairs(pairwise, pairwise, None)[1].any(), 1e-6, tol)
    found = multistart(
        lambda start: newton_search(objective, jnp.where(valid, start, jnp.nan), maxiter, tol),
        pairwise,
        trial,
    )
    estimates = [*objective.matrices(found.vectors), source.thresholds, found.loss]
    unknown, at_boundary = (own.any() for own in failed_pairs(pairwise, estimates[0], layout.factors))
    # A target may be left open, or lie on its bound, and still be met.
    has_data = layout.levels is not None
    conditions = {
        Status.INVALID: ~valid,
        Status.BOUNDARY: at_boundary & has_data,
        Status.FLAT: unknown & has_data,
        Status.CONVERGED: (found.gradient_norm < tol) | found.stalled,
    }
    status = jnp.select([*conditions.values()], [*map(np.int32, conditions)], np.int32(Status.NOT_CONVERGED))
    converged = status == Status.CONVERGED.value
    estimates = jax.tree.map(lambda own: jnp.where(status == Status.INVALID.value, jnp.nan, own), estimates)
    corr, loadings, cuts, loss = with_derivatives_of(
        partial(_refit, layout), estimates, ~converged | at_boundary, given, found.vectors
    )
    if has_data:  # Under `shard_map`, JAX 0.10 cannot take an empty array through a derivative rule.
        cuts = tuple(corr[0, :0] if own is None else own for own in cuts)
    return [corr, loadings, cuts, loss, converged, status, found.steps]


def _refit(layout: CalibrationLayout, arrays: Arrays, vectors: Array) -> list[Any]:
    """Return the fields up to `loss` as a differentiable function of the data."""

    def slopes(vectors: Array, arrays: Arrays) -> tuple[Array, Iterate]:
        point = layout.read(arrays)[1](vectors)
        return point.gradient, point

    def newton(point: Iterate, change: Array) -> Array:
        return solve_symmetric(negative_hessian_product(point, layout.factors), change)

    vectors = follow_root(slopes, newton, vectors, arrays)
    source, objective = layout.read(arrays)
    point = objective(vectors)
    corr, loadings = objective.matrices(vectors)

    # Where many fits are equally good, they share only the correlations that have terms of their own. The
    # Hessian is then singular, and a step against a slope in no special direction is huge or not found.
    push = np.random.RandomState(0).normal(size=vectors.shape).astype(vectors.dtype)
    step = newton(lax.stop_gradient(point), push + jnp.zeros_like(vectors))
    is_open = ~(abs(step).max() < float(jnp.finfo(step.dtype).eps) ** -0.6)
    is_unobserved = (objective.counts() == 0) & ~np.eye(len(corr), dtype=bool)
    spoil = partial(undefined_derivatives, arguments=arrays, elementwise=False)
    loadings = None if loadings is None else spoil(is_open, loadings)
    return [spoil(is_open & is_unobserved, corr), loadings, source.thresholds, objective.loss(point)]
