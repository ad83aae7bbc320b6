"""The result of a fit to a data frame, as it is shown and stored."""

from dataclasses import dataclass
from typing import Any

from jax_bvn._fitting.storage import Stored
from jax_bvn._messages import Summary, listing
from jax_bvn.probit._estimation.sample import Sample
from jax_bvn.probit._results.fitted import Fitted
from jax_bvn.probit._results.report import summarise


@dataclass(frozen=True, eq=False, repr=False)
class Result(Fitted, Stored):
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

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"_sample": self._sample.state()}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> "Result":
        return super()._from_state(state | {"_sample": Sample.from_state(state["_sample"])})

    @classmethod
    def _upgraded(cls, state: dict[str, Any], version: int) -> dict[str, Any]:
        sample = state["_sample"] if version > 1 else Sample.from_format_1(state["_sample"])
        return state | {"_sample": sample | {"is_early": True}}

    def __repr__(self) -> str:
        return (
            f"<probit.Result of {listing(self._sample.formulas)}: rho={self.rho:.4f}, llf={self.llf:.4f}, "
            f"nobs={self.nobs}, converged={self.converged}>"
        )

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report that prints as text and shows as HTML in a notebook."""
        return summarise(self, self._sample, alpha, self._failure)
