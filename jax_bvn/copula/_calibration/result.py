"""What `calibrate` returns: a valid correlation matrix, from which rows can be simulated and imputed.

It is stored and shown as the results in `copula/_results.py` are. `_generation` makes the rows.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np

from jax_bvn._data.matrices import labelled
from jax_bvn._fitting.storage import Stored
from jax_bvn._messages import Summary, check_choice, check_count, check_flag, reprs
from jax_bvn._numerics.tracing import untraceable
from jax_bvn.copula._calibration.core import heywood_cases
from jax_bvn.copula._generation.draws import generator_from_seed, impute_frame, simulate_frame
from jax_bvn.copula._generation.empirical import FittedCopula
from jax_bvn.copula._generation.frames import read_margins, read_rows_to_fill
from jax_bvn.copula._legacy import upgrade_calibration_result
from jax_bvn.copula._reading import Variables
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
    # `FittedCopula` says what these hold. The defaults are for targets, and for results before format 4.
    _constants: tuple[int, ...] = ()
    _declared: tuple[bool, ...] | None = None
    _counts: tuple[float, ...] | None = None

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
        if self._constants:
            constants = reprs(self._view.labels[position] for position in self._constants)
            facts.append(("Constant", f"{constants}, with correlations set to 0"))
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

        Warns
        -----
        DataWarning
            If `frame` seems to hold missing-value codes, row numbers or totals, as in `calibrate`.

        Notes
        -----
        Values are copied from `frame`, so they come back exactly, be they decimals, long integers or times.
        None lies beyond the range of its column, and simulated rows do not hide rare values.

        Columns are matched by name, or in order if either side has no names. An absent or empty column, or
        an unknown level, raises ValueError. A constant column is repeated, whether or not the fit saw it, and
        any other column that was not fitted raises ValueError. For a fit to `targets` the columns are the
        events, all coded the same way. Weights that the fit was given as values must be passed again.

        If the fit took its columns for normal, the latent correlations are those that give back its Pearson
        and polyserial ones under the margins of `frame`. A warning tells if a Pearson correlation is missed
        by over 0.05. A fit that is singular or did not converge is used as it stands.

        Examples
        --------
        >>> from jax_bvn import copula, datasets
        >>> survey = datasets.anes96()[["age", "income"]]
        >>> copula.calibrate(survey).simulate(survey, 5000, seed=0).median().round(-1).tolist()
        [40.0, 20.0]
        """
        check_count("n", n)
        fit, generator = self._copula(), generator_from_seed(seed)
        return simulate_frame(read_margins(fit, frame, freq_weights, sample_weights), n, generator)

    @untraceable("multivariate_normal.sample_truncated or truncated_moments, on normal scores")
    def impute(
        self,
        frame: Any,
        *,
        reference: Any = None,
        draws: int | None = None,
        seed: Any = None,
        freq_weights: Any = None,
        sample_weights: Any = None,
        progress: bool = False,
    ) -> Any:
        """Return a copy of `frame` with each missing value filled by its median given the rest of its row.

        Observed values never change, and nor do columns that are no variables of the fit. Each filled value
        is one that its column holds in the data that supply the margins.

        Parameters
        ----------
        frame : DataFrame, Arrow table, dict of arrays or array
            The rows to fill.
        reference : DataFrame, Arrow table, dict of arrays or array, optional
            The data that supply the margins, usually those that were fitted. Pass it to fill new rows, be it
            only one. The default is `frame` itself.
        freq_weights, sample_weights
            As in `simulate`. They belong to the rows of `reference`, if it is given.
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

        Warns
        -----
        DataWarning
            As in `simulate`. Also if a column's margin rests on under 50 values, and on under half of those
            that were fitted, or if its missing values bias it, as in `correlation_matrix`.

        Notes
        -----
        Columns are matched, and the latent correlations found, as in `simulate`. Eigenvalues under 0.001 are
        raised to that, so that no row is impossible. Rows of weight 0 are filled like the others. A column
        that was constant in the fit is filled with its one value. A t copula takes tied values as points, as
        its fit did. One that was calibrated to `targets` is refused.

        `frame` and `reference` may differ in library, dtypes and categories. A column keeps its dtype if that
        holds the filled values exactly. If not, or if it is all None, it takes that of `reference`, or else
        one that holds both. A number that `reference` lacks is ranked between its neighbours there, and one
        beyond the range just past the end, however far out it is. An unknown word raises ValueError.

        The draws are exact, but take `corr` and the margins as known, so they spread a little less than
        proper multiple imputations. The first call compiles, once for each number of columns.

        Examples
        --------
        >>> from jax_bvn import copula
        >>> frame = {"x": [1, 2, 3, 4, 5, 6, 7], "y": [20, 10, 30, 50, 40, None, 60]}
        >>> result = copula.calibrate(frame, margins="ranks")
        >>> result.impute(frame)["y"]
        [20, 10, 30, 50, 40, 50, 60]
        >>> result.impute({"x": [2.5], "y": [None]}, reference=frame)
        {'x': [2.5], 'y': [20]}
        """
        if self.df not in (None, np.inf) and self._levels is None:
            raise ValueError(
                f"To impute events, impute needs a Gaussian copula, and this is a t copula with df = "
                f"{self.df:g}. Calibrate without df."
            )
        if draws is not None:
            check_count("draws", draws)
        check_flag("progress", progress)
        fit, generator = self._copula(), generator_from_seed(seed)
        rows, margins = read_rows_to_fill(fit, frame, reference, freq_weights, sample_weights)
        filled = impute_frame(rows, margins, [generator] * draws if draws else [None], progress)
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
        seen = (
            self._constants,
            self._declared or (True,) * len(levels),
            self._counts or (np.inf,) * len(levels),
        )
        return FittedCopula(self._corr, self._names, levels, is_normal, weights, self.df or np.inf, *seen)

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


def for_all_columns(result: CalibrationResult, variables: Variables) -> CalibrationResult:
    """Widen a fit of `variables.without_constants()` to all of them, and record what their margins need."""
    columns, size = variables.columns, len(variables.columns)
    is_constant = np.array([column.is_constant for column in columns])
    fitted_pairs = np.ix_(~is_constant, ~is_constant)
    corr, se, loadings = np.eye(size), np.where(np.eye(size), 0, np.nan), None
    corr[fitted_pairs], se[fitted_pairs] = result._corr, result._se
    if result._loadings is not None:
        loadings = np.zeros((size, result._loadings.shape[1]))
        loadings[~is_constant] = result._loadings
    return replace(
        result,
        _names=variables.names,
        _levels=variables.levels,
        _corr=corr,
        _se=se,
        _loadings=loadings,
        _constants=tuple(np.flatnonzero(is_constant).tolist()),
        _declared=tuple(column.declared for column in columns),
        _counts=tuple(variables.weights.counts[column.present].sum().item() for column in columns),
    )
