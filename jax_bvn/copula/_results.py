"""What the estimators return. All are immutable, and pickle as plain data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jax_bvn._data.matrices import labelled
from jax_bvn._fitting.storage import Stored


@dataclass(frozen=True, eq=False)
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
        Complete pairs.
    llf : float
        Log-likelihood: of the copula, of the table, or of the ordinal variable given the continuous one.
    thresholds : tuple of tuples of float
        The cut points of each ordinal variable.
    """

    _public_name = "jax_bvn.copula.PairResult"

    rho: float
    se: float
    converged: bool
    nobs: float
    llf: float
    thresholds: tuple[tuple[float, ...], ...]


@dataclass(frozen=True, eq=False, repr=False)
class _Correlations(Stored):
    converged: bool
    _names: tuple[Any, ...] | None
    _corr: np.ndarray
    _se: np.ndarray | None

    def __repr__(self) -> str:
        return f"copula.{type(self).__name__} with converged={self.converged} and corr=\n{self.corr}"

    @property
    def corr(self) -> Any:
        """The correlations: a DataFrame if the variables have names, else an array."""
        return labelled(self._corr, self._names, self._names)

    @property
    def se(self) -> Any:
        """Standard errors of `corr`, NaN where there is no interior estimate. None for `targets`."""
        return None if self._se is None else labelled(self._se, self._names, self._names)


@dataclass(frozen=True, eq=False, repr=False)
class MatrixResult(_Correlations):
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
    _thresholds: dict[Any, tuple[float, ...]]

    @property
    def nobs(self) -> Any:
        """Rows in which both variables are present."""
        return labelled(self._nobs, self._names, self._names)

    @property
    def thresholds(self) -> dict[Any, tuple[float, ...]]:
        """The cut points of each ordinal variable."""
        return dict(self._thresholds)


@dataclass(frozen=True, eq=False, repr=False)
class CalibrationResult(_Correlations):
    """A valid correlation matrix, fitted as a whole.

    Attributes
    ----------
    converged : bool
        Whether the gradient fell below the tolerance.
    loss : float
        The mean over pairs of the squared log ratio of fitted to target probability, or the negative
        pairwise log-likelihood per observed pair, up to a constant.
    iterations : int
        Steps of the optimiser.
    """

    _public_name = "jax_bvn.copula.CalibrationResult"

    loss: float
    iterations: int
    _loadings: np.ndarray | None

    @property
    def loadings(self) -> Any:
        """A row for each variable and a column for each factor, on principal axes. None without factors."""
        return None if self._loadings is None else labelled(self._loadings, self._names, None)
