"""A t copula for the ranks of continuous columns: its matrix and ν, by the full pseudo-likelihood.

The likelihood is that of `copula/_t_copula`. It takes the place of the sum over pairs in a `MatrixObjective`,
so the parameters of the matrix, the starts and the search are those of any other calibration. The pairs
still supply the starts, and tell which correlations the data cannot determine.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.special import ndtr

from jax_bvn._fitting.newton import Iterate, Status
from jax_bvn._messages import BoundaryWarning, DataWarning, reprs, warn
from jax_bvn.copula._calibration.core import Calibration, CalibrationProblem, heywood_cases
from jax_bvn.copula._calibration.errors import errors_from_loadings
from jax_bvn.copula._calibration.objective import MatrixObjective, chain_rule
from jax_bvn.copula._pairwise.ranks import Ranking
from jax_bvn.copula._pairwise.solver import PairIndex
from jax_bvn.copula._reading import Variables
from jax_bvn.copula._t_copula.errors import MatrixParameters, rank_covariance
from jax_bvn.copula._t_copula.likelihood import (
    FIRST_DF,
    LEAST_DF,
    MOST_DF,
    TCopulaSample,
    TLikelihood,
    df_error,
    df_of,
    tau_of,
)

# The standard errors need a dense Hessian. This many parameters are a full matrix of 100 variables.
_MOST_PARAMETERS = 5000
# A matrix with a smaller eigenvalue counts as singular. The objective keeps them all above 1e-9.
_LEAST_EIGENVALUE = 1e-7


class TCopulaFit(NamedTuple):
    """A calibration, with the estimate of ν and the log-likelihoods. All errors are NaN if it failed."""

    calibration: Calibration
    se: np.ndarray
    df: float
    df_se: float | None  # None if ν was fixed.
    llf: float
    gaussian_llf: float  # NaN if ν was fixed.

    def result_fields(self) -> dict[str, Any]:
        """Return the fields of a `CalibrationResult` that only this fit has."""
        return {"df": self.df, "df_se": self.df_se, "llf": self.llf, "_gaussian_llf": self.gaussian_llf}


def check_t_variables(variables: Variables, factors: int | None) -> None:
    """Refuse data that the likelihood does not cover, or whose matrix has too many parameters."""
    size, rows = len(variables.columns), len(variables.weights.counts)
    if ordinal := [name for name, levels in zip(variables.labels, variables.levels, strict=True) if levels]:
        raise ValueError(
            f"A t copula takes only continuous columns, and these are ordinal: {reprs(ordinal)}. Its "
            "likelihood is a density at the ranks of a row, while an ordinal value is a whole interval of "
            "ranks. Drop those columns, or leave df out for the Gaussian copula."
        )
    if factors is None and rows <= size:
        raise ValueError(
            f"A full matrix for a t copula needs more rows than columns, but there are {rows} and {size}. "
            "Pass factors."
        )
    if (count := size * (size - 1) // 2 if factors is None else size * factors) > _MOST_PARAMETERS:
        raise ValueError(
            f"This t copula has {count:,} correlations or loadings, and the limit is {_MOST_PARAMETERS:,}. "
            f"Pass factors={max(1, min(3, _MOST_PARAMETERS // size))}, or fewer columns."
        )


def fit_t_copula(
    pairwise: CalibrationProblem,
    variables: Variables,
    df: float | Literal["fit"],
    search: Callable[[CalibrationProblem], Calibration],
) -> TCopulaFit:
    """Fit the copula. `search` maximises the objective of a problem.

    It warns of the failures that only this likelihood has. The caller warns of those of any calibration.
    """
    uniforms = _uniforms(variables)

    def fit_from(df: float, fits_df: bool) -> tuple[Calibration, TLikelihood]:
        sample = TCopulaSample(uniforms, variables.weights, fits_df)
        objective = _TObjective(pairwise.objective, sample, tau_of(df))
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):  # The search rejects such points.
            fit = search(pairwise._replace(objective=objective))
            return fit, objective.likelihood(fit.optimum.vectors)

    fit, likelihood = fit_from(FIRST_DF if df == "fit" else df, fits_df=df == "fit")
    fitted_df, gaussian_llf = df_of(likelihood.tau) if df == "fit" else df, np.nan
    fit = _with_boundary_status(fit, likelihood, variables)
    if df == "fit" and fit.status == Status.CONVERGED:
        gaussian_fit, gaussian = fit_from(np.inf, fits_df=False)
        gaussian_llf = float(gaussian.value) if gaussian_fit.status == Status.CONVERGED else np.nan
        if fitted_df > MOST_DF or likelihood.value < gaussian_llf:
            warn(
                "The Gaussian copula fits as well as any t copula: df runs to infinity, and has no standard "
                "error. The matrix is the Gaussian's. Leave df out.",
                BoundaryWarning,
            )
            fit, likelihood, fitted_df = gaussian_fit, gaussian, np.inf

    se, tau_se = _standard_errors(fit, likelihood)
    llf = float(likelihood.value) if fit.status == Status.CONVERGED else np.nan
    df_se = df_error(fitted_df, tau_se) if df == "fit" else None
    return TCopulaFit(fit, se, fitted_df, df_se, llf, gaussian_llf)


def _uniforms(variables: Variables) -> np.ndarray:
    """Return the mean ranks over n + 1, with shape (variables, rows), and warn if ties are heavy."""
    rankings = [Ranking(column, variables.weights) for column in variables.columns]
    by_name = zip(variables.labels, rankings, strict=True)
    if heavy := [name for name, ranking in by_name if ranking.has_heavy_ties()]:
        warn(
            f"Ties in {reprs(heavy)} may bias the matrix and df, since the t copula takes tied values as "
            "points. Drop such columns, or leave df out: the Gaussian copula takes ties as intervals.",
            DataWarning,
        )
    return np.array([ranking.by_row(ndtr(ranking.points)) for ranking in rankings])


def _with_boundary_status(fit: Calibration, likelihood: TLikelihood, variables: Variables) -> Calibration:
    """Warn, and change the status, if the likelihood rose all the way to a singular matrix or to ν = 0."""
    if fit.status == Status.BOUNDARY:  # A pair is the cause, and the caller names it.
        return fit
    eigenvalues, eigenvectors = np.linalg.eigh(fit.corr)
    if eigenvalues[0] < _LEAST_EIGENVALUE:
        parts = abs(eigenvectors[:, 0])
        involved = [variables.labels[i] for i in np.flatnonzero(parts > parts.max() / 10).tolist()]
        warn(
            f"The t copula's likelihood has no maximum: the matrix runs to singular in {reprs(involved)}. "
            "Too few rows have all of them, or in most rows some determine another. Drop one of them.",
            BoundaryWarning,
        )
    elif likelihood.sample.fits_df and df_of(likelihood.tau) < LEAST_DF:
        warn(
            "The t copula's likelihood has no maximum: df runs to 0, as it does if the columns are equally "
            "far from their medians in most rows. Leave df out, or look for a column that copies another.",
            BoundaryWarning,
        )
    else:
        return fit
    return fit._replace(status=Status.BOUNDARY)


def _standard_errors(fit: Calibration, likelihood: TLikelihood) -> tuple[np.ndarray, float]:
    """Return the errors of the correlations and of τ, with NaN wherever none holds."""
    size = len(fit.corr)
    if fit.status != Status.CONVERGED or heywood_cases(fit.loadings, range(size)):
        return np.where(np.eye(size), 0, np.nan), np.nan
    if fit.loadings is None:
        parameters = MatrixParameters.correlations(size)
    else:
        parameters = MatrixParameters.loadings(fit.loadings)
    covariance, count = rank_covariance(likelihood, parameters), len(parameters.variable)
    tau_se = np.sqrt(covariance[-1, -1]) if likelihood.sample.fits_df else np.nan
    if fit.loadings is not None:
        return errors_from_loadings(fit.loadings, covariance[:count, :count]), tau_se
    pairs = PairIndex([(parameters.variable, parameters.column)])
    return pairs.as_matrix(np.sqrt(np.diag(covariance)[:count])), tau_se


class _TObjective(MatrixObjective):
    """The mean log density of the rows of a `sample`, with the factors of a `pairwise` objective.

    The parameters are the vectors, and under them a row that starts with τ. The rest of that row is constant.
    It has a 1, since `gradient_norm` weighs each row by its length.
    """

    def __init__(self, pairwise: MatrixObjective, sample: TCopulaSample, first_tau: float) -> None:
        super().__init__(pairwise.families, pairwise.factors)
        self._sample, self._first_tau = sample, first_tau
        self._total_weight = sample.weights.totals.sum()
        self._latest: tuple[np.ndarray, TLikelihood] | None = None

    def __call__(self, params: np.ndarray) -> Iterate:
        """Return the value and gradient. `negative_hessian_product` needs nothing in the field `hessian`."""
        if not np.isfinite(params).all():
            return Iterate(params, np.nan, params, np.nan)
        likelihood = self.likelihood(params)
        gradient = self._pulled_back(params, likelihood.d_corr, likelihood.d_tau)
        if np.linalg.eigvalsh(likelihood.corr)[0] < _LEAST_EIGENVALUE:
            gradient = np.zeros_like(params)  # The fit has failed. This ends a search that would crawl on.
        return Iterate(params, likelihood.value / self._total_weight, gradient, 0.0)

    def likelihood(self, params: np.ndarray) -> TLikelihood:
        """Evaluate the likelihood. The search asks for each point twice, so the latest is kept."""
        if self._latest is None or self._latest[0] is not params:
            # An optimiser with weight decay would move even a τ whose gradient is 0.
            tau = params[-1, 0] if self._sample.fits_df else self._first_tau
            self._latest = params, TLikelihood(self._sample, self.matrices(params)[0], tau)
        return self._latest[1]

    def parameters(self, vectors: np.ndarray) -> np.ndarray:
        return np.vstack([vectors, np.pad([self._first_tau, 1], (0, vectors.shape[1] - 2))])

    def matrices(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        return super().matrices(params[:-1])

    def negative_hessian_product(self, point: Iterate) -> Callable[[np.ndarray], np.ndarray]:
        likelihood = self.likelihood(point.params)
        in_corr = np.stack([likelihood.d_corr / self._total_weight, np.zeros_like(likelihood.d_corr)])
        through_vectors = partial(chain_rule, point.params[:-1], in_corr)

        def times(step: np.ndarray) -> np.ndarray:
            # One part comes from the matrix's second derivatives in the vectors, one from the likelihood's.
            chain, tau_step = through_vectors(step[:-1], self.factors), step[-1, 0]
            d_corr = likelihood.d_corr_corr(chain.corr_change) + likelihood.d_tau_corr * tau_step
            d_tau = np.sum(likelihood.d_tau_corr * chain.corr_change) + likelihood.d_tau_tau * tau_step
            product = -self._pulled_back(point.params, d_corr, d_tau)
            product[:-1] += chain.negative_hessian_product
            return product

        return times

    def _pulled_back(self, params: np.ndarray, d_corr: np.ndarray, d_tau: float) -> np.ndarray:
        """Turn derivatives of the total in the matrix and in τ into a gradient of the mean in `params`."""
        vectors, gradient = params[:-1], np.zeros_like(params)
        in_corr = np.stack([d_corr, np.zeros_like(d_corr)])
        gradient[:-1], gradient[-1, 0] = chain_rule(vectors, in_corr, vectors, self.factors).gradient, d_tau
        return gradient / self._total_weight
