"""The t copula's log-likelihood and its derivatives, in the matrix R and the degrees of freedom ν.

Let x be the t quantiles of the k values that a row has, K the inverse of their part of R (`missing.py`), and
q = xᵀ·K·x. With f the univariate t density of `_student/density.py`, the row's log density is

    log Γ((ν + k)/2) - log Γ(ν/2) - k/2·log(νπ) + log det K/2 - (ν + k)/2·log(1 + q/ν) - Σ log f(xⱼ).

Its gradient in R is (ω·a·aᵀ - K)/2, where a = K·x and ω = (ν + k)/(ν + q).

In place of ν the parameter is τ, with 1/ν = sinh²τ. The likelihood is even in τ, so the Gaussian copula at
τ = 0 is an interior point. Derivatives in R are closed forms. Those in τ are central differences, good to
about 1e-8: exact ones would take three times as long to compile. Only the quantiles are compiled, once for
data of any shape.

For a small ν a quantile can overflow. So with m the largest |xⱼ| of a row, the code uses x/√(1 + m²/ν) for x,
and likewise for m. That leaves the gradient as it is, and turns 1 + q/ν into (1 + m²/ν)·(1 + (q - m²)/ν),
whose first factor has the old m and is only ever held as a log.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from jax_bvn._data.weights import Weights
from jax_bvn._fitting.host import chunked_kernel
from jax_bvn._student.density import log_pdf
from jax_bvn._student.geometry import deviance, over_hypot
from jax_bvn._student.quantile import quantile
from jax_bvn.copula._t_copula.missing import RowPrecisions, batches_of_patterns

# A small sample can have one maximum at the Gaussian and another at heavy tails. So a search starts at heavy
# tails, and its result is compared with the Gaussian's.
FIRST_DF = 1
# Beyond these, an estimate of ν counts as 0 or as infinite.
LEAST_DF, MOST_DF = 1e-6, 1e6
# The step of the central differences in τ.
_TAU_STEP = 1e-4


def tau_of(df: float) -> float:
    return float(np.arcsinh(df**-0.5))


def df_of(tau: float) -> float:
    with np.errstate(divide="ignore", over="ignore"):
        return float(np.sinh(tau) ** -2)


def df_error(df: float, tau_error: float) -> float:
    """Return the standard error of ν by the delta method, with |dν/dτ| = 2ν·√(1 + ν)."""
    return float(tau_error * 2 * df * np.sqrt(1 + df))


def in_tau(values: Sequence[np.ndarray]) -> np.ndarray:
    """Return the first derivative from values below, at and above τ. If τ is fixed, its one value gives 0."""
    return (values[-1] - values[0]) / (2 * _TAU_STEP)


@partial(chunked_kernel, chunk=1000)
def _quantile_forms(u: Array, inverse_df: Array) -> tuple[Array, Array, Array]:
    """Describe the t quantile x of u in forms that cannot overflow.

    They are x/√(1 + x²/ν), the deviance ν·log(1 + x²/ν), and the log density of x.
    """
    inverse_df = inverse_df[None]
    x = quantile(u, inverse_df)
    return over_hypot(x.value, inverse_df)[0], deviance(x, inverse_df), log_pdf(x, inverse_df) - x.log_scale


def warm_up() -> None:
    """Compile the one kernel that the likelihood needs."""
    _quantile_forms(np.array([0.5]), 1.0)


class Quantiles(NamedTuple):
    """The three `_quantile_forms` of some uniforms at one ν. All are 0 where a value is missing."""

    inverse_df: float
    forms: np.ndarray  # The first axis has the forms.
    log_pdf_at_zero: float

    def take(self, places: np.ndarray) -> "Quantiles":
        return self._replace(forms=self.forms.take(places, axis=1))

    def scaled(self) -> tuple[np.ndarray, np.ndarray]:
        """Return x/√(1 + m²/ν) and the deviance of m, from forms with shape (3, variables, rows)."""
        over_hypots, deviances, _ = self.forms
        largest = deviances.max(axis=0)
        return over_hypots * np.exp(self.inverse_df / 2 * (deviances - largest)), largest


class RowTerms(NamedTuple):
    """What each row has at one ν and one R."""

    log_density: np.ndarray
    solved: np.ndarray  # a = K·x, with shape (variables, rows).
    omega: np.ndarray
    omega_decline: np.ndarray  # -∂ω/∂q


class TCopulaSample:
    """Uniforms of shape (variables, rows), with NaN where missing, and the weights of their rows.

    Attributes
    ----------
    values
        The distinct uniforms, in rising order. Columns of ranks share most of theirs, so each quantile is
        computed once.
    places : shape (variables, rows)
        The position of each uniform in `values`, or one past their end if it is missing.
    fits_df
        Whether τ is a parameter.
    """

    def __init__(self, uniforms: np.ndarray, weights: Weights, fits_df: bool) -> None:
        self.weights, self.fits_df = weights, fits_df
        is_missing = np.isnan(uniforms)
        self.values, places = np.unique(uniforms[~is_missing], return_inverse=True)
        self.places = np.full(uniforms.shape, len(self.values))
        self.places[~is_missing] = places
        self._observed_counts = len(uniforms) - is_missing.sum(axis=0)
        self._batches = batches_of_patterns(is_missing, weights.totals)

    def precisions(self, corr: np.ndarray) -> RowPrecisions:
        return RowPrecisions(corr, self._batches, self.weights.totals)

    def quantiles(self, tau: float, values: np.ndarray) -> list[Quantiles]:
        """Return the quantiles of `values`, and zeros after them: below, at and above τ, or at a fixed τ."""
        quantiles = []
        for step in (-_TAU_STEP, 0, _TAU_STEP) if self.fits_df else (0,):
            inverse_df = np.sinh(tau + step) ** 2
            forms = np.array(_quantile_forms(np.append(values, 0.5), inverse_df))
            log_pdf_at_zero, forms[:, -1] = forms[2, -1], 0
            quantiles.append(Quantiles(inverse_df, forms, log_pdf_at_zero))
        return quantiles

    def row_terms(self, quantiles: Quantiles, precisions: RowPrecisions) -> RowTerms:
        """Evaluate the density, from `quantiles` whose forms have shape (3, variables, rows)."""
        inverse_df, (_, _, log_pdfs), _ = quantiles
        x, largest_deviance = quantiles.scaled()
        solved, q = precisions.solve(x)
        rest = q - (x * x).max(axis=0)  # q - m², which is at least 0 since R has a unit diagonal.
        rest_deviance = np.log1p(inverse_df * rest) / inverse_df if inverse_df else rest

        power = 1 + self._observed_counts * inverse_df  # (ν + k)/ν
        log_joint = (
            _log_constants(quantiles, len(x))[self._observed_counts]
            - precisions.log_det / 2
            - power / 2 * (largest_deviance + rest_deviance)
        )
        shrinkage = 1 / (1 + inverse_df * rest)
        omega = power * shrinkage
        return RowTerms(log_joint - log_pdfs.sum(axis=0), solved, omega, inverse_df * omega * shrinkage)


def _log_constants(quantiles: Quantiles, size: int) -> np.ndarray:
    """Return log Γ((ν + k)/2) - log Γ(ν/2) - k/2·log(νπ) for k from 0 to `size`.

    By Γ(z + 1) = z·Γ(z), two more variables add log((1 + k/ν)/2π). Nothing cancels in that as ν grows.
    """
    constants = [0.0, quantiles.log_pdf_at_zero]
    for k in range(size - 1):
        constants.append(constants[k] + np.log1p(k * quantiles.inverse_df) - np.log(2 * np.pi))
    return np.array(constants)


class TLikelihood:
    """The weighted sum of the log densities of a `sample`, and its derivatives, at one `corr` and `tau`.

    A derivative in R is a symmetric matrix G, with which a symmetric change Δ adds the sum of G·Δ over all
    entries. So the derivative in one correlation is twice its entry. Those in a fixed τ are 0.

    Attributes
    ----------
    value, d_corr, d_tau, d_tau_corr, d_tau_tau
        The value, and its derivatives. The second derivative in R is `d_corr_corr`.
    """

    def __init__(self, sample: TCopulaSample, corr: np.ndarray, tau: float) -> None:
        self.sample, self.corr, self.tau, self.precisions = sample, corr, tau, sample.precisions(corr)
        self.quantiles = sample.quantiles(tau, sample.values)
        # These lists have an entry for each of the quantiles' values of τ.
        self.rows = [sample.row_terms(each.take(sample.places), self.precisions) for each in self.quantiles]
        weights, at_tau = sample.weights.totals, len(self.rows) // 2
        log_densities = [rows.log_density for rows in self.rows]
        outer_sums = [(rows.solved * (weights * rows.omega)) @ rows.solved.T for rows in self.rows]

        self._rows_at_tau = self.rows[at_tau]
        self.value = np.sum(weights * log_densities[at_tau])
        self.d_corr = (outer_sums[at_tau] - self.precisions.total()) / 2
        self.d_tau, self.d_tau_corr = np.sum(weights * in_tau(log_densities)), in_tau(outer_sums) / 2
        second_differences = log_densities[0] - 2 * log_densities[at_tau] + log_densities[-1]
        self.d_tau_tau = np.sum(weights * second_differences) / _TAU_STEP**2

    def d_corr_corr(self, change: np.ndarray) -> np.ndarray:
        """Return the change in `d_corr` under a symmetric `change` Δ in R.

        Δ changes K by -K·Δ·K, a by -K·Δ·a, and q by -aᵀ·Δ·a.
        """
        _, solved, omega, omega_decline = self._rows_at_tau
        weights, moved = self.sample.weights.totals, change @ solved
        omega_change = omega_decline * np.einsum("vr,vr->r", solved, moved)
        # The change in the sum of ω·a·aᵀ is this matrix plus its transpose.
        half = (
            solved * (weights * omega_change / 2) - self.precisions.times(moved) * (weights * omega)
        ) @ solved.T
        return (half + half.T + self.precisions.total_around(change)) / 2
