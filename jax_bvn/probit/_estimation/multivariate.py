"""The fit of three or more equations: from a `Sample` to estimates, a status, and the error of simulation.

1. Identical rows are merged.
2. A separate probit for each outcome gives the start, or reveals separation before anything is compiled.
3. Newton's method climbs the likelihood of `MultivariateModel`. Its Hessian is simulated with few points,
   which can slow the search but does not change where it ends.
4. At the maximum the Hessian is computed again, accurately, for the covariance.
5. A simulated likelihood is evaluated there again, on four times as many other shifts of the lattice. The
   change in the rows' values gives the error of the log-likelihood. The Newton step to the maximum of
   this better likelihood is how far simulation has moved the estimates.
6. The delta method takes the estimates to coefficients in the units of the data, and atanh(ρ).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jax_bvn._fitting.newton import Iterate, Maximum, Status, ascend, newton_step
from jax_bvn.probit._estimation.core import CovarianceSpec, ProbitFit, estimates_at
from jax_bvn.probit._estimation.diagnosis import diagnose
from jax_bvn.probit._estimation.independent import fit_independent, rough_correlations
from jax_bvn.probit._estimation.sample import Sample
from jax_bvn.probit._likelihood.model import Model
from jax_bvn.probit._likelihood.multivariate import MOST_EXACT, Correlations, MultivariateModel

# The search stops at a Newton step of about this many standard errors, and then takes that step.
_TOLERANCE = 3e-3
# The log-likelihood may fall by this in a step. It jumps by less where a row of four changes its method.
_JUMP = 1e-4
# The search stops when the least eigenvalue of the correlation matrix is below the first of these. If it has
# failed with one below the second, it was heading for a singular matrix.
_SINGULAR, _NEARLY_SINGULAR = 1e-4, 0.01
# The search keeps its Hessian until some parameter has moved by this.
_STALE = 0.03
# The Hessian's points for each row, and in all: at least so many in the search, and for the covariance.
_SEARCH_POINTS, _FINAL_POINTS = (31, 2**15), (127, 2**19)
_MOST_HESSIAN_POINTS = 4096

# The default points of GHK are the first of these that suits the frequency weights.
_GHK_POINTS = 64, 512, 4096
# One shift of 64 points serves for so many identical observations, whose errors add up and do not cancel.
_OBSERVATIONS_PER_SHIFT = 4
# However large the weights are, they add no more points to a pass over the data than this, or than it has.
_MOST_EXTRA_POINTS = 2**21
# The check at the maximum has this many times the shifts of the fit.
_CHECK_COPIES = 4


class Simulation(NamedTuple):
    """How much simulation has affected a fit."""

    points: int | None = None  # None if the likelihood is exact.
    llf_error: float = 0.0
    moves: np.ndarray | None = None  # The error of each estimate, if the fit converged.


def fit_many_equations(
    sample: Sample,
    model: Model,
    transform: np.ndarray,
    covariance_spec: CovarianceSpec,
    maxiter: int,
    points: int | None,
    seed: int,
    advance: Callable[..., None],
) -> tuple[ProbitFit, Simulation]:
    """Fit the whitened `model` of `sample`, whose coefficients `transform` takes to the units of the data."""
    rows, sets = sample.distinct_rows()
    model = model.take(rows)._replace(weights=np.bincount(sets, model.weights))
    covariance_spec, counts = covariance_spec.take(rows), np.bincount(sets, sample.counts)
    is_exact = len(model.equations) <= MOST_EXACT
    points, copies = (None, np.ones(len(rows), int)) if is_exact else _effort(counts, points)
    likelihood = MultivariateModel(model.equations, model.weights, points, copies, (seed, 0))
    simulation = Simulation(points, 0.0 if points is None else np.nan)

    maximum = fit_independent(model)
    if maximum.status == Status.CONVERGED:
        start = _start(likelihood, maximum.point.params, rough_correlations(model, maximum.point.params))
        maximum = _search(likelihood, start, maxiter, counts.sum(), advance)
    if maximum.status == Status.CONVERGED:
        maximum, simulation = _finish(likelihood, maximum)

    point, converged = maximum.point, maximum.status == Status.CONVERGED
    whitened, jacobian = _usual_parameters(likelihood, point.params)
    jacobian = transform @ jacobian
    estimates = estimates_at(likelihood, jacobian, point, covariance_spec, converged)
    estimates = estimates._replace(params=transform @ whitened)
    if not converged:
        failure = diagnose(sample.build()[0], model, jacobian, maximum, whitened)
        return ProbitFit(estimates, maximum, failure), simulation._replace(moves=None)
    moves = None if simulation.moves is None else jacobian @ simulation.moves
    return ProbitFit(estimates, maximum, None), simulation._replace(moves=moves)


def _effort(counts: np.ndarray, points: int | None) -> tuple[int, np.ndarray]:
    """Return the points of GHK, and how many shifts each row gets for the observations that it stands for."""

    def wanted_copies(points: int) -> np.ndarray:
        # The variance of a shift falls about as points^-1.5.
        return np.ceil(counts / (_OBSERVATIONS_PER_SHIFT * (points / _GHK_POINTS[0]) ** 1.5))

    if points is None:
        affordable = [n for n in _GHK_POINTS if n == _GHK_POINTS[0] or n * len(counts) <= _MOST_EXTRA_POINTS]
        points = next((n for n in affordable if wanted_copies(n).mean() <= 4), affordable[-1])
        extra = wanted_copies(points) - 1
    else:  # More points must mean a smaller error, so they do not replace any shifts.
        extra = _effort(counts, None)[1] - 1
    allowed = max(_MOST_EXTRA_POINTS / points, len(counts))
    return points, 1 + np.round(extra * allowed / max(extra.sum(), allowed)).astype(int)


def _start(likelihood: MultivariateModel, independent: np.ndarray, corr: np.ndarray) -> np.ndarray:
    """Return the parameters that have the coefficients of the `independent` fit and the matrix `corr`."""
    cholesky = np.linalg.cholesky(corr)
    scales = 1 / np.diagonal(cholesky)
    coefficients = [
        independent[block] * scale for block, scale in zip(likelihood.blocks(), scales, strict=True)
    ]
    return np.concatenate([*coefficients, (cholesky * scales[:, None])[np.tril_indices(len(corr), -1)]])


def _hessian_points(likelihood: MultivariateModel, least: tuple[int, int]) -> int:
    for_each_row, in_all = least
    return min(max(for_each_row, in_all // len(likelihood.weights)), _MOST_HESSIAN_POINTS)


def _search(
    likelihood: MultivariateModel, start: np.ndarray, maxiter: int, nobs: float, advance: Callable[..., None]
) -> Maximum:
    """Run Newton's method until it converges, or the correlation matrix is singular."""
    weights, tolerance = likelihood.weights / likelihood.weights.sum(), _TOLERANCE / np.sqrt(max(nobs, 100))
    hessian, hessian_at = np.empty(0), np.full_like(start, np.inf)

    def objective(params: np.ndarray) -> Iterate:
        nonlocal hessian, hessian_at
        values, gradient, in_indices = likelihood.evaluate(params)
        if abs(params - hessian_at).max() > _STALE:
            hessian = likelihood.hessian(params, in_indices, _hessian_points(likelihood, _SEARCH_POINTS))
            hessian_at = params
        advance(mean_loglik=values @ weights)
        return Iterate(params, values @ weights, gradient, hessian)

    def least_eigenvalue(point: Iterate) -> float:
        return np.linalg.eigvalsh(Correlations.of(point.params, len(likelihood.equations)).matrix)[0]

    def propose(point: Iterate) -> tuple[np.ndarray, np.bool_]:
        step, converged = newton_step(point, tolerance)
        return step, converged | (least_eigenvalue(point) < _SINGULAR)

    # `ascend` lets the value fall by 16 roundings of this.
    value_scale = min(_JUMP / nobs, tolerance**2 * 16) / (16 * np.finfo(float).eps)
    ascent = ascend(objective, start, propose, maxiter, value_scale=float(value_scale))
    point = ascent.point
    if least_eigenvalue(point) < (_SINGULAR if ascent.should_stop else _NEARLY_SINGULAR):
        status = Status.BOUNDARY
    elif ascent.should_stop:
        status, point = Status.CONVERGED, point._replace(params=point.params + ascent.direction)
    else:
        status = Status.FLAT if ascent.idle_steps else Status.NOT_CONVERGED
    return Maximum(point, status, ascent.steps)


def _finish(likelihood: MultivariateModel, maximum: Maximum) -> tuple[Maximum, Simulation]:
    """Give the maximum an accurate Hessian, and measure the error of simulation in the whitened parameters."""
    params, weights, is_exact = maximum.point.params, likelihood.weights, likelihood.points is None
    values, gradient, in_indices = likelihood.evaluate(params)
    check = likelihood._replace(copies=_CHECK_COPIES * likelihood.copies, stream=(likelihood.stream[0], 1))
    if is_exact:
        hessian = likelihood.hessian(params, in_indices, None)
    else:
        hessian = check.hessian(params, in_indices, _hessian_points(likelihood, _FINAL_POINTS))
    point = Iterate(params, values @ weights / weights.sum(), gradient, hessian)

    # On a ridge of maxima, the noise of the search's Hessian can pass for curvature.
    scale = abs(np.diagonal(hessian)) ** -0.5
    if not (point.is_finite() and np.linalg.eigvalsh(-hessian * np.outer(scale, scale))[0] > 1e-6):
        return Maximum(point, Status.FLAT, maximum.steps), Simulation(
            likelihood.points, 0 if is_exact else np.nan
        )
    if is_exact:  # One more step is free, and leaves only the error of the quadrature.
        return maximum._replace(
            point=point._replace(params=params - np.linalg.solve(hessian, gradient))
        ), Simulation()

    check_values, check_gradient, _ = check.evaluate(params)
    variances = (values - check_values) ** 2 / (1 + 1 / _CHECK_COPIES)
    # The rows' errors are independent. The log of an unbiased estimate is also too low, by half its variance.
    llf_error = np.hypot(np.sqrt(weights**2 @ variances), weights @ variances / 2)
    moves = np.linalg.solve(hessian, check_gradient)
    return maximum._replace(point=point), Simulation(likelihood.points, float(llf_error), moves)


def _usual_parameters(likelihood: MultivariateModel, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients of η and atanh of the correlations above the diagonal, with their Jacobian."""
    size, count = len(likelihood.equations), likelihood.blocks()[-1].stop
    correlations = Correlations.of(params, size)
    equation_of = np.repeat(np.arange(size), [equation.size for equation in likelihood.equations])
    coefficients = params[:count] / correlations.scales[equation_of]
    first, second = np.triu_indices(size, 1)
    rho, results = correlations.matrix[first, second], np.arange(len(params))

    # Each result is one gradient of the batch: a coefficient depends on its σ, and atanh(ρ) on its ρ.
    in_corr, in_log_scales = np.zeros((len(params), size, size)), np.zeros((len(params), size))
    in_corr[results[count:], first, second] = in_corr[results[count:], second, first] = 1 / (1 - rho**2)
    in_log_scales[results[:count], equation_of] = -coefficients
    in_coefficients = np.eye(len(params), count) / correlations.scales[equation_of]
    jacobian = np.hstack([in_coefficients, correlations.gradient_in_factor(in_corr, in_log_scales)])
    return np.concatenate([coefficients, np.arctanh(rho)]), jacobian
