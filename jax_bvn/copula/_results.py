"""What the pairwise estimators return.

The results are immutable, and pickle as plain data. The names of their fields, private ones included, are the
stored format. `_legacy` reads the earlier formats, and `_report` does the labelling and formatting.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np

from jax_bvn._fitting.storage import Stored, pack_labels, unpack_labels
from jax_bvn._messages import Summary, check_choice
from jax_bvn.copula._legacy import upgrade_matrix_result
from jax_bvn.copula._report import (
    KINDS,
    MatrixView,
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
    are_whole = np.allclose(nobs, whole, rtol=1e-12, atol=0) and whole.max() < 2**53
    return whole.astype(int) if are_whole else nobs


def pack_names(state: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of a matrix result with its variables' names as plain data, ready to pickle."""
    return state | {"_names": pack_labels(state["_names"])}


def unpack_names(state: dict[str, Any]) -> dict[str, Any]:
    """Undo `pack_names`."""
    names = unpack_labels(state["_names"])
    return state | {"_names": None if names is None else tuple(names)}


@dataclass(frozen=True, eq=False, repr=False)
class PairResult(Stored):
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
    # Earlier stored formats lack some of the fields from here on, and rely on these defaults.
    levels: tuple[tuple[Any, ...], ...] = ()
    names: tuple[str, ...] = ("first", "second")
    _method: str = ""
    _sampled: bool = False
    df: float | None = None
    df_se: float | None = None
    _gaussian_llf: float = np.nan

    @property
    def kind(self) -> str:
        """One of "polychoric" and "polyserial", or "copula" for a result of `fit`."""
        return KINDS[len(self.thresholds)] if self.thresholds else "copula"

    def conf_int(self, alpha: float = 0.05, *, of: Literal["rho", "df"] = "rho") -> tuple[float, float]:
        """Return 1 - `alpha` confidence limits of `rho`, symmetric in its atanh, or of a t copula's `df`."""
        check_choice("of", of, ["rho"] if self.df is None else ["rho", "df"])
        if of == "df":
            return df_limits(self.df or np.nan, self.df_se or np.nan, alpha)
        lower, upper = rho_limits(self.rho, self.se, alpha)
        return float(lower), float(upper)

    def to_frame(self, alpha: float = 0.05) -> Any:
        """Return a DataFrame of one row: the kind, and each estimate with its error and limits."""
        frame = self._pair_table().to_frame(alpha)
        if self.df is not None:
            frame[["df", "df_se", "df_lower", "df_upper"]] = self._df_row(alpha)
        return frame

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report that prints as text and shows as HTML in a notebook."""
        # The continuous variables come first. A result from format 1 has thresholds, but no levels.
        levels = [None] * (2 - len(self.thresholds)) + list(self.levels or [()] * len(self.thresholds))
        facts = level_facts(self.names, levels) + weight_facts(self._sampled)
        facts.append(("Log pseudo-likelihood" if self._sampled else "Log-likelihood", f"{self.llf:.6f}"))
        title = f"{self.kind.capitalize()} correlation" + (self._method and f" ({self._method})")
        summary = summarise(title, facts, self._pair_table()._replace(kind=None), alpha, self.converged, [])
        return summary if self.df is None else self._with_df(summary, alpha)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _pair_table(self) -> PairTable:
        rho, se, nobs = np.array([self.rho]), np.array([self.se]), np.array([self.nobs])
        return PairTable(self.names[:1], self.names[1:], [self.kind], rho, se, nobs)

    def _df_row(self, alpha: float) -> list[Any]:
        return [self.df, self.df_se, *self.conf_int(alpha, of="df")]

    def _with_df(self, summary: Summary, alpha: float) -> Summary:
        """Turn the summary of one pair into that of a t copula, with a row for rho and a row for df."""
        header, pair_row = summary.table
        # The columns are the names, rho, those of its error and limits, and n.
        error_headings, rho_cells, nobs = header[2:-1], pair_row[1:-1], pair_row[-1]
        *facts, converged = summary.facts
        df_row, notes = self._df_row(alpha), list(summary.notes)
        if self.df == np.inf:
            notes.append("The Gaussian copula fits as well: df runs to infinity.")
        elif df_row[-1] == np.inf:
            notes.append("The limits of df reach infinity, so the data do not rule out the Gaussian copula.")
        df_cells = [f"{value:.4f}" for value in df_row]
        return replace(
            summary,
            title=f"Student's t copula ({self._method})",
            facts=[*facts, ("That of the Gaussian", f"{self._gaussian_llf:.6f}"), ("Rows", nobs), converged],
            table=[["", "estimate", *error_headings], ["rho", *rho_cells], ["df", *df_cells]],
            notes=notes,
        )


@dataclass(frozen=True, eq=False, repr=False)
class MatrixResult(Stored):
    """Latent correlations estimated pair by pair.

    Attributes
    ----------
    converged : bool
        Whether every pair has an interior maximum.
    positive_definite : bool
        Whether `corr` is. If not, see `nearest_correlation` and `calibrate`.
    """

    _public_name = "jax_bvn.copula.MatrixResult"

    # The fields are the stored format. `MatrixView` says what the private ones hold.
    converged: bool
    _names: tuple[Any, ...] | None
    _levels: tuple[tuple[Any, ...] | None, ...] | None
    _sampled: bool
    _corr: np.ndarray
    _se: np.ndarray | None
    _ranked: bool = field(default=False, kw_only=True)
    positive_definite: bool
    _nobs: np.ndarray
    _thresholds: tuple[tuple[float, ...], ...]

    @property
    def corr(self) -> Any:
        """The correlations: a DataFrame if the variables have names, else an array."""
        return self._view.labelled(self._corr)

    @property
    def se(self) -> Any:
        """Standard errors of `corr`, NaN where there is no interior estimate."""
        return self._view.labelled(self._se)

    @property
    def levels(self) -> dict[Any, tuple[Any, ...]]:
        """The levels of each ordinal variable, from lowest to highest. Signs depend on that order."""
        return self._view.ordinal_levels()

    @property
    def kinds(self) -> Any:
        """Which entries of `corr` are "Pearson", "polyserial" or "polychoric"."""
        return self._view.kinds()

    @property
    def nobs(self) -> Any:
        """Rows in which both variables are present, with frequency weights summed."""
        return self._view.labelled(self._nobs)

    @property
    def thresholds(self) -> dict[Any, tuple[float, ...]]:
        """The cut points of each ordinal variable."""
        return dict(zip(self.levels, self._thresholds, strict=True))

    def conf_int(self, alpha: float = 0.05) -> tuple[Any, Any]:
        """Return the lower and the upper 1 - `alpha` confidence limits of `corr`, symmetric in its atanh."""
        return self._view.conf_int(alpha)

    def to_frame(self, alpha: float = 0.05) -> Any:
        """Return a DataFrame with a row for each pair: its kind, estimate, error and 1 - `alpha` limits."""
        return self._view.pair_table().to_frame(alpha)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report that prints as text and shows as HTML in a notebook."""
        facts = [("Positive definite", "yes" if self.positive_definite else "NO")]
        return self._view.summary("Latent correlations, pair by pair", facts, alpha, self.converged)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def _view(self) -> MatrixView:
        return MatrixView(
            self._corr, self._se, self._nobs, self._names, self._levels, self._sampled, self._ranked
        )

    def _state(self) -> dict[str, Any]:
        return pack_names(super()._state())

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return super()._from_state(unpack_names(state))

    @classmethod
    def _upgraded(cls, state: dict[str, Any], version: int) -> dict[str, Any]:
        return upgrade_matrix_result(state, version)
