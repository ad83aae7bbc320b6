"""How the results read, in a terminal and in a notebook."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from jax_bvn._messages import Summary, check_alpha

# By how many of the two variables are ordinal.
KINDS = np.array(["Pearson", "polyserial", "polychoric"], object)
MOST_PAIRS = 45
_MOST_SCALES, _MOST_NAMES, _MOST_LEVELS = 25, 6, 12

Fact = tuple[str, str]


class PairTable(NamedTuple):
    """A table with a row for each pair. `kind` and `nobs` are None where they are not known."""

    first: Sequence[Any]
    second: Sequence[Any]
    kind: Sequence[str] | None
    rho: np.ndarray
    se: np.ndarray
    nobs: np.ndarray | None

    def columns(self, alpha: float) -> dict[str, Any]:
        lower, upper = rho_limits(self.rho, self.se, alpha)
        columns = {
            "first": self.first,
            "second": self.second,
            "kind": self.kind,
            "rho": self.rho,
            "se": self.se,
        }
        columns |= {"lower": lower, "upper": upper, "nobs": self.nobs}
        return {name: column for name, column in columns.items() if column is not None}


def rho_limits(rho: Any, se: Any, alpha: float) -> tuple[Any, Any]:
    """Return confidence limits that are symmetric in atanh(rho), and so stay inside (-1, 1)."""
    check_alpha(alpha)
    with np.errstate(divide="ignore", invalid="ignore"):
        reach = np.where(se == 0, 0, -ndtri(alpha / 2) * np.divide(se, 1 - rho**2))
        return np.tanh(np.arctanh(rho) - reach), np.tanh(np.arctanh(rho) + reach)


def df_limits(df: float, se: float, alpha: float) -> tuple[float, float]:
    """Return confidence limits that are symmetric in 1/df. The upper is inf if they admit the Gaussian."""
    check_alpha(alpha)
    reach = float(-ndtri(alpha / 2)) * se / df
    return df / (1 + reach), np.inf if reach >= 1 else df / (1 - reach)


def summarise(
    title: str, facts: list[Fact], pairs: PairTable, alpha: float, converged: bool, notes: list[str]
) -> Summary:
    headings = {"kind": "kind", "rho": "rho", "se": "std err", "nobs": "n"}
    headings |= {"lower": f"[{alpha / 2:g}", "upper": f"{1 - alpha / 2:g}]"}
    columns = pairs.columns(alpha)
    names = [
        f"{first}, {second}"
        for first, second in zip(columns.pop("first"), columns.pop("second"), strict=True)
    ]
    if converged and np.isnan(pairs.se).all():
        columns = {name: own for name, own in columns.items() if name not in ("se", "lower", "upper")}
    styles = {"kind": "", "nobs": ",.10g"}
    cells = [[format(value, styles.get(name, "z.4f")) for value in own] for name, own in columns.items()]
    if not converged:
        notes = ["Do not rely on a row whose standard error is nan: it is no interior maximum.", *notes]
    table = [["", *(headings[name] for name in columns)], *zip(names, *cells, strict=True)]
    return Summary(title, [*facts, ("Converged", "yes" if converged else "NO")], table, notes)


def level_facts(names: Iterable[Any], levels: Iterable[tuple[Any, ...] | None]) -> list[Fact]:
    """Return a line for each order of levels, with the variables that have it, and one for the continuous."""
    scales: dict[str, list[str]] = {}
    for name, own in zip(names, levels, strict=True):
        # Only numbers that rise may be cut short, since every other order needs showing.
        is_plain = all(isinstance(level, int | float) for level in own or ()) and list(own or ()) == sorted(
            own or ()
        )
        order = (
            "continuous"
            if own is None
            else " < ".join(_shortened(own, _MOST_LEVELS if is_plain else len(own)))
        )
        scales.setdefault(order or "ordinal", []).append(str(name))
    facts = [
        ("Variables" if len(own) > 1 else "Variable", f"{', '.join(_shortened(own, _MOST_NAMES))}: {order}")
        for order, own in scales.items()
    ]
    more = [("Variables", "more in .levels")] if len(facts) > _MOST_SCALES else []
    return facts[:_MOST_SCALES] + more


def weight_facts(sampled: bool) -> list[Fact]:
    return [("Weights", "sampling, with sandwich errors")] if sampled else []


def _shortened(items: Sequence[Any], most: int) -> list[str]:
    shown = items if len(items) <= most else [*items[: most - 2], "...", items[-1]]
    return list(map(str, shown))
