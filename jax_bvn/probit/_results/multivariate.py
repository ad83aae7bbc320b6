"""`MultivariateResult`, the public face of `fit_multivariate`, and its predictions.

The probability of a pattern of outcomes is the likelihood of a row that has that pattern. An outcome that the
pattern leaves open is integrated out, by leaving out its equation.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy.special import ndtr

from jax_bvn._data.columns import Column
from jax_bvn._data.formulas.design import Design
from jax_bvn._data.reading import read_as_levels
from jax_bvn._fitting.host import host_settings
from jax_bvn._messages import Summary, check_choice, pandas, reprs
from jax_bvn._numerics.tracing import untraceable
from jax_bvn.probit._likelihood.loglik import multivariate_loglik
from jax_bvn.probit._results.fitted import FittedProbit
from jax_bvn.probit._results.inference import read_restrictions
from jax_bvn.probit._results.new_data import Rows, read_rows
from jax_bvn.probit._results.prediction import rebuild

# The code, 0 or 1, of some outcomes, by their positions.
Pattern = dict[int, int]
# "joint" lists all 2^d patterns, up to this d.
_MOST_FOR_JOINT = 10


def symmetric(upper: np.ndarray, diagonal: float) -> np.ndarray:
    """Return the symmetric matrix that has the entries `upper` above its diagonal, by rows."""
    size = math.isqrt(2 * len(upper)) + 1
    matrix, above = np.full((size, size), float(diagonal)), np.triu_indices(size, 1)
    matrix[above] = matrix.T[above] = upper
    return matrix


@dataclass(frozen=True, eq=False, repr=False)
class MultivariateResult(FittedProbit):
    """A fitted multivariate probit, as `fit_multivariate` returns it. It is immutable, and it pickles.

    The correlation of the outcomes a and b is named "rho(a, b)", in the order of the formulas.

    Attributes
    ----------
    llf : float
        Log-likelihood.
    llf_error : float
        The root mean square error that simulation gives `llf`. It is 0 up to four equations, and beyond them
        NaN if the fit did not converge.
    cov_type : str
        The covariance that was used.
    iterations : int
        Steps of the final search.

    Notes
    -----
    Its pickle contains the columns of the estimation sample, as that of a `Result` does.

    Examples
    --------
    >>> from jax_bvn import datasets, probit
    >>> formulas = ["wheeze8 ~ smoke", "wheeze9 ~ smoke"]
    >>> result = probit.fit_multivariate(formulas, datasets.six_cities(), freq_weights="count")
    >>> list(result.tidy().index[-2:])
    ['wheeze9:smoke', 'rho(wheeze8, wheeze9)']
    """

    # The names of the fields are the stored format.
    llf_error: float
    _points: int | None  # Those of GHK, or None if the likelihood is exact.
    _caveat: str | None  # The text of the warning, if simulation moved an estimate too far.

    _public_name = "jax_bvn.probit.MultivariateResult"

    def __repr__(self) -> str:
        return (
            f"<probit.MultivariateResult of {reprs(self._sample.equation_names)}: llf={self.llf:.4f}, "
            f"nobs={self.nobs}, converged={self.converged}>"
        )

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report that prints as text and shows as HTML in a notebook."""
        summary = super().summary(alpha)
        if self._points is None:
            return summary
        simulation = f"GHK with {self._points:,} points, error of the log-likelihood {self.llf_error:.2g}"
        notes = [*summary.notes, *([self._caveat] if self._caveat else [])]
        return replace(summary, facts=[*summary.facts, ("Simulation", simulation)], notes=notes)

    @property
    def corr(self) -> Any:
        """The correlation matrix of the errors, as a DataFrame labelled by the outcomes."""
        return self._matrix("estimate", diagonal=1)

    @property
    def corr_se(self) -> Any:
        """Standard errors of `corr`, with 0 on the diagonal."""
        return self._matrix("se", diagonal=0)

    def wald_test(self, restrictions: str | Sequence[str] | None = None) -> Any:
        """Return the Wald test of linear restrictions, with the fit's covariance, in the form of `lr_test`.

        Parameters
        ----------
        restrictions : str or list of str, optional
            As in `Result.wald_test`, in the names of the rows of `tidy`, such as "a:x = b:x = c:x" or
            "rho(a, b) = rho(a, c)". The default is that every correlation is 0.
        """
        if restrictions is None:
            count = len(self._names)
            return self._wald_test(np.eye(len(self._estimates))[count:], self._estimates[count:])
        correlations = self._sample.correlation_names
        return self._wald_test(*read_restrictions(restrictions, self._names, correlations, self._estimates))

    @untraceable("probit.multivariate_loglik on linear predictors made from params")
    def predict(self, data: Any = None, which: Any = "marginal") -> Any:
        """Return fitted probabilities as a DataFrame, with a column for each event.

        Parameters
        ----------
        data : DataFrame or dict of arrays, optional
            New data, which need no outcomes. The default is the estimation sample.
        which : {"marginal", "joint", "linear"}, a pattern, or a list of patterns
            Each outcome's probability of success; that of every pattern, for up to ten outcomes; the linear
            predictors; or the probabilities of the given patterns. A pattern is a dict of the levels of some
            outcomes, such as ``{"a": 1, "c": "no"}``, or a list with a level or None for each outcome.

        Returns
        -------
        pandas.DataFrame
            One row for each row of the data, NaN where a regressor that is needed is missing. The columns
            have names such as "a=1" and "a=1, c=no".

        Notes
        -----
        The probabilities have the accuracy of `multivariate_loglik` by its default method, and do not depend
        on the fit's `points` or `seed`. An outcome that is a regressor is held at its value in the data.

        Examples
        --------
        >>> from jax_bvn import datasets, probit
        >>> formulas = ["wheeze8 ~ smoke", "wheeze9 ~ smoke"]
        >>> result = probit.fit_multivariate(formulas, datasets.six_cities(), freq_weights="count")
        >>> result.predict({"smoke": [0, 1]}, {"wheeze8": 1, "wheeze9": 1}).round(2)
           wheeze8=1, wheeze9=1
        0                  0.08
        1                  0.11
        """
        patterns = self._patterns(which)
        self._warn_if_failed()
        rows = read_rows(self._sample, self._designs, data, (None, None), reduced_form=False)
        eta = self._linear_predictors(rows)
        if patterns is None:
            return pandas.DataFrame(eta, rows.labels, self._sample.equation_names)
        corr = self.corr.to_numpy()
        probabilities = [_probability(eta, corr, pattern) for pattern in patterns]
        return pandas.DataFrame(np.transpose(probabilities), rows.labels, list(map(self._label, patterns)))

    @cached_property
    def _designs(self) -> list[Design]:
        return rebuild(self._sample, self._names)[1]

    def _matrix(self, column: str, diagonal: float) -> Any:
        entries, names = self.tidy()[column].to_numpy()[len(self._names) :], self._sample.equation_names
        return pandas.DataFrame(symmetric(entries, diagonal), names, names)

    def _linear_predictors(self, rows: Rows) -> np.ndarray:
        """Return them with shape (rows, equations), and NaN where a regressor is missing or infinite."""
        eta, start = np.empty((len(rows.labels), len(self._designs))), 0
        for side, design in enumerate(self._designs):
            matrix = design.matrix(rows.columns, len(eta))
            matrix[np.isinf(matrix)] = np.nan
            eta[:, side] = self._estimates[start : start + len(matrix)] @ matrix
            start += len(matrix)
        return eta

    def _patterns(self, which: Any) -> list[Pattern] | None:
        """Read the argument `which` of `predict`. None stands for the linear predictors."""
        size = len(self._sample.outcomes)
        if isinstance(which, str) or not np.iterable(which):
            check_choice("which, unless it gives patterns,", which, ("marginal", "joint", "linear"))
            if which != "joint":
                return [{side: 1} for side in range(size)] if which == "marginal" else None
            if size > _MOST_FOR_JOINT:
                raise ValueError(
                    f"{size} outcomes have {2**size:,} patterns. Pass those that you need as which."
                )
            return [dict(enumerate(codes)) for codes in product((1, 0), repeat=size)]
        if isinstance(which, pandas.DataFrame):
            which = which.to_dict("records")
        items = [which] if isinstance(which, Mapping | pandas.Series) else list(which)
        is_list = items and all(np.iterable(item) and not isinstance(item, str) for item in items)
        return [self._pattern(item) for item in (items if is_list else [items])]

    def _pattern(self, given: Any) -> Pattern:
        names = self._sample.equation_names
        if not isinstance(given, Mapping | pandas.Series):
            if len(given) != len(names):
                raise ValueError(
                    f"A pattern needs a level or None for each of {reprs(names)}, but got {given!r}."
                )
            given = dict(zip(names, given, strict=True))
        if unknown := [name for name in dict(given) if name not in names]:
            raise ValueError(f"A pattern names {reprs(unknown)}, but the outcomes are {reprs(names, 30)}.")
        codes = [_code(outcome, given.get(outcome.name)) for outcome in self._sample.outcomes]
        if not (pattern := {side: int(code) for side, code in enumerate(codes) if not np.isnan(code)}):
            raise ValueError(f"A pattern must give the level of some outcome, such as {names[0]!r}.")
        return pattern

    def _label(self, pattern: Pattern) -> str:
        outcomes = self._sample.outcomes
        return ", ".join(
            f"{outcomes[k].name}={(outcomes[k].levels or ())[code]}" for k, code in pattern.items()
        )


def _code(outcome: Column, level: Any) -> float:
    """Return 0 or 1 for a level of an outcome, and NaN for a missing value."""
    column, unknown = read_as_levels([level], outcome.name, outcome.levels or ())
    if unknown:
        raise ValueError(f"{outcome.name!r} has the levels {reprs(outcome.levels or ())}, and not {level!r}.")
    return column.values[0]


def _probability(eta: np.ndarray, corr: np.ndarray, pattern: Pattern) -> np.ndarray:
    """Return the probability of a pattern in each row of `eta`. Identical rows are computed once."""
    sides, codes = list(pattern), np.array(list(pattern.values()), float)
    if len(sides) == 1:
        return ndtr((2 * codes[0] - 1) * eta[:, sides[0]])
    probabilities, is_complete = np.full(len(eta), np.nan), ~np.isnan(eta[:, sides]).any(axis=1)
    distinct, positions = np.unique(eta[np.ix_(is_complete, sides)], axis=0, return_inverse=True)
    with host_settings():
        logs = np.asarray(multivariate_loglik(distinct, codes, corr[np.ix_(sides, sides)]))
    probabilities[is_complete] = np.exp(logs)[positions.ravel()]
    return probabilities
