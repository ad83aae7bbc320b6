"""The fit of three or more equations: from a `Sample` to estimates, a status, and the error of simulation.

1. Identical rows are merged.
2. A separate probit for each outcome gives the start, or reveals separation before anything is compiled.
3. Newton's method climbs the likelihood of `MultivariateModel`, with a rough Hessian that is simulated from
   few points. That can slow the search, but does not change where it ends.
4. It goes on with an accurate Hessian, which gives the covariance. Usually it has converged already.
5. A simulated likelihood is evaluated again at its maximum, on four times as many other shifts of the
   lattice. The change in the rows' values gives the error of the log-likelihood. The Newton step to the
   maximum of this better likelihood is how far simulation has moved the estimates.
6. The delta method takes the estimates to coefficients in the units of the data, and atanh(ρ).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from jax_bvn._fitting.newton import Iterate, Maximum, Status, ascend, newton_step
from jax_bvn.probit._estimation.core import CovarianceSpec, ProbitFit, estimates_at
from jax_bvn.probit._estimation.diagnosis import diagnose
from jax_bvn.probit._estimation.independent import fit_independent, rough_correlations
from jax_bvn.probit._estimation.sample import Sample
from jax_bvn.probit._likelihood.model import Model
from jax_bvn.probit._likelihood.multivariate import MOST_EXACT, Correlations, MultivariateModel

# A search has converged when its Newton step is under so many standard errors. The step must also be short in
# every parameter, since on a plateau the standard errors are unbounded.
_TOLERANCE, _LONGEST_LAST_STEP = 3e-3, 1e-3
# The search stops when the least eigenvalue of the correlation matrix is below the first of these. If it has
# failed with one below the second, it was heading for a singular matrix.
_SINGULAR, _NEARLY_SINGULAR = 1e-4, 0.01
# The most steps with the rough Hessian. Only a singular matrix or a very flat direction needs more.
_ROUGH_STEPS = 25
# The rough Hessian is kept until some parameter has moved by this.
_STALE = 0.03
# A simulated Hessian has at least so many points for each row, and in all.
_ROUGH_POINTS, _ACCURATE_POINTS = (31, 2**15), (61, 2**19)
_MOST_HESSIAN_POINTS = 4096
# Scaled to a unit diagonal, its eigenvalues above this are clear of its noise.
_SAFE_EIGENVALUE = 0.02

# The default points of GHK are the first of these at which a row needs at most 8 shifts on average.
_GHK_POINTS = 64, 512, 4096
# However large the weights are, they add no more points to a pass over the data than this, or than it has.
_MOST_EXTRA_POINTS = 2**21
# The shifts of one row are in memory together, so they have a limit too.
_MOST_COPIES = 1024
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

    maximum = fit_independent(model)
    if maximum.status == Status.CONVERGED:
        start = _start(likelihood, maximum.point.params, rough_correlations(model, maximum.point.params))
        maximum = _search(likelihood, counts.sum(), advance, start, maxiter)

    point, converged = maximum.point, maximum.status == Status.CONVERGED
    whitened, jacobian = _usual_parameters(likelihood, point.params)
    jacobian = transform @ jacobian
    estimates = estimates_at(likelihood, jacobian, point, covariance_spec, converged)
    estimates = estimates._replace(params=transform @ whitened)
    failure = None if converged else diagnose(sample.build()[0], model, jacobian, maximum, whitened)
    simulation = Simulation() if is_exact else Simulation(points, np.nan)
    if converged and not is_exact:
        llf_error, moves = _simulation_errors(likelihood, point)
        simulation = Simulation(points, llf_error, jacobian @ moves)
    return ProbitFit(estimates, maximum, failure), simulation


def _effort(counts: np.ndarray, points: int | None) -> tuple[int, np.ndarray]:
    """Return the points of GHK, and how many shifts each row gets for the observations that it stands for."""

    def wanted_copies(points: int) -> np.ndarray:
        # Match the error of 64 points for each observation. A shift's variance falls about as points^-1.5.
        per_shift = (points / _GHK_POINTS[0]) ** 1.5
        return np.minimum(np.ceil(counts / per_shift), _MOST_COPIES)

    affordable = [n for n in _GHK_POINTS if n == _GHK_POINTS[0] or n * len(counts) <= _MOST_EXTRA_POINTS]
    default = next((n for n in affordable if wanted_copies(n).mean() <= 8), affordable[-1])
    # The shifts are always those for the default, so that more points mean a smaller error.
    extra, allowed = wanted_copies(default) - 1, max(_MOST_EXTRA_POINTS / default, len(counts))
    return points or default, 1 + np.round(extra * allowed / max(extra.sum(), allowed)).astype(int)


def _start(likelihood: MultivariateModel, independent: np.ndarray, corr: np.ndarray) -> np.ndarray:
    """Return the parameters that have the coefficients of the `independent` fit and the matrix `corr`."""
    cholesky = np.linalg.cholesky(corr)
    scales = 1 / np.diagonal(cholesky)
    coefficients = [
        independent[block] * scale for block, scale in zip(likelihood.blocks(), scales, strict=True)
    ]
    return np.concatenate([*coefficients, (cholesky * scales[:, None])[np.tril_indices(len(corr), -1)]])


def _search(
    likelihood: MultivariateModel, nobs: float, advance: Callable[..., None], start: np.ndarray, maxiter: int
) -> Maximum:
    """Climb with the rough Hessian, and then with the accurate one."""
    climb = partial(_climb, likelihood, nobs, advance)
    rough = climb(start, min(maxiter, _ROUGH_STEPS), is_accurate=False)
    if rough.status == Status.BOUNDARY:
        return rough
    point, status, steps = climb(rough.point.params, maxiter - rough.steps, is_accurate=True)

    # On a ridge of maxima a simulated likelihood is all noise. The search wanders, or finds a false peak.
    scale = abs(np.diagonal(point.hessian)) ** -0.5
    eigenvalues, eigenvectors = np.linalg.eigh(-point.hessian * np.outer(scale, scale))
    if likelihood.points and eigenvalues[0] < _SAFE_EIGENVALUE:
        has_wandered = status == Status.NOT_CONVERGED and steps > 0
        flattest = scale * eigenvectors[:, 0]
        if has_wandered or (status == Status.CONVERGED and not _is_confirmed(likelihood, point, flattest)):
            status = Status.FLAT
    return Maximum(point, status, rough.steps + steps)


def _climb(
    likelihood: MultivariateModel,
    nobs: float,
    advance: Callable[..., None],
    start: np.ndarray,
    maxiter: int,
    *,
    is_accurate: bool,
) -> Maximum:
    """Run Newton's method until it converges, or the correlation matrix is singular."""
    weights = likelihood.weights / likelihood.weights.sum()
    hessian, hessian_at = np.empty(0), np.full_like(start, np.inf)
    for_each_row, in_all = _ACCURATE_POINTS if is_accurate else _ROUGH_POINTS
    hessian_points: int | None = min(max(for_each_row, in_all // len(weights)), _MOST_HESSIAN_POINTS)
    stale = _LONGEST_LAST_STEP if is_accurate else _STALE
    if is_accurate and likelihood.points is None:  # Differences, at every point, so that a ridge shows.
        hessian_points, stale = None, 0

    def objective(params: np.ndarray) -> Iterate:
        nonlocal hessian, hessian_at
        values, gradient, in_indices = likelihood.evaluate(params)
        if abs(params - hessian_at).max() > stale:
            hessian, hessian_at = likelihood.hessian(params, in_indices, hessian_points), params
        advance(mean_loglik=values @ weights)
        return Iterate(params, values @ weights, gradient, hessian)

    def least_eigenvalue(params: np.ndarray) -> float:
        return np.linalg.eigvalsh(Correlations.of(params, len(likelihood.equations)).matrix)[0]

    def propose(point: Iterate) -> tuple[np.ndarray, np.bool_]:
        step, is_short = newton_step(point, _LONGEST_LAST_STEP)
        # nobs·gradient·step is the square of the step's length in standard errors.
        converged = is_short & (nobs * point.gradient @ step < _TOLERANCE**2)
        return step, converged | (least_eigenvalue(point.params) < _SINGULAR)

    # With this scale, `ascend` counts a step under the tolerance as idle. It also lets the log-likelihood
    # fall by 16 times the tolerance squared, which covers its jumps where a row of four changes its method.
    value_scale = float(_TOLERANCE**2 / nobs / np.finfo(float).eps)
    # Two simulators differ on the Hessian in a flat direction, where the steps shrink only linearly.
    most_idle_steps = 30 if is_accurate and likelihood.points else 3
    ascent = ascend(objective, start, propose, maxiter, most_idle_steps, value_scale)
    point, step = ascent.point, ascent.direction
    if least_eigenvalue(point.params) < (_SINGULAR if ascent.should_stop else _NEARLY_SINGULAR):
        status = Status.BOUNDARY
    elif ascent.should_stop:  # As in `maximise`, the last step is too short to need checking.
        status = Status.CONVERGED
        point = point._replace(params=point.params + step, value=point.value + point.gradient @ step / 2)
    elif not ascent.idle_steps:
        status = Status.NOT_CONVERGED
    else:
        # With an empty cell the likelihood can level off far from the boundary. Only correlations still move.
        moves = abs(_usual_parameters(likelihood, point.params)[1] @ step)
        in_coefficients, in_correlations = map(np.max, np.split(moves, [likelihood.blocks()[-1].stop]))
        status = Status.BOUNDARY if in_correlations > 10 * in_coefficients else Status.FLAT
    return Maximum(point, status, ascent.steps)


def _is_confirmed(likelihood: MultivariateModel, point: Iterate, direction: np.ndarray) -> bool:
    """Tell whether a difference of the gradient, on other shifts, agrees with the Hessian in a direction."""
    move, check = 1e-4 * direction, _resimulated(likelihood)
    change = check.evaluate(point.params + move)[1] - check.evaluate(point.params - move)[1]
    return 2 / 3 < (change @ move / 2) / (move @ point.hessian @ move) < 3 / 2


def _resimulated(likelihood: MultivariateModel) -> MultivariateModel:
    return likelihood._replace(copies=_CHECK_COPIES * likelihood.copies, stream=(likelihood.stream[0], 1))


def _simulation_errors(likelihood: MultivariateModel, point: Iterate) -> tuple[float, np.ndarray]:
    """Return the root mean square error of the log-likelihood at its maximum, and each parameter's error."""
    check_values, check_gradient, _ = _resimulated(likelihood).evaluate(point.params)
    variances = (likelihood.evaluate(point.params)[0] - check_values) ** 2 / (1 + 1 / _CHECK_COPIES)
    # The rows' errors are independent. The log of an unbiased estimate is also too low, by half its variance.
    llf_error = np.hypot(np.sqrt(likelihood.weights**2 @ variances), likelihood.weights @ variances / 2)
    return float(llf_error), np.linalg.solve(point.hessian, check_gradient)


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
