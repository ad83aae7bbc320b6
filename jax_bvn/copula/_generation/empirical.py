"""The margins of a frame, for the variables of a fit.

The correlations of the normals behind a frame.

A fit to ranks estimates them directly. One that took a column for normal has Pearson and polyserial
correlations of its values, which the latent ones must give back under the frame's margins. Each is the root
of an expectation, which Mehler's formula turns into a power series in the latent correlation.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from jax_bvn._data.columns import Column
from jax_bvn._data.levels import rank_levels
from jax_bvn._data.reading import read_as_levels, read_numbers
from jax_bvn._data.tables import Table, is_table
from jax_bvn._data.weights import Weights, weighted_rows
from jax_bvn._fitting.solvers import find_roots
from jax_bvn._messages import DataWarning, listing, warn
from jax_bvn._univariate.normal import log_pdf
from jax_bvn.copula._pairwise.margins import standardised
from jax_bvn.copula._pairwise.polyserial import interval_rows
from jax_bvn.copula._pairwise.ranks import Ranking
from jax_bvn.copula._reading import as_table, names_beside


class FittedCopula(NamedTuple):
    """What a result knows. `is_normal` marks the variables whose margins it took for normal.

    A variable's `levels` are None if it is continuous, and () if the result does not say. `weights` has the
    options that were given, each with its column's name, or None if it had values. `df` is inf for the
    Gaussian copula.
    """

    corr: np.ndarray
    names: tuple[Any, ...] | None
    levels: tuple[tuple[Any, ...] | None, ...]
    is_normal: np.ndarray
    weights: dict[str, Any]
    df: float


class Margin(Ranking):
    """The values of the column `name` in the rows that are `kept`, and the way to and from normal scores."""

    def __init__(self, name: Any, column: Column, kept: np.ndarray, weights: Weights) -> None:
        if not column.present[kept].any():
            raise ValueError(
                f"{name!r} has no values in the frame, which must supply its margin. Add rows that have "
                "some, such as those that were fitted."
            )
        super().__init__(column.take(kept), weights)
        self.name, self.column = name, column
        self._rows = np.zeros(self.missing + 1, int)
        self._rows[self.codes[0]] = np.flatnonzero(kept)

    def rows_at(self, scores: np.ndarray) -> np.ndarray:
        """Return rows of the frame that hold the quantiles of these normal scores."""
        return self._rows[self.upper.searchsorted(scores)]

    def limits(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the lower and upper normal scores of some rows, and which are exact, at the upper."""
        values = self.column.values[rows]
        # A row of weight 0 may hold a value that the margin lacks. It takes the place of the next.
        level, gap = np.minimum(self.distinct.searchsorted(values), self.missing - 1), np.isnan(values)
        exact = ~gap & ~self.tied[level]
        upper = np.select([gap, exact], [np.inf, self.points[level]], self.upper[level])
        return np.where(gap | exact, -np.inf, self.lower[level]), upper, exact


class Margins(NamedTuple):
    """A margin for each variable of a fit, in its order, and the names of the columns of `weights`."""

    table: Table
    variables: list[Margin]
    weights: list[Any]


def read_margins(fit: FittedCopula, frame: Any, freq_weights: Any, sample_weights: Any) -> Margins:
    """Match the columns of a frame to the variables of a fit: by name if both have names, else in order."""
    table = as_table(frame, None)
    options = {"freq_weights": freq_weights, "sample_weights": sample_weights}
    sources = tuple(_weights(fit, table, option, given) for option, given in options.items())
    names = others = names_beside(table, sources)
    if fit.names is not None and is_table(frame):
        names = list(fit.names)
        if absent := [name for name in names if name not in table.names]:
            raise ValueError(
                f"The frame lacks {listing(absent)}, which the fit has. Its columns are "
                f"{listing(table.names, 20)}."
            )
    elif len(names) != len(fit.corr):
        raise ValueError(
            f"The frame has the columns {listing(names, 20)}, but the fit has the variables "
            f"{listing(fit.names or range(len(fit.corr)), 20)}. Pass a column for each, in that order."
        )
    kept, weights = weighted_rows(table, np.ones(table.size, bool), *sources)
    variables = [
        Margin(name, _read(table, name, levels, kept), kept, weights)
        for name, levels in zip(names, fit.levels, strict=True)
    ]
    return Margins(table, variables, [name for name in table.names if name not in others])


def _weights(fit: FittedCopula, table: Table, option: str, given: Any) -> Any:
    """Return the weights that were given, or else the column that weighted the fit."""
    if given is not None or option not in fit.weights:
        return given
    if (name := fit.weights[option]) is not None and name in table.names:
        return name
    column = "" if name is None else f", from the column {name!r}"
    warn(
        f"The fit had {option}{column}, but the margins of this frame were taken without. Pass {option} "
        "here too, as ones if its rows count equally.",
        DataWarning,
    )
    return None


def _read(table: Table, name: Any, levels: tuple[Any, ...] | None, kept: np.ndarray) -> Column:
    if levels is None:
        return Column(str(name), read_numbers(table.raw(name), str(name)).finite_numbers())
    if not levels:
        column = table.column(name)
        return column if column.is_numeric else rank_levels(column)
    column, unknown = read_as_levels(table.raw(name), str(name), levels)
    if unknown:
        column, _ = read_as_levels(table.raw(name), str(name), (*levels, *unknown))
        # The fit never saw the rows of weight 0, so they may hold any level.
        if (column.values[kept] >= len(levels)).any():
            raise ValueError(
                f"{name!r} has the value(s) {listing(unknown)}, but the fit knows only the levels "
                f"{listing(levels)}. Replace them with NaN, or calibrate on rows that have them."
            )
    return column


_TERMS = 200
# Values whose normal scores lie within this are pooled, so that the cost does not grow with the rows.
_POOLED = 0.04
# The series is no guide beyond this, where the two correlations can differ little.
_NEARLY_ONE = 0.99


class _Steps(NamedTuple):
    """A margin as a step function of its normal. `basis` has the Hermite coefficients of each step up."""

    shares: np.ndarray
    edges: np.ndarray
    z: np.ndarray
    basis: np.ndarray


def latent_root(fit: FittedCopula, margins: list[Margin], floor: float) -> tuple[np.ndarray, np.ndarray]:
    """Return a square root of the latent matrix, and by how much that misses each Pearson correlation.

    Its eigenvalues are raised to about `floor`.
    """
    latent, misses = fit.corr.copy(), np.zeros_like(fit.corr)
    # A constant column has no correlation to give back.
    varied = [i for i, own in enumerate(margins) if own.missing > 1] if fit.is_normal.any() else []
    steps = {i: _steps(margins[i], fit.is_normal[i]) for i in varied}
    series = {i: steps[i].basis @ np.diff(steps[i].z) for i in varied if fit.is_normal[i]}
    for i in series:
        others = [j for j in varied if (j > i or j not in series) and abs(fit.corr[i, j]) < _NEARLY_ONE]
        excesses = [
            np.append(-rho, series[i] * series[j]) if j in series else _mean_slope(steps[i], steps[j], rho)
            for j, rho in zip(others, fit.corr[i, others], strict=True)
        ]
        if others:
            latent[i, others] = latent[others, i] = _roots(np.transpose(excesses), fit.corr[i, others])
    values, vectors = np.linalg.eigh(latent)
    # Unlike the eigenvectors, the symmetric root is unique, so a seed gives the same rows everywhere.
    root = vectors * np.sqrt(np.maximum(values, floor)) @ vectors.T
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    normal, coefficients = list(series), np.transpose(list(series.values()))
    for i in normal:
        rho = root[normal] @ root[i]
        pearson = rho * polyval(rho, coefficients * series[i][:, None], tensor=False)
        misses[i, normal] = pearson - fit.corr[i, normal]
    return root, np.triu(misses, 1)


def _steps(margin: Margin, is_normal: bool) -> _Steps:
    z = standardised(Column("", margin.distinct), Weights(margin.shares))
    groups = margin.means // _POOLED if is_normal else np.arange(len(z))
    starts = np.flatnonzero(np.diff(groups, prepend=-np.inf))
    shares, cuts = np.add.reduceat(margin.shares, starts), margin.lower[starts[1:]]
    functions = [np.zeros_like(cuts), np.exp(log_pdf(cuts))]
    for k in range(1, _TERMS):
        functions.append((cuts * functions[-1] - np.sqrt(k - 1) * functions[-2]) / np.sqrt(k))
    basis = np.array(functions[1:]) / np.sqrt(np.arange(1, _TERMS + 1))[:, None]
    means = np.add.reduceat(margin.shares * z, starts) / shares
    return _Steps(shares, np.r_[-np.inf, cuts, np.inf], means, basis)


def _mean_slope(x: _Steps, ordinal: _Steps, rho: float) -> np.ndarray:
    """Return the series of the expected slope of the polyserial likelihood at `rho`."""
    pool, level = np.indices((len(x.z), len(ordinal.z))).reshape(2, -1)
    rows = interval_rows(x.z[pool], ordinal.edges[level], ordinal.edges[level + 1], np.arctanh(rho))
    slopes = rows.slopes[-1].reshape(len(x.z), -1)
    jumps = np.diff(np.diff(slopes, axis=0), axis=1)
    return np.append(x.shares @ slopes @ ordinal.shares, np.sum(x.basis @ jumps * ordinal.basis, axis=1))


def _roots(series: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Return where each column's series rises through 0, or the end of (-1, 1) at which it is nearest."""
    slopes = polyder(series)

    def falling(rho: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return -polyval(rho, series, tensor=False), -polyval(rho, slopes, tensor=False)

    return find_roots(falling, start, limit=1, tolerance=1e-6)[0]
