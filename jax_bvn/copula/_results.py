"""What the estimators of pairs return, and what a calibration shares with them.

All are immutable, and pickle as plain data.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from itertools import combinations, islice
from typing import Any, Literal, Self

import numpy as np

from jax_bvn._data.matrices import labelled
from jax_bvn._fitting.storage import Stored, pack_labels, unpack_labels
from jax_bvn._messages import Summary, check_choice, pandas
from jax_bvn.copula._report import (
    KINDS,
    MOST_PAIRS,
    Fact,
    PairTable,
    df_limits,
    level_facts,
    rho_limits,
    summarise,
    weight_facts,
)


def as_counts(nobs: np.ndarray) -> np.ndarray:
    """Return sums of weights as integers, unless they are fractions."""
    whole = np.round(nobs)
    return whole.astype(int) if np.allclose(nobs, whole, rtol=1e-12, atol=0) and whole.max() < 2**53 else nobs


class _Readable(Stored, ABC):
    @abstractmethod
    def _pairs(self, most: int | None = None) -> PairTable:
        """Return the first `most` pairs, or all."""

    @abstractmethod
    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report that prints as text and shows as HTML in a notebook."""

    def to_frame(self, alpha: float = 0.05) -> Any:
        """Return a DataFrame with a row for each pair: its kind, estimate, error and 1 - `alpha` limits."""
        return pandas.DataFrame(self._pairs().columns(alpha))

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


@dataclass(frozen=True, eq=False, repr=False)
class PairResult(_Readable):
    """The latent correlation of two variables.

    Attributes
    ----------
    rho : float
        The estimate. It is -1 or 1 if the likelihood rises all the way to that boundary.
    se : float
        Its standard error. NaN unless `converged`.
    converged : bool
        Whether `rho` is an interior maximum.
    nobs : float
        Complete pairs, with frequency weights summed.
    llf : float
        Log-likelihood: of the copula, of the table, or of the ordinal variable given the continuous one.
    thresholds : tuple of tuples of float
        The cut points of each ordinal variable.
    levels : tuple of tuples
        The levels of each ordinal variable, from lowest to highest. The sign of `rho` depends on that order.
    names : tuple of str
        The two variables.
    df, df_se : float or None
        The degrees of freedom of a t copula and their standard error, else None. They are inf and NaN if the
        Gaussian fits as well.
    """

    _public_name = "jax_bvn.copula.PairResult"

    rho: float
    se: float
    converged: bool
    nobs: float
    llf: float
    thresholds: tuple[tuple[float, ...], ...]
    # The defaults stand for what format 1 did not store.
    levels: tuple[tuple[Any, ...], ...] = ()
    names: tuple[str, ...] = ("first", "second")
    _method: str = ""
    _sampled: bool = False
    # And these for the Gaussian, which is all that formats 1 and 2 knew.
    df: float | None = None
    df_se: float | None = None
    _gaussian_llf: float = np.nan

    @property
    def kind(self) -> str:
        """One of "polychoric" and "polyserial", or "copula" for a result of `fit`."""
        return KINDS[len(self.thresholds)] if self.thresholds else "copula"

    def conf_int(self, alpha: float = 0.05, *, of: Literal["rho", "df"] = "rho") -> tuple[float, float]:
        """Return 1 - `alpha` confidence limits of `rho`, inside (-1, 1), or of a t copula's `df`."""
        check_choice("of", of, ["rho"] if self.df is None else ["rho", "df"])
        if of == "df":
            return df_limits(self.df or np.nan, self.df_se or np.nan, alpha)
        lower, upper = rho_limits(self.rho, self.se, alpha)
        return float(lower), float(upper)

    def to_frame(self, alpha: float = 0.05) -> Any:
        """Return a DataFrame of one row: the kind, and each estimate with its error and limits."""
        frame = super().to_frame(alpha)
        if self.df is not None:
            frame[["df", "df_se", "df_lower", "df_upper"]] = self._df_row(alpha)
        return frame

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report that prints as text and shows as HTML in a notebook."""
        levels = [None] * (2 - len(self.thresholds)) + list(self.levels or [()] * len(self.thresholds))
        facts = level_facts(self.names, levels) + weight_facts(self._sampled)
        facts.append(("Log pseudo-likelihood" if self._sampled else "Log-likelihood", f"{self.llf:.6f}"))
        title = f"{self.kind.capitalize()} correlation" + (self._method and f" ({self._method})")
        summary = summarise(title, facts, self._pairs()._replace(kind=None), alpha, self.converged, [])
        return summary if self.df is None else self._with_df(summary, alpha)

    def _df_row(self, alpha: float) -> list[Any]:
        return [self.df, self.df_se, *self.conf_int(alpha, of="df")]

    def _with_df(self, summary: Summary, alpha: float) -> Summary:
        """Turn the table of one pair into one of two parameters."""
        (_, _, *headings, _), (_, *of_rho, nobs) = summary.table
        *facts, converged = summary.facts
        of_df, notes = self._df_row(alpha), list(summary.notes)
        if self.df == np.inf:
            notes.append("The Gaussian copula fits as well: df runs to infinity.")
        elif of_df[-1] == np.inf:
            notes.append("The limits of df reach infinity, so the data do not rule out the Gaussian copula.")
        return replace(
            summary,
            title=f"Student's t copula ({self._method})",
            facts=[*facts, ("That of the Gaussian", f"{self._gaussian_llf:.6f}"), ("Rows", nobs), converged],
            table=[["", "estimate", *headings], ["rho", *of_rho], ["df", *(f"{own:.4f}" for own in of_df)]],
            notes=notes,
        )

    def _pairs(self, most: int | None = None) -> PairTable:
        rho, se, nobs = (np.array([own]) for own in (self.rho, self.se, self.nobs))
        return PairTable(self.names[:1], self.names[1:], [self.kind], rho, se, nobs)


@dataclass(frozen=True, eq=False, repr=False)
class Correlations(_Readable):
    """A matrix of estimates. A field that a stored format may lack has a default."""

    converged: bool
    _names: tuple[Any, ...] | None
    # For each variable: its levels, () if format 1 lost them, or None if it is continuous.
    _levels: tuple[tuple[Any, ...] | None, ...] | None
    _sampled: bool
    _corr: np.ndarray
    _se: np.ndarray | None
    _ranked: bool = field(default=False, kw_only=True)

    @property
    def corr(self) -> Any:
        """The correlations: a DataFrame if the variables have names, else an array."""
        return self._labelled(self._corr)

    @property
    def se(self) -> Any:
        """Standard errors of `corr`, NaN where there is no interior estimate. None for `targets`."""
        return None if self._se is None else self._labelled(self._se)

    @property
    def levels(self) -> dict[Any, tuple[Any, ...]]:
        """The levels of each ordinal variable, from lowest to highest. Signs depend on that order."""
        return {
            name: own for name, own in zip(self._labels, self._levels or (), strict=False) if own is not None
        }

    @property
    def kinds(self) -> Any:
        """Which entries of `corr` are "Pearson", "polyserial" or "polychoric". None for `targets`."""
        if self._levels is None:
            return None
        positions = np.arange(len(self._corr))
        return self._labelled(self._kinds(positions[:, None], positions))

    def conf_int(self, alpha: float = 0.05) -> tuple[Any, Any]:
        """Return the lower and the upper 1 - `alpha` confidence limits of `corr`, inside (-1, 1)."""
        if self._se is None:
            raise ValueError("A fit to targets has no standard errors, and so no confidence limits.")
        lower, upper = rho_limits(self._corr, self._se, alpha)
        return self._labelled(lower), self._labelled(upper)

    @property
    def _labels(self) -> Any:
        return self._names or range(len(self._corr))

    def _labelled(self, matrix: np.ndarray) -> Any:
        return labelled(matrix, self._names, self._names)

    def _kinds(self, first: np.ndarray, second: np.ndarray) -> Any:
        is_ordinal = np.array([own is not None for own in self._levels or ()], int)
        return None if self._levels is None else KINDS[is_ordinal[first] + is_ordinal[second]]

    def _pairs(self, most: int | None = None) -> PairTable:
        where = tuple(np.fromiter(islice(combinations(range(len(self._corr)), 2), most), (int, 2)).T)
        first, second = ([self._labels[position] for position in own] for own in where)
        se = np.full(len(first), np.nan) if self._se is None else self._se[where]
        nobs = getattr(self, "_nobs", None)
        return PairTable(
            first, second, self._kinds(*where), self._corr[where], se, None if nobs is None else nobs[where]
        )

    def _summary(self, title: str, facts: list[Fact], alpha: float) -> Summary:
        notes, count = [], len(self._corr) * (len(self._corr) - 1) // 2
        if count > MOST_PAIRS:
            notes.append(
                f"These are the first {MOST_PAIRS} of {count:,} pairs. See .corr or .to_frame() for all."
            )
        if self._levels is not None:
            facts = level_facts(self._labels, self._levels) + weight_facts(self._sampled) + facts
            if None in self._levels:
                facts += [("Margins", "ranks, for the continuous")] if self._ranked else []
                notes.append(
                    "A column of numbers is continuous unless `ordinal` names it, even one of 0 and 1."
                )
        return summarise(title, facts, self._pairs(MOST_PAIRS), alpha, self.converged, notes)

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"_names": pack_labels(self._names)}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        names = unpack_labels(state["_names"])
        return super()._from_state(state | {"_names": None if names is None else tuple(names)})

    @classmethod
    def _upgraded(cls, state: dict[str, Any], version: int) -> dict[str, Any]:
        return {"_levels": None, "_sampled": False} | state


@dataclass(frozen=True, eq=False, repr=False)
class MatrixResult(Correlations):
    """Latent correlations estimated pair by pair.

    Attributes
    ----------
    converged : bool
        Whether every pair has an interior maximum.
    positive_definite : bool
        Whether `corr` is. If not, see `nearest_correlation` and `calibrate`.
    """

    _public_name = "jax_bvn.copula.MatrixResult"

    positive_definite: bool
    _nobs: np.ndarray
    _thresholds: tuple[tuple[float, ...], ...]

    @property
    def nobs(self) -> Any:
        """Rows in which both variables are present, with frequency weights summed."""
        return self._labelled(self._nobs)

    @property
    def thresholds(self) -> dict[Any, tuple[float, ...]]:
        """The cut points of each ordinal variable."""
        return dict(zip(self.levels, self._thresholds, strict=True))

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report that prints as text and shows as HTML in a notebook."""
        facts = [("Positive definite", "yes" if self.positive_definite else "NO")]
        return self._summary("Latent correlations, pair by pair", facts, alpha)

    @classmethod
    def _upgraded(cls, state: dict[str, Any], version: int) -> dict[str, Any]:
        if version > 1:
            return state
        cuts, labels = state["_thresholds"], state["_names"] or range(len(state["_corr"]))
        levels = tuple(() if name in cuts else None for name in labels)
        return super()._upgraded(state, version) | {"_levels": levels, "_thresholds": tuple(cuts.values())}
