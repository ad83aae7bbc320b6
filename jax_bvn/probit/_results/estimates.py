"""The parameters of a fit: their tables, tests and resamples."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jax_bvn._messages import (
    ConvergenceWarning,
    SingularHessianWarning,
    check_count,
    check_flag,
    pandas,
    warn,
)
from jax_bvn.probit._estimation.bootstrap import replicates
from jax_bvn.probit._estimation.covariance import in_rho
from jax_bvn.probit._estimation.sample import Sample
from jax_bvn.probit._estimation.search import independent_loglik
from jax_bvn.probit._results.inference import chi_square_test, normal_table, read_restrictions, wald_test


@dataclass(frozen=True, eq=False, repr=False)
class Estimates:
    """What a search found, and all that follows from it without new data."""

    llf: float
    cov_type: str
    iterations: int
    _sample: Sample
    _names: tuple[str, ...]
    # Both end in atanh(rho).
    _estimates: np.ndarray
    _covariance: np.ndarray
    _failure: str | None

    @property
    def converged(self) -> bool:
        """Whether the search reached an interior maximum. If not, every standard error is NaN."""
        return self._failure is None

    @property
    def params(self) -> Any:
        """Coefficients and cut points, as a Series indexed by `outcome:term`."""
        return self.tidy()["estimate"].iloc[:-1].rename(None)

    @property
    def bse(self) -> Any:
        """Standard errors of `params`."""
        return self.tidy()["se"].iloc[:-1].rename(None)

    @property
    def tvalues(self) -> Any:
        """`params` over `bse`."""
        return self.tidy()["z"].iloc[:-1].rename(None)

    @property
    def pvalues(self) -> Any:
        """Two-sided normal p-values of `params`."""
        return self.tidy()["pvalue"].iloc[:-1].rename(None)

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
        check_flag("include_rho", include_rho)
        limits = self.tidy(alpha)[["lower", "upper"]].set_axis([0, 1], axis="columns")
        return limits if include_rho else limits.iloc[:-1]

    def cov_params(self, *, include_rho: bool = False) -> Any:
        """Return the covariance of `params`, and of `rho` on request, as a DataFrame."""
        check_flag("include_rho", include_rho)
        names = [*self._names, "rho"]
        cov = pandas.DataFrame(in_rho(self._covariance, self._estimates[-1]), names, names)
        return cov if include_rho else cov.iloc[:-1, :-1]

    def tidy(self, alpha: float = 0.05) -> Any:
        """Return the coefficient table as a DataFrame, for pandas to export.

        It has a row for each of `params` and for rho, and the columns `estimate`, `se`, `z`, `pvalue`,
        `lower` and `upper`. The z, p-value and limits of rho are computed on atanh(rho).
        """
        table = normal_table(self._estimates, np.diagonal(self._covariance), alpha)
        table = table.set_axis([*self._names, "rho"])
        bounded = ["estimate", "lower", "upper"]
        table.loc["rho", bounded] = np.tanh(table.loc["rho", bounded])
        table.loc["rho", "se"] = self.rho_se
        return table

    def lr_test(self) -> Any:
        """Return the likelihood-ratio test of rho = 0, as a Series of `statistic`, `df` and `pvalue`.

        It assumes independent observations, whatever `cov_type` is. The first call refits with rho = 0.
        """
        if "sample_weights" in self._sample.extras:
            raise ValueError("A likelihood-ratio test is not valid with sample_weights. Use wald_test().")
        gain = self.llf - self._llf_independent if self.converged else np.nan
        return chi_square_test(2 * np.maximum(gain, 0), 1)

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
        jacobian, residuals = read_restrictions(restrictions, self._names, self._estimates)
        test = wald_test(jacobian, residuals, self._covariance)
        if self.converged and np.isnan(test.statistic):
            warn(
                f"The covariance of these {test.df:.0f} restrictions is singular, as it is with too few "
                "clusters, so there is no test. Test fewer at once.",
                SingularHessianWarning,
            )
        return test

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
        draws = replicates(self._sample, self._estimates, replications, seed, progress)
        draws[:, -1] = np.tanh(draws[:, -1])
        if failed := np.count_nonzero(np.isnan(draws[:, -1])):
            warn(
                f"{failed} of {replications} bootstrap fits did not converge and are NaN, so the rest "
                "understate the spread. Merge sparse levels, or simplify the model.",
                ConvergenceWarning,
            )
        return pandas.DataFrame(draws, columns=[*self._names, "rho"])

    @cached_property
    def _llf_independent(self) -> float:
        return independent_loglik(self._sample)
