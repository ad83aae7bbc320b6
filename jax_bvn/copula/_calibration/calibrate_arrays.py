"""The traceable calibration: arrays in, a pytree out."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bvn._fitting.storage import FORMAT, restore
from jax_bvn._fitting.traced import Arrays, run_fit
from jax_bvn._messages import check_count
from jax_bvn._numerics.arrays import ArrayLike, as_operand
from jax_bvn._numerics.tracing import is_traced
from jax_bvn.copula._calibration.limits import check_family, check_size
from jax_bvn.copula._calibration.traced import Layout, traced_calibration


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
    return _compiled_fit(arrays, Layout(counts, factors), maxiter)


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
