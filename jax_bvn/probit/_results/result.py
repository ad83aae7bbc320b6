"""The result of a fit to a data frame."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri

from jax_bvn._fitting.storage import Stored
from jax_bvn._messages.alerts import ConvergenceWarning, listing, warn
from jax_bvn._messages.extras import require
from jax_bvn._messages.options import check_choice, check_count
from jax_bvn._messages.summary import Summary
from jax_bvn.probit._estimation.bootstrap import replicates
from jax_bvn.probit._estimation.covariance import in_rho
from jax_bvn.probit._estimation.sample import Sample
from jax_bvn.probit._estimation.search import independent_loglik
from jax_bvn.probit._results.effects import Contrast, Effects, average_effects, contrasts
from jax_bvn.probit._results.prediction import PROBABILITIES, Predictor
from jax_bvn.probit._results.report import summarise


@dataclass(frozen=True, eq=False, repr=False)
class Result(Stored):
    """A fitted bivariate probit, as `fit` returns it. It is immutable, and it pickles.

    Attributes
    ----------
    llf : float
        Log-likelihood.
    cov_type : str
        The covariance that was used.
    iterations : int
        Steps of the final search.
    """

    _public_name = "jax_bvn.probit.Result"

    llf: float
    cov_type: str
    iterations: int
    _sample: Sample
    _names: tuple[str, ...]
    # Both end in atanh(rho).
    _estimates: np.ndarray
    _covariance: np.ndarray
    _failure: str | None

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"_sample": self._sample.state()}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> "Result":
        return super()._from_state(state | {"_sample": Sample.from_state(state["_sample"])})

    def __repr__(self) -> str:
        return (
            f"<probit.Result of {listing(self._sample.formulas)}: rho={self.rho:.4f}, llf={self.llf:.4f}, "
            f"nobs={self.nobs}, converged={self.converged}>"
        )

    @property
    def converged(self) -> bool:
        """Whether the search reached an interior maximum. If not, every standard error is NaN."""
        return self._failure is None

    @property
    def params(self) -> Any:
        """Coefficients and cut points, as a Series indexed by `outcome:term`."""
        return self._table()["estimate"].iloc[:-1].rename(None)

    @property
    def bse(self) -> Any:
        """Standard errors of `params`."""
        return self._table()["se"].iloc[:-1].rename(None)

    @property
    def tvalues(self) -> Any:
        """`params` over `bse`."""
        return self._table()["z"].iloc[:-1].rename(None)

    @property
    def pvalues(self) -> Any:
        """Two-sided normal p-values of `params`."""
        return self._table()["pvalue"].iloc[:-1].rename(None)

    @property
    def rho(self) -> float:
        """Correlation of the two errors."""
        return math.tanh(self._estimates[-1])

    @property
    def rho_se(self) -> float:
        """Standard error of `rho`."""
        return float(np.sqrt(in_rho(self._covariance, self._estimates[-1])[-1, -1]))

    @property
    def nobs(self) -> float:
        """Observations used: the sum of the frequency weights, if there are any."""
        total = float(self._sample.counts.sum())
        return int(total) if total.is_integer() else total

    @property
    def n_missing(self) -> int:
        """Rows dropped for missing values."""
        return self._sample.n_missing

    @property
    def aic(self) -> float:
        """Akaike's criterion. rho counts as a parameter."""
        return 2 * len(self._estimates) - 2 * self.llf

    @property
    def bic(self) -> float:
        """Schwarz's criterion. rho counts as a parameter."""
        return math.log(self.nobs) * len(self._estimates) - 2 * self.llf

    def conf_int(self, alpha: float = 0.05, *, include_rho: bool = False) -> Any:
        """Return 1 - `alpha` confidence limits in columns 0 and 1. Those of rho stay inside (-1, 1)."""
        limits = self._table(alpha)[["lower", "upper"]].set_axis([0, 1], axis="columns")
        return limits if include_rho else limits.iloc[:-1]

    def cov_params(self, *, include_rho: bool = False) -> Any:
        """Return the covariance of `params`, and of `rho` on request, as a DataFrame."""
        names = [*self._names, "rho"]
        cov = require("pandas").DataFrame(in_rho(self._covariance, self._estimates[-1]), names, names)
        return cov if include_rho else cov.iloc[:-1, :-1]

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report that prints as text and shows as HTML in a notebook."""
        return summarise(self, self._sample, self._table(alpha), alpha, self._failure)

    def lr_test(self) -> Any:
        """Return the likelihood-ratio test of rho = 0, as a Series of `statistic`, `df` and `pvalue`.

        It assumes independent observations, whatever `cov_type` is. The first call refits with rho = 0.
        """
        if "sample_weights" in self._sample.extras:
            raise ValueError("A likelihood-ratio test is not valid with sample_weights. Use wald_test().")
        gain = self.llf - self._llf_independent if self.converged else np.nan
        return _chi_square_test(2 * np.maximum(gain, 0))

    def wald_test(self) -> Any:
        """Return the Wald test of rho = 0, on atanh(rho) and with the fit's covariance, like `lr_test`."""
        return _chi_square_test(self._estimates[-1] ** 2 / self._covariance[-1, -1])

    def predict(
        self,
        data: Any = None,
        which: str = "joint",
        *,
        reduced_form: bool = False,
        offsets: tuple[Any, Any] = (None, None),
    ) -> Any:
        """Return fitted probabilities as a DataFrame, with a column for each event.

        Parameters
        ----------
        data : DataFrame or dict of arrays, optional
            New data, which need no outcomes. The default is the estimation sample.
        which : {"joint", "marginal", "conditional", "linear"}
            Columns such as "a=1, b=0", "a=1" or "a=1 | b=0", or the two linear predictors.
        reduced_form : bool
            In a recursive model, solve for the outcome that is a regressor. By default it is held at its
            value in the data, as Stata and gretl do.
        offsets : pair of str, array_like or None
            Offsets for new data. Those that were given to `fit` by name are found by that name.

        Returns
        -------
        pandas.DataFrame
            One row for each row of the data, NaN where a regressor that is needed is missing.
        """
        check_choice("which", which, PROBABILITIES if reduced_form else (*PROBABILITIES, "linear"))
        self._warn_if_failed()
        predictor = self._predictor
        rows = predictor.read(data, offsets, reduced_form)
        if which == "linear":
            values, labels = predictor.linear(rows), self._sample.equation_names
        else:
            events = predictor.events(which)
            values, labels = predictor.probabilities(rows, events, reduced_form), [e.label for e in events]
        return require("pandas").DataFrame(values.T, rows.labels, labels)

    def marginal_effects(
        self,
        data: Any = None,
        which: str = "joint",
        *,
        variables: list[str] | None = None,
        reduced_form: bool = False,
        offsets: tuple[Any, Any] = (None, None),
        alpha: float = 0.05,
    ) -> Any:
        """Return average marginal effects on the probabilities of `predict`, with delta-method errors.

        A variable is changed wherever it appears: in both equations, in transforms and in interactions.
        The effect of a factor, or of any variable with two values, is the change from its first level.

        Parameters
        ----------
        data, which, reduced_form, offsets
            As in `predict`. The average is over `data`, weighted if it has the fit's weight column.
        variables : list of str, optional
            Columns to report. The default is every regressor.
        alpha : float
            The confidence level is 1 - `alpha`.

        Returns
        -------
        pandas.DataFrame
            Indexed by (event, variable), with columns `estimate`, `se`, `z`, `pvalue`, `lower`, `upper`,
            and `nobs`, the observations in the average.
        """
        self._warn_if_failed()
        predictor, sample = self._predictor, self._sample
        rows, events = predictor.read(data, offsets, reduced_form), predictor.events(which)
        solved_for = sample.outcomes[sample.treatment or 0].name if reduced_form else None
        known = [name for name in sample.regressors if name != solved_for]
        names = known if variables is None else [variables] if isinstance(variables, str) else list(variables)
        if not names or not set(names) <= set(known):
            raise ValueError(
                f"variables must be one or more of the regressors [{listing(known, 20)}], not {names}."
            )
        tables = {
            contrast.label: self._effects_table(
                average_effects(predictor, rows, events, contrast, reduced_form), alpha
            ).set_axis([event.label for event in events])
            for name in names
            for contrast in contrasts(predictor, rows, name)
        }
        table = require("pandas").concat(tables, names=["variable", "event"]).swaplevel()
        return table.loc[[event.label for event in events]]

    def treatment_effect(
        self, data: Any = None, *, offsets: tuple[Any, Any] = (None, None), alpha: float = 0.05
    ) -> Any:
        """Return the average treatment effect of a recursive binary model, with a delta-method error.

        It is the mean change in the probability of one outcome when the other is set from failure to
        success. The arguments and the entries of the Series are as in `marginal_effects`.
        """
        if self._sample.treatment is None or self._sample.kind != "binary":
            raise ValueError(
                "A treatment effect needs kind='binary' with one outcome as a regressor of the other, as in "
                "fit('d ~ z + x', 'y ~ d + x', data). For other models, use marginal_effects()."
            )
        self._warn_if_failed()
        predictor = self._predictor
        rows = predictor.read(data, offsets, reduced_form=True)
        untreated, treated = predictor.treatments(rows)
        contrast = Contrast(treated.name, untreated, treated, np.ones(len(rows.labels)))
        event = predictor.events("marginal")[1 - self._sample.treatment]
        effects = average_effects(predictor, rows, [event], contrast, reduced_form=False)
        return self._effects_table(effects, alpha).iloc[0].rename(f"{treated.name} on {event.label}")

    def bootstrap(self, replications: int = 200, *, seed: int | None = None, progress: bool = False) -> Any:
        """Refit to resampled observations, or to resampled clusters if the fit had `groups`.

        Returns
        -------
        pandas.DataFrame
            One row for each replication, with a column for each of `params` and for rho. A replication
            that fails is NaN, and a `ConvergenceWarning` counts them.
        """
        check_count("replications", replications)
        if not self.converged:
            raise ValueError(f"There is no estimate to bootstrap. {self._failure}")
        draws = replicates(self._sample, self._estimates, replications, seed, progress)
        draws[:, -1] = np.tanh(draws[:, -1])
        if failed := np.count_nonzero(np.isnan(draws[:, -1])):
            warn(
                f"{failed} of {replications} bootstrap fits did not converge and are NaN, so the rest "
                "understate the spread. Merge sparse levels, or simplify the model.",
                ConvergenceWarning,
            )
        return require("pandas").DataFrame(draws, columns=[*self._names, "rho"])

    @cached_property
    def _llf_independent(self) -> float:
        return independent_loglik(self._sample)

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor(self._sample, self._names, self._estimates)

    def _warn_if_failed(self) -> None:
        if not self.converged:
            warn(f"These figures come from a fit that did not converge. {self._failure}", ConvergenceWarning)

    def _table(self, alpha: float = 0.05) -> Any:
        table = _inference(self._estimates, np.diagonal(self._covariance), alpha).set_axis(
            [*self._names, "rho"]
        )
        bounded = ["estimate", "lower", "upper"]
        table.loc["rho", bounded] = np.tanh(table.loc["rho", bounded])
        table.loc["rho", "se"] = self.rho_se
        return table

    def _effects_table(self, effects: Effects, alpha: float) -> Any:
        variances = np.sum(effects.gradients @ self._covariance * effects.gradients, axis=1)
        return _inference(effects.values, variances, alpha).assign(nobs=effects.counts)


def _inference(estimates: np.ndarray, variances: np.ndarray, alpha: float) -> Any:
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, such as 0.05 for 95% intervals, but got {alpha}.")
    errors = np.sqrt(variances)
    z = estimates / np.where(errors > 0, errors, np.nan)
    margin = -ndtri(alpha / 2) * errors
    columns = {"estimate": estimates, "se": errors, "z": z, "pvalue": 2 * ndtr(-abs(z))}
    return require("pandas").DataFrame(columns | {"lower": estimates - margin, "upper": estimates + margin})


def _chi_square_test(statistic: float) -> Any:
    return require("pandas").Series({"statistic": statistic, "df": 1, "pvalue": chdtrc(1, statistic)})
