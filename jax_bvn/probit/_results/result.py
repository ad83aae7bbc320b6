"""`Result`, the public face of a fit to a data frame.

Its methods check their arguments and label their output. The table of estimates and what follows from it are
in `fitted`. The mathematics is in the other files of this folder: `inference` for tests, `prediction` and
`intervals` for predictions, and `effects` for averages.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from jax_bvn._messages import (
    ConvergenceWarning,
    Summary,
    check_alpha,
    check_choice,
    check_count,
    check_flag,
    pandas,
    progress_bar,
    reprs,
    warn,
)
from jax_bvn._numerics.tracing import untraceable
from jax_bvn.probit._estimation.core import covariance_in_rho
from jax_bvn.probit._estimation.legacy import upgrade_sample_state
from jax_bvn.probit._estimation.sample_fits import bootstrap_estimates
from jax_bvn.probit._results.effects import (
    Effects,
    average_effects,
    average_treatment_effect,
    averages,
    contrasts,
)
from jax_bvn.probit._results.fitted import FittedProbit
from jax_bvn.probit._results.inference import normal_table, read_restrictions
from jax_bvn.probit._results.intervals import linear_intervals, probability_intervals
from jax_bvn.probit._results.new_data import Rows, read_rows, variables_of, warn_if_unweighted
from jax_bvn.probit._results.prediction import PROBABILITIES, Predictor
from jax_bvn.probit._results.report import summarise_effects

Probability = Literal["joint", "marginal", "conditional"]
Prediction = Literal[Probability, "linear"]
# The level of the treatment in the rows that an effect is averaged over.
_TREATMENT_CODES = {"all": None, "treated": 1, "untreated": 0}
# What the error suggests instead, if a method is called on traced data.
_IN_JAX = "probit.binary_loglik, or that of another kind, on linear predictors made from params"


@dataclass(frozen=True, eq=False, repr=False)
class Result(FittedProbit):
    """A fitted bivariate probit, as `fit` returns it. It is immutable, and it pickles.

    Attributes
    ----------
    llf : float
        Log-likelihood.
    cov_type : str
        The covariance that was used.
    iterations : int
        Steps of the final search.

    Notes
    -----
    Its pickle holds Python values and NumPy arrays under a format number. Every later release opens it, and
    an earlier one asks for an upgrade. It contains the columns of the estimation sample, from which the
    formulas are rebuilt, so guard it as you would the data.
    """

    _public_name = "jax_bvn.probit.Result"

    def __repr__(self) -> str:
        return (
            f"<probit.Result of {reprs(self._sample.formulas)}: rho={self.rho:.4f}, llf={self.llf:.4f}, "
            f"nobs={self.nobs}, converged={self.converged}>"
        )

    # The correlation, tests and the bootstrap.

    @property
    def rho(self) -> float:
        """Correlation of the two errors."""
        return math.tanh(self._estimates[-1])

    @property
    def rho_se(self) -> float:
        """Standard error of `rho`."""
        return float(np.sqrt(covariance_in_rho(self._covariance, self._estimates[-1])[-1, -1]))

    def wald_test(self, restrictions: str | Sequence[str] = "rho = 0") -> Any:
        """Return the Wald test of linear restrictions, with the fit's covariance, in the form of `lr_test`.

        Parameters
        ----------
        restrictions : str or list of str
            Equations in the names of `params` and "rho", such as "a:x = b:x", "a:x = a:z = 0" or
            "a:x + 2 * a:z = 1, b:x = 0". A name alone is tested against 0. A restriction on rho alone is
            tested on atanh(rho).

        Examples
        --------
        >>> from jax_bvn import datasets, probit
        >>> miners = datasets.coal_miners()
        >>> result = probit.fit("breathless ~ age", "wheeze ~ age", miners, freq_weights="count")
        >>> print(result.wald_test("breathless:age = wheeze:age").pvalue < 0.001)
        True
        """
        return self._wald_test(*read_restrictions(restrictions, self._names, ["rho"], self._estimates))

    def bootstrap(self, replications: int = 200, *, seed: int | None = None, progress: bool = False) -> Any:
        """Refit to resampled observations, or to resampled clusters if the fit had `groups`.

        Returns
        -------
        pandas.DataFrame
            One row for each replication, with a column for each of `params` and for rho. A replication
            that fails is NaN, and a `ConvergenceWarning` counts them.
        """
        check_count("replications", replications)
        check_flag("progress", progress)
        if not self.converged:
            raise ValueError(f"There is no estimate to bootstrap. {self._failure}")
        draws = bootstrap_estimates(self._sample, self._estimates, replications, seed, progress)
        draws[:, -1] = np.tanh(draws[:, -1])
        if failed := np.count_nonzero(np.isnan(draws[:, -1])):
            warn(
                f"{failed} of {replications} bootstrap fits did not converge and are NaN, so the rest "
                "understate the spread. Merge sparse levels, or simplify the model.",
                ConvergenceWarning,
            )
        return pandas.DataFrame(draws, columns=[*self._names, "rho"])

    # Predictions and effects.

    @untraceable(_IN_JAX)
    def predict(
        self,
        data: Any = None,
        which: Prediction = "joint",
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
        rows, predictor = self._rows(data, which, reduced_form, offsets, allows_linear=True), self._predictor
        if which == "linear":
            values, labels = (
                np.array([eta for eta, _, _ in predictor.linear(rows)]),
                self._sample.equation_names,
            )
        else:
            events = predictor.events(which)
            values, labels = predictor.probabilities(rows, events, reduced_form), [e.label for e in events]
        return pandas.DataFrame(values.T, rows.labels, labels)

    @untraceable(_IN_JAX)
    def prediction_intervals(
        self,
        data: Any = None,
        which: Prediction = "joint",
        alpha: float = 0.05,
        *,
        reduced_form: bool = False,
        offsets: tuple[Any, Any] = (None, None),
    ) -> Any:
        """Return each value of `predict` with its delta-method error and 1 - `alpha` confidence limits.

        The limits of a probability are made on the probit scale, so they stay inside [0, 1].

        Returns
        -------
        pandas.DataFrame
            Indexed by the event and then the data's rows, with columns `estimate`, `se`, `lower` and `upper`.
        """
        check_alpha(alpha)
        rows, predictor = self._rows(data, which, reduced_form, offsets, allows_linear=True), self._predictor
        if which == "linear":
            tables = linear_intervals(predictor, rows, self._covariance, alpha)
        else:
            tables = probability_intervals(predictor, rows, which, reduced_form, self._covariance, alpha)
        return pandas.concat(tables, names=["event"])

    @untraceable(_IN_JAX)
    def average_predictions(
        self,
        data: Any = None,
        which: Probability = "joint",
        *,
        reduced_form: bool = False,
        offsets: tuple[Any, Any] = (None, None),
        alpha: float = 0.05,
    ) -> Any:
        """Return the averages of the probabilities of `predict`, with delta-method errors.

        The arguments and the columns are as in `marginal_effects`, and there is a row for each event.
        """
        rows, predictor = self._rows(data, which, reduced_form, offsets, is_averaged=True), self._predictor
        events = predictor.events(which)
        means = averages(
            predictor.evaluate(rows, events, reduced_form), rows, len(events), len(self._estimates)
        )
        return self._effects_table([means], alpha).set_axis([e.label for e in events]).rename_axis("event")

    @untraceable(_IN_JAX)
    def marginal_effects(
        self,
        data: Any = None,
        which: Probability = "joint",
        *,
        variables: str | Sequence[str] | None = None,
        reduced_form: bool = False,
        offsets: tuple[Any, Any] = (None, None),
        alpha: float = 0.05,
        progress: bool = False,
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
        progress : bool
            Show a count of the variables done.

        Returns
        -------
        pandas.DataFrame
            Indexed by (event, variable), with columns `estimate`, `se`, `z`, `pvalue`, `lower`, `upper`,
            and `nobs`, the observations in the average. An effect that is 0 by construction has an error
            and a z of 0, and a p-value of 1. `effects_summary` prints the table whole.

        Notes
        -----
        The errors take the regressors as fixed. An offset that was given by name moves with its variable. One
        that was given as an array stays fixed, as do statistics such as ``x.mean()`` and steps across rows. A
        variable that enters only through a step, as in ``I(x > 3)``, has no derivative, and gives NaN with a
        warning.
        """
        check_flag("progress", progress)
        rows = self._rows(data, which, reduced_form, offsets, is_averaged=True)
        predictor, sample = self._predictor, self._sample
        events = predictor.events(which)
        # A reduced form solves for the endogenous regressor, so that has no marginal effect.
        solved_for = sample.outcomes[sample.treatment or 0].name if reduced_form else None
        known = [name for name in variables_of(sample, predictor.designs) if name != solved_for]
        names = known if variables is None else [variables] if isinstance(variables, str) else list(variables)
        if not names or not set(names) <= set(known):
            raise ValueError(
                f"variables must be one or more of the regressors [{reprs(known, 20)}], not {names}."
            )
        effects = {}
        with progress_bar(progress, "effects", len(names)) as advance:
            for name in names:
                for contrast in contrasts(predictor, rows, name):
                    effects[contrast.label] = average_effects(predictor, rows, events, contrast, reduced_form)
                advance()
        labels = [event.label for event in events]
        index = pandas.MultiIndex.from_product([list(effects), labels], names=["variable", "event"])
        return self._effects_table(list(effects.values()), alpha).set_axis(index).swaplevel().loc[labels]

    @untraceable(_IN_JAX)
    def effects_summary(
        self,
        data: Any = None,
        which: Probability = "joint",
        *,
        variables: str | Sequence[str] | None = None,
        reduced_form: bool = False,
        offsets: tuple[Any, Any] = (None, None),
        alpha: float = 0.05,
        progress: bool = False,
    ) -> Summary:
        """Return `marginal_effects` as a report that prints whole, as text or as HTML in a notebook."""
        table = self.marginal_effects(
            data,
            which,
            variables=variables,
            reduced_form=reduced_form,
            offsets=offsets,
            alpha=alpha,
            progress=progress,
        )
        return summarise_effects(table, self._sample, self.cov_type, alpha, self._failure)

    @untraceable(_IN_JAX)
    def treatment_effect(
        self,
        data: Any = None,
        *,
        on: Literal["all", "treated", "untreated"] = "all",
        offsets: tuple[Any, Any] = (None, None),
        alpha: float = 0.05,
    ) -> Any:
        """Return the average treatment effect of a recursive binary model, with a delta-method error.

        It is the mean change in the probability of one outcome when the other is set from failure to
        success. The other arguments and the entries of the Series are as in `marginal_effects`.

        Parameters
        ----------
        on : {"all", "treated", "untreated"}
            Whom to average over. The last two allow for selection into treatment: they use the rows that
            made that choice, and probabilities that are conditional on it.

        Notes
        -----
        The effect on the treated is the mean over those rows of [Φ₂(η₁, η₂¹; ρ) - Φ₂(η₁, η₂⁰; ρ)] / Φ(η₁).
        Here η₁ is the treatment's predictor, and η₂¹ and η₂⁰ are the outcome's with and without it. Passing
        only the treated rows as `data` ignores selection, and gives another number.
        """
        check_choice("on", on, _TREATMENT_CODES)
        if self._sample.treatment is None or self._sample.kind != "binary":
            raise ValueError(
                "A treatment effect needs kind='binary' with one outcome as a regressor of the other, as in "
                "fit('d ~ z + x', 'y ~ d + x', data). For other models, use marginal_effects()."
            )
        rows = self._rows(data, "marginal", on == "all", offsets, is_averaged=True)
        effect, label = average_treatment_effect(self._predictor, rows, _TREATMENT_CODES[on])
        if on != "all" and not effect.counts.any():
            raise ValueError(f"The data have no complete row that is {on}, so there is nothing to average.")
        return self._effects_table([effect], alpha).iloc[0].rename(label)

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor(self._sample, self._names, self._estimates)

    def _rows(
        self,
        data: Any,
        which: str,
        reduced_form: bool,
        offsets: Any,
        allows_linear: bool = False,
        is_averaged: bool = False,
    ) -> Rows:
        """Check the arguments that all methods of prediction share, and read their data."""
        check_flag("reduced_form", reduced_form)
        check_choice("which", which, PROBABILITIES + ("linear",) * (allows_linear and not reduced_form))
        self._warn_if_failed()
        if (data is not None or is_averaged) and (steps := self._predictor.cross_row_steps):
            raise ValueError(
                f"In each row, {reprs(steps)} depends on other rows, so it cannot be computed on other "
                "data. Compute it as a column, and fit the model again."
            )
        rows = read_rows(self._sample, self._predictor.designs, data, offsets, reduced_form)
        if is_averaged:
            warn_if_unweighted(self._sample, rows)
        return rows

    def _effects_table(self, parts: list[Effects], alpha: float) -> Any:
        """Stack averages into one table, with delta-method errors."""
        values, gradients, counts = map(np.concatenate, zip(*parts, strict=True))
        variances = np.sum(gradients @ self._covariance * gradients, axis=1)
        return normal_table(values, variances, alpha).assign(nobs=counts)

    @classmethod
    def _upgraded(cls, state: dict[str, Any], version: int) -> dict[str, Any]:
        return state | {"_sample": upgrade_sample_state(state["_sample"], version)}
