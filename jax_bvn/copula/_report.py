"""How the copula's results are shown: labels, confidence limits, and summaries for a terminal or notebook.

A result holds plain arrays, since its fields are its stored format. The views here are built on demand.
"""

from collections.abc import Iterable, Sequence
from itertools import combinations, islice
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from jax_bvn._data.matrices import labelled
from jax_bvn._messages import Summary, check_alpha, pandas

# The kind of a correlation, indexed by how many of its two variables are ordinal.
KINDS = np.array(["Pearson", "polyserial", "polychoric"], object)
# A summary shows at most so many pairs, different orders of levels, variables for each, and levels of each.
_MOST_PAIRS = 45
_MOST_SCALES = 25
_MOST_NAMES = 6
_MOST_LEVELS = 12

# A label and its text, for one line at the head of a summary.
Fact = tuple[str, str]


def rho_limits(rho: Any, se: Any, alpha: float) -> tuple[Any, Any]:
    """Return confidence limits that are symmetric in atanh(rho), and so stay inside (-1, 1)."""
    check_alpha(alpha)
    with np.errstate(divide="ignore", invalid="ignore"):
        # The diagonal of a matrix has rho = 1 and se = 0, which would give 0/0.
        half_width = np.where(se == 0, 0, -ndtri(alpha / 2) * np.divide(se, 1 - rho**2))
        return np.tanh(np.arctanh(rho) - half_width), np.tanh(np.arctanh(rho) + half_width)


def df_limits(df: float, se: float, alpha: float) -> tuple[float, float]:
    """Return confidence limits that are symmetric in 1/df. The upper is inf if they admit the Gaussian."""
    check_alpha(alpha)
    relative_half_width = float(-ndtri(alpha / 2)) * se / df
    upper = np.inf if relative_half_width >= 1 else df / (1 - relative_half_width)
    return df / (1 + relative_half_width), upper


class PairTable(NamedTuple):
    """A table with a row for each pair. `kind` and `nobs` are None where they are not known."""

    first: Sequence[Any]
    second: Sequence[Any]
    kind: Sequence[str] | None
    rho: np.ndarray
    se: np.ndarray
    nobs: np.ndarray | None

    def columns(self, alpha: float) -> dict[str, Any]:
        """Return the columns that are known, by name, with the 1 - `alpha` confidence limits."""
        lower, upper = rho_limits(self.rho, self.se, alpha)
        columns = {
            "first": self.first,
            "second": self.second,
            "kind": self.kind,
            "rho": self.rho,
            "se": self.se,
            "lower": lower,
            "upper": upper,
            "nobs": self.nobs,
        }
        return {name: column for name, column in columns.items() if column is not None}

    def to_frame(self, alpha: float) -> Any:
        return pandas.DataFrame(self.columns(alpha))


class MatrixView(NamedTuple):
    """Labels and reports a matrix of correlations, for `MatrixResult` and `CalibrationResult`."""

    corr: np.ndarray
    # None for a fit to targets.
    se: np.ndarray | None
    # None for a calibration.
    nobs: np.ndarray | None
    # None for the columns of an array.
    names: tuple[Any, ...] | None
    # For each variable its levels, () if those were not stored, or None if it is continuous. It is None as a
    # whole for a fit to targets, and for a calibration in format 1.
    levels: tuple[tuple[Any, ...] | None, ...] | None
    sampled: bool
    ranked: bool

    @property
    def labels(self) -> Sequence[Any]:
        return self.names or range(len(self.corr))

    def labelled(self, matrix: np.ndarray | None) -> Any:
        """Return a DataFrame if the variables have names, else the array. None stays None."""
        return None if matrix is None else labelled(matrix, self.names, self.names)

    def ordinal_levels(self) -> dict[Any, tuple[Any, ...]]:
        by_label = zip(self.labels, self.levels or (), strict=False)
        return {label: levels for label, levels in by_label if levels is not None}

    def kinds(self) -> Any:
        positions = np.arange(len(self.corr))
        return self.labelled(self._kinds(positions[:, None], positions))

    def conf_int(self, alpha: float) -> tuple[Any, Any]:
        if self.se is None:
            raise ValueError("A fit to targets has no standard errors, and so no confidence limits.")
        lower, upper = rho_limits(self.corr, self.se, alpha)
        return self.labelled(lower), self.labelled(upper)

    def pair_table(self, most: int | None = None) -> PairTable:
        """Return the first `most` pairs of the upper triangle, row by row, or all of them."""
        pairs = islice(combinations(range(len(self.corr)), 2), most)
        first, second = np.fromiter(pairs, (int, 2)).T
        return PairTable(
            first=[self.labels[position] for position in first],
            second=[self.labels[position] for position in second],
            kind=self._kinds(first, second),
            rho=self.corr[first, second],
            se=np.full(len(first), np.nan) if self.se is None else self.se[first, second],
            nobs=None if self.nobs is None else self.nobs[first, second],
        )

    def summary(self, title: str, facts: list[Fact], alpha: float, converged: bool) -> Summary:
        """Return a summary that has the result's `facts` among those about the variables."""
        notes, pair_count = [], len(self.corr) * (len(self.corr) - 1) // 2
        if pair_count > _MOST_PAIRS:
            notes.append(
                f"These are the first {_MOST_PAIRS} of {pair_count:,} pairs. See .corr or .to_frame() "
                "for all."
            )
        if self.levels is not None:
            facts = level_facts(self.labels, self.levels) + weight_facts(self.sampled) + facts
            if None in self.levels:  # Some variable is continuous.
                facts += [("Margins", "ranks, for the continuous")] if self.ranked else []
                notes.append(
                    "A column of numbers is continuous unless `ordinal` names it, even one of 0 and 1."
                )
        return summarise(title, facts, self.pair_table(_MOST_PAIRS), alpha, converged, notes)

    def _kinds(self, first: np.ndarray, second: np.ndarray) -> Any:
        if self.levels is None:
            return None
        is_ordinal = np.array([levels is not None for levels in self.levels], int)
        return KINDS[is_ordinal[first] + is_ordinal[second]]


def summarise(
    title: str, facts: list[Fact], pairs: PairTable, alpha: float, converged: bool, notes: list[str]
) -> Summary:
    """Format the pairs as a table, with a row of headings and a first column of names."""
    headings = {"kind": "kind", "rho": "rho", "se": "std err", "nobs": "n"}
    headings |= {"lower": f"[{alpha / 2:g}", "upper": f"{1 - alpha / 2:g}]"}
    columns = pairs.columns(alpha)
    names = [
        f"{first}, {second}"
        for first, second in zip(columns.pop("first"), columns.pop("second"), strict=True)
    ]
    # A fit to targets has no errors to show. A failed fit shows its NaN.
    if converged and np.isnan(pairs.se).all():
        columns = {name: column for name, column in columns.items() if name not in ("se", "lower", "upper")}
    styles = {"kind": "", "nobs": ",.10g"}
    cells = [
        [format(value, styles.get(name, "z.4f")) for value in column] for name, column in columns.items()
    ]
    if not converged:
        notes = ["Do not rely on a row whose standard error is nan: it is no interior maximum.", *notes]
    table = [["", *(headings[name] for name in columns)], *zip(names, *cells, strict=True)]
    return Summary(title, [*facts, ("Converged", "yes" if converged else "NO")], table, notes)


def level_facts(names: Iterable[Any], levels: Iterable[tuple[Any, ...] | None]) -> list[Fact]:
    """Return a line for each order of levels, with the variables that have it, and one for the continuous."""
    names_by_scale: dict[str, list[str]] = {}
    for name, variable_levels in zip(names, levels, strict=True):
        names_by_scale.setdefault(_describe_scale(variable_levels), []).append(str(name))
    facts = [
        (
            "Variables" if len(group) > 1 else "Variable",
            f"{', '.join(_shortened(group, _MOST_NAMES))}: {scale}",
        )
        for scale, group in names_by_scale.items()
    ]
    more = [("Variables", "more in .levels")] if len(facts) > _MOST_SCALES else []
    return facts[:_MOST_SCALES] + more


def weight_facts(sampled: bool) -> list[Fact]:
    return [("Weights", "sampling, with sandwich errors")] if sampled else []


def _describe_scale(levels: tuple[Any, ...] | None) -> str:
    if levels is None:
        return "continuous"
    # Only rising numbers may be cut short. Any other order must be shown in full, for the reader to check.
    is_obvious = all(isinstance(level, int | float) for level in levels) and list(levels) == sorted(levels)
    return " < ".join(_shortened(levels, _MOST_LEVELS if is_obvious else len(levels))) or "ordinal"


def _shortened(items: Sequence[Any], most: int) -> list[str]:
    """Return at most `most` items as text, with "..." before the last if some are left out."""
    shown = items if len(items) <= most else [*items[: most - 2], "...", items[-1]]
    return list(map(str, shown))
