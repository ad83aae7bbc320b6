"""What `calibrate` returns: a valid correlation matrix, from which rows can be simulated and imputed.

It is stored and shown as the results in `copula/_results.py` are. `_generation` makes the rows.
"""

from dataclasses import dataclass, field
from typing import Any, Literal, Self

import numpy as np

from jax_bvn._data.matrices import labelled
from jax_bvn._fitting.storage import Stored
from jax_bvn._messages import Summary, check_choice, check_count, check_flag, reprs
from jax_bvn._numerics.tracing import untraceable
from jax_bvn.copula._calibration.core import heywood_cases
from jax_bvn.copula._generation.draws import generator_from_seed, impute_frame, simulate_frame
from jax_bvn.copula._generation.empirical import FittedCopula, read_margins
from jax_bvn.copula._legacy import upgrade_calibration_result
from jax_bvn.copula._report import Fact, MatrixView, df_limits
from jax_bvn.copula._results import pack_names, unpack_names


@dataclass(frozen=True, eq=False, repr=False)
class CalibrationResult(Stored):
    """A valid correlation matrix, fitted as a whole.

    Attributes
    ----------
    converged : bool
        Whether the gradient fell below the tolerance.
    loss : float
        The mean over pairs of the squared log ratio of fitted to target probability, or the negative
        pairwise log-likelihood per observation of a pair, up to a constant. For a t copula of data it is
        minus `llf`, over the number of rows times that of variables.
    iterations : int
        Steps that the optimiser tried, from the start that won.
    df : float or None
        The degrees of freedom of a t copula, else None. An estimate is inf if the Gaussian fits as well.
    df_se : float or None
        Their standard error, if they were estimated. NaN unless they are at an interior maximum.
    llf : float or None
        The log pseudo-likelihood of a t copula that was fitted to data. NaN unless `converged`.
    """

    _public_name = "jax_bvn.copula.CalibrationResult"

    # The fields are the stored format. `MatrixView` says what the private ones hold.
    converged: bool
    _names: tuple[Any, ...] | None
    _levels: tuple[tuple[Any, ...] | None, ...] | None
    _sampled: bool
    _corr: np.ndarray
    _se: np.ndarray | None
    _ranked: bool = field(default=False, kw_only=True)
    loss: float
    iterations: int
    _loadings: np.ndarray | None
    _thresholds: tuple[tuple[float, ...], ...] | None
    # Each option for weights that was given, with the name of its column, or None if it held the values.
    _weights: dict[str, Any] = field(default_factory=dict)
    df: float | None = None
    df_se: float | None = None
    llf: float | None = None
    _gaussian_llf: float = np.nan

    @property
    def corr(self) -> Any:
        """The correlations: a DataFrame if the variables have names, else an array."""
        return self._view.labelled(self._corr)

    @property
    def se(self) -> Any:
        """Standard errors of `corr`, NaN where there is no interior estimate. None for `targets`."""
        return self._view.labelled(self._se)

    @property
    def levels(self) -> dict[Any, tuple[Any, ...]]:
        """The levels of each ordinal variable, from lowest to highest. Signs depend on that order."""
        return self._view.ordinal_levels()

    @property
    def kinds(self) -> Any:
        """Which entries of `corr` are "Pearson", "polyserial" or "polychoric". None for `targets`."""
        return self._view.kinds()

    @property
    def thresholds(self) -> dict[Any, tuple[float, ...]] | None:
        """The cut points of each ordinal variable, or the value under which each event's normal must fall.

        With `df` those are t quantiles. None for a result that was stored before format 3.
        """
        names = self._view.labels if self._levels is None else self.levels
        return None if self._thresholds is None else dict(zip(names, self._thresholds, strict=True))

    @property
    def loadings(self) -> Any:
        """A row for each variable and a column for each factor, on principal axes. None without factors."""
        return None if self._loadings is None else labelled(self._loadings, self._names, None)

    def conf_int(self, alpha: float = 0.05, *, of: Literal["corr", "df"] = "corr") -> tuple[Any, Any]:
        """Return the lower and upper 1 - `alpha` limits of `corr`, inside (-1, 1), or of a fitted `df`."""
        check_choice("of", of, ["corr"] if self.df_se is None else ["corr", "df"])
        if of == "df":
            return df_limits(self.df or np.nan, self.df_se or np.nan, alpha)
        return self._view.conf_int(alpha)

    def to_frame(self, alpha: float = 0.05) -> Any:
        """Return a DataFrame with a row for each pair: its kind, estimate, error and 1 - `alpha` limits."""
        return self._view.pair_table().to_frame(alpha)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report that prints as text and shows as HTML in a notebook."""
        factors = (
            "none: a full matrix" if self._loadings is None else f"{self._loadings.shape[1]}, in .loadings"
        )
        loss = "Loss", f"{self.loss:.6g}, after {self.iterations} steps"
        facts = [*self._t_copula_facts(alpha), ("Factors", factors), loss]
        if explained := heywood_cases(self._loadings, self._view.labels):
            facts.append(("At the boundary", f"the factors explain {reprs(explained)} entirely"))
        return self._view.summary("Calibrated correlations", facts, alpha, self.converged)

    @untraceable("copula.joint_sample")
    def simulate(
        self, frame: Any, n: int, *, seed: Any, freq_weights: Any = None, sample_weights: Any = None
    ) -> Any:
        """Return `n` new rows with the columns, dtypes, levels and margins of `frame`.

        Each value is one that its column holds in `frame`, and none is missing. Calibrating the rows with the
        options of this fit recovers `corr`. With `df`, they come from the t copula.

        Parameters
        ----------
        frame : DataFrame, Arrow table, dict of arrays or array
            It has the variables of the fit, and supplies their margins, since a result holds no rows.
        n : int
            The number of rows.
        seed : int, numpy.random.Generator or JAX key
            The same seed gives the same rows.
        freq_weights, sample_weights : column name or array_like, optional
            The weights of the margins. The default is the columns that weighted the fit. In the new rows
            those are 1.

        Returns
        -------
        DataFrame, Arrow table, dict or ndarray
            Of the kind of `frame`.

        Examples
        --------
        >>> from jax_bvn import copula, datasets
        >>> survey = datasets.anes96()[["age", "income"]]
        >>> copula.calibrate(survey).simulate(survey, 5000, seed=0).median().round(-1).tolist()
        [40.0, 20.0]
        """
        check_count("n", n)
        fit, generator = self._copula(), generator_from_seed(seed)
        return simulate_frame(
            fit, frame, read_margins(fit, frame, freq_weights, sample_weights), n, generator
        )

    @untraceable("multivariate_normal.sample_truncated or truncated_moments, on normal scores")
    def impute(
        self,
        frame: Any,
        *,
        draws: int | None = None,
        seed: Any = None,
        freq_weights: Any = None,
        sample_weights: Any = None,
        progress: bool = False,
    ) -> Any:
        """Return a copy of `frame` with each missing value filled by its median given the rest of its row.

        Observed values never change, and nor do columns that are no variables of the fit. Each filled value
        is one that its column holds elsewhere in `frame`. A t copula is refused.

        Parameters
        ----------
        frame, freq_weights, sample_weights
            As in `simulate`.
        draws : int, optional
            Return a list of this many copies, whose missing values are independent draws given the rest of
            the row.
        seed : int, numpy.random.Generator or JAX key, optional
            For `draws`, which without it differ from call to call.
        progress : bool
            Show a progress bar.

        Returns
        -------
        DataFrame, Arrow table, dict or ndarray, or a list of them
            Of the kind of `frame`, with its index and dtypes.

        Examples
        --------
        >>> from jax_bvn import copula
        >>> frame = {"x": [1, 2, 3, 4, 5, 6, 7], "y": [20, 10, 30, 50, 40, None, 60]}
        >>> copula.calibrate(frame, margins="ranks").impute(frame)["y"]
        [20, 10, 30, 50, 40, 50, 60]
        """
        if self.df not in (None, np.inf):
            raise ValueError(
                f"impute needs a Gaussian copula, and this is a t copula with df = {self.df:g}. Calibrate "
                "without df."
            )
        if draws is not None:
            check_count("draws", draws)
        check_flag("progress", progress)
        fit, generator = self._copula(), generator_from_seed(seed)
        margins = read_margins(fit, frame, freq_weights, sample_weights)
        filled = impute_frame(fit, frame, margins, [generator] * draws if draws else [None], progress)
        return filled if draws else filled[0]

    def _t_copula_facts(self, alpha: float) -> list[Fact]:
        """Return the lines of the summary on df and the log-likelihoods, for those that the fit has."""
        if self.df is None:
            return []
        facts = [("Copula", f"Student's t, with df = {self.df:g}")]
        if self.df_se is not None:
            lower, upper = self.conf_int(alpha, of="df")
            error = f"{self.df_se:.4f}, with {100 * (1 - alpha):g}% limits {lower:.4f} and {upper:.4f}"
            facts.append(("Std err of df", "none: the Gaussian fits as well" if self.df == np.inf else error))
        if self.llf is not None:
            facts.append(("Log pseudo-likelihood", f"{self.llf:.6f}"))
        if np.isfinite(self._gaussian_llf):
            facts.append(("That of the Gaussian", f"{self._gaussian_llf:.6f}"))
        return facts

    def _copula(self) -> FittedCopula:
        """Return what `_generation` needs of this fit."""
        # An empty tuple stands for levels that are not known, as those of targets are not.
        levels = self._levels or ((),) * len(self._corr)
        is_normal = np.array([variable_levels is None and not self._ranked for variable_levels in levels])
        # An older result may know that it had sampling weights, but not their column.
        weights = ({"sample_weights": None} if self._sampled else {}) | self._weights
        return FittedCopula(self._corr, self._names, levels, is_normal, weights, self.df or np.inf)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def _view(self) -> MatrixView:
        return MatrixView(self._corr, self._se, None, self._names, self._levels, self._sampled, self._ranked)

    def _state(self) -> dict[str, Any]:
        return pack_names(super()._state())

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return super()._from_state(unpack_names(state))

    @classmethod
    def _upgraded(cls, state: dict[str, Any], version: int) -> dict[str, Any]:
        return upgrade_calibration_result(state, version)
