"""What `Result` and `MultivariateResult` share: the table of estimates, the tests, and the stored fields.

The estimates are the coefficients and cut points, and then atanh(rho) for each correlation. Tests and
confidence limits of a correlation are made on that scale, on which the estimate is closer to normal.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from jax_bvn._fitting.storage import Stored
from jax_bvn._messages import ConvergenceWarning, SingularHessianWarning, Summary, check_flag, pandas, warn
from jax_bvn.probit._estimation.core import covariance_in_rho
from jax_bvn.probit._estimation.legacy import restore_sample
from jax_bvn.probit._estimation.sample import Sample
from jax_bvn.probit._estimation.sample_fits import independent_loglik
from jax_bvn.probit._results.inference import chi_square_test, normal_table, wald_test
from jax_bvn.probit._results.report import summarise


@dataclass(frozen=True, eq=False, repr=False)
class FittedProbit(Stored):
    """The base of the results of fits to data frames."""

    # The names of the fields are the stored format.
    llf: float
    cov_type: str
    iterations: int
    _sample: Sample
    _names: tuple[str, ...]  # Of the parameters, without the correlations.
    # The entries after those, and their rows and columns, are for atanh(rho).
    _estimates: np.ndarray
    _covariance: np.ndarray
    _failure: str | None  # The text of the warning, if the fit did not converge.

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report that prints as text and shows as HTML in a notebook."""
        return summarise(self, self._sample, alpha, self._failure)

    @property
    def converged(self) -> bool:
        """Whether the search reached an interior maximum. If not, every standard error is NaN."""
        return self._failure is None

    @property
    def params(self) -> Any:
        """Coefficients and cut points, as a Series indexed by `outcome:term`."""
        return self.tidy()["estimate"].iloc[: len(self._names)].rename(None)

    @property
    def bse(self) -> Any:
        """Standard errors of `params`."""
        return self.tidy()["se"].iloc[: len(self._names)].rename(None)

    @property
    def tvalues(self) -> Any:
        """`params` over `bse`."""
        return self.tidy()["z"].iloc[: len(self._names)].rename(None)

    @property
    def pvalues(self) -> Any:
        """Two-sided normal p-values of `params`."""
        return self.tidy()["pvalue"].iloc[: len(self._names)].rename(None)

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
        """Akaike's criterion. Each correlation counts as a parameter."""
        return 2 * len(self._estimates) - 2 * self.llf

    @property
    def bic(self) -> float:
        """Schwarz's criterion. Each correlation counts as a parameter."""
        return math.log(self.nobs) * len(self._estimates) - 2 * self.llf

    def conf_int(self, alpha: float = 0.05, *, include_rho: bool = False) -> Any:
        """Return 1 - `alpha` confidence limits in columns 0 and 1. Those of rho stay inside (-1, 1).

        They are for `params`, and with `include_rho` for each correlation too.
        """
        check_flag("include_rho", include_rho)
        limits = self.tidy(alpha)[["lower", "upper"]].set_axis([0, 1], axis="columns")
        return limits if include_rho else limits.iloc[: len(self._names)]

    def cov_params(self, *, include_rho: bool = False) -> Any:
        """Return the covariance of `params`, and of each correlation on request, as a DataFrame."""
        check_flag("include_rho", include_rho)
        names = [*self._names, *self._sample.correlation_names]
        cov = pandas.DataFrame(self._covariance_in_rho, names, names)
        return cov if include_rho else cov.iloc[: len(self._names), : len(self._names)]

    def tidy(self, alpha: float = 0.05) -> Any:
        """Return the coefficient table as a DataFrame, for pandas to export.

        It has a row for each of `params` and for each correlation rho, and the columns `estimate`, `se`, `z`,
        `pvalue`, `lower` and `upper`. The z, p-value and limits of rho are computed on atanh(rho).
        """
        table = normal_table(self._estimates, np.diagonal(self._covariance), alpha)
        table = table.set_axis([*self._names, *self._sample.correlation_names])
        correlations, bounded = self._sample.correlation_names, ["estimate", "lower", "upper"]
        table.loc[correlations, bounded] = np.tanh(table.loc[correlations, bounded])
        return table.assign(se=np.sqrt(np.diagonal(self._covariance_in_rho)))

    def lr_test(self) -> Any:
        """Return the likelihood-ratio test of independent errors, as a Series of `statistic`, `df`, `pvalue`.

        It assumes independent observations, whatever `cov_type` is, and is an error with `sample_weights`.
        The first call of this or of `summary` refits with every correlation at 0.
        """
        if "sample_weights" in self._sample.extras:
            raise ValueError("A likelihood-ratio test is not valid with sample_weights. Use wald_test().")
        gain = self.llf - self._llf_independent if self.converged else np.nan
        return chi_square_test(2 * np.maximum(gain, 0), len(self._sample.correlation_names))

    def _wald_test(self, jacobian: np.ndarray, residuals: np.ndarray) -> Any:
        test = wald_test(jacobian, residuals, self._covariance)
        if self.converged and np.isnan(test.statistic):
            warn(
                f"The covariance of these {test.df:.0f} restrictions is singular, as it is with too few "
                "clusters, so there is no test. Test fewer at once.",
                SingularHessianWarning,
            )
        return test

    def _warn_if_failed(self) -> None:
        if not self.converged:
            warn(f"These figures come from a fit that did not converge. {self._failure}", ConvergenceWarning)

    @property
    def _covariance_in_rho(self) -> np.ndarray:
        return covariance_in_rho(self._covariance, self._estimates[len(self._names) :])

    @cached_property
    def _llf_independent(self) -> float:
        """The maximum log-likelihood with every correlation at 0."""
        return independent_loglik(self._sample)

    # Pickling: see `Stored`.

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"_sample": self._sample.state()}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return super()._from_state(state | {"_sample": restore_sample(state["_sample"])})
