"""The search for the highest maximum of a whitened model's likelihood: where to start, and which run wins.

Every run is Newton's method, by `_fitting.newton.maximise`. The likelihood may have several local maxima:

    Model                   On the host                             Traced
    partial observability   16 starts                               the same 16 starts
    selection, recursive    a start at each peak of the `profile`   four more values of rho, and a retry
    any other               one start                               one start

The two drivers differ because their costs do. On the host, a pass over the data is what costs, and Python
can decide from the values which passes to skip. Traced, each place that evaluates the likelihood compiles
another copy of its kernel, so all runs share one loop over a fixed list of starts.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bvn._fitting.backend import ndtri, select
from jax_bvn._fitting.host import CHUNK
from jax_bvn._fitting.newton import Iterate, Maximum, Status, looks_separated, maximise
from jax_bvn._numerics.eager import namespace
from jax_bvn.probit._estimation.profile import starts_at_other_peaks
from jax_bvn.probit._likelihood.model import Equation, Model

# With partial observability, the data do not say which equation a failure came from. Each start gives the
# first equation a fraction of log P(y = 1), gives the second the rest, and sets atanh(rho).
_PARTIAL_STARTS = [(fraction, atanh_rho) for atanh_rho in (0.0, -0.7, 0.7) for fraction in (0.5, 0.15, 0.85)]
# So many more are random perturbations of the first.
_JITTERED_STARTS = 7

# On the host: the Newton step at which a run stops. First, for the run with rho = 0 that only finds a start.
_START_TOLERANCE = 0.05
# For the fit to a subset of a large sample.
_PILOT_TOLERANCE = 1e-3
# For the fit to all of a large sample. The last step is still taken, so this bounds the error of the Hessian,
# and its square bounds that of the estimates.
_LARGE_SAMPLE_TOLERANCE = 2e-6
# Mean log-likelihoods that differ by less than this are the same maximum, or the same ridge.
_TIE = 1e-11

# Traced: the further starts of a selection or recursive model, in atanh(rho).
_EXTRA_ATANH_RHOS = -4.5, -1.5, 1.5, 4.5
# Traced: if the best of those ends at the boundary, one more starts at this |atanh(rho)|, on the same side.
# The profile can be so flat at 4.5 that a run stops there, and misses a peak between the last two starts.
_RETRY_ATANH_RHO = 2.9
# Traced: the stages of one run.
_RHO_FIXED, _RHO_FREE, _FINISHED = range(3)


def starts(model: Model) -> Any:
    """Return starting parameters, with shape (starts, parameters). Only partial observability has several."""
    xp = namespace(model.weights)

    def start(power1: float, power2: float, atanh_rho: float) -> Any:
        first, second = model.equations
        blocks = _equation_start(first, model.weights, power1), _equation_start(second, model.weights, power2)
        return xp.concatenate([*blocks, xp.full(1, atanh_rho, model.weights.dtype)])

    if model.kind != "partial":
        return start(1, 1, 0)[None, :]
    regular = xp.stack([start(fraction, 1 - fraction, atanh_rho) for fraction, atanh_rho in _PARTIAL_STARTS])
    jitter = np.random.RandomState(0).normal(0, 0.4, (_JITTERED_STARTS, regular.shape[1]))
    return xp.concatenate([regular, regular[:1] + jitter.astype(regular.dtype)])


def _equation_start(equation: Equation, weights: Any, power: float) -> Any:
    """Return a start for one equation, from the model that has no regressors.

    The design is orthonormal under the weights, so a weighted least-squares fit to z is `design @ (w * z)`.
    """
    xp = namespace(weights)
    design, offset, outcome, cuts = equation
    weights = equation.normalised_weights(weights)
    if cuts:
        # The coefficients cancel the offset, and the cut points reproduce the proportions of the levels.
        cumulative = xp.stack([xp.where(outcome <= level, weights, 0).sum() for level in range(cuts)])
        return xp.concatenate([-design @ (weights * offset), ndtri(cumulative) + weights @ offset])
    # One step of Fisher scoring: regress on the link Φ⁻¹(p^power), linearised about the rate of success p.
    rate = weights @ outcome
    link = ndtri(rate**power)
    link_derivative = power * rate ** (power - 1) * math.sqrt(2 * math.pi) * xp.exp(link**2 / 2)
    return design @ (weights * (link + link_derivative * (outcome - rate) - offset))


def _merit(run: Maximum) -> Any:
    """Rank runs by their likelihood. One that converged wins a tie, up to rounding, with one that did not."""
    value = run.point.value
    xp = namespace(value)
    bonus = xp.where(run.status == Status.CONVERGED.value, 100 * np.finfo(value.dtype).eps * abs(value), 0)
    return xp.where(xp.isfinite(value), value + bonus, -xp.inf)


def no_progress(**figures: Any) -> None:
    """Stand in for the `advance` of a progress bar."""


def search_on_host(
    model: Model,
    maxiter: int,
    advance: Callable[..., None] = no_progress,
    *,
    zero_rho: bool = False,
    scan_profile: bool = False,
) -> Maximum:
    """Return the best run on a model of NumPy arrays, with rho fixed at 0 if `zero_rho`.

    With `scan_profile`, there is also a run from each other peak of the profile likelihood in rho.
    """

    def run_from(candidates: Any, rows: Model, tolerance: float | None, *, fix_rho: bool) -> list[Maximum]:
        """Run Newton's method from each candidate, and return the runs with the best first."""

        def objective(params: np.ndarray) -> Iterate:
            point = rows.fixed_rho_objective(params) if fix_rho else rows.objective(params)
            advance(mean_loglik=point.value)
            return point

        runs = [maximise(objective, start, maxiter, tolerance) for start in candidates]
        return sorted(runs, key=_merit, reverse=True)

    def run_from_scratch(rows: Model, tolerance: float | None) -> list[Maximum]:
        candidates = starts(rows)
        if zero_rho:
            return run_from(candidates[candidates[:, -1] == 0], rows, tolerance, fix_rho=True)
        if rows.kind != "partial":
            # With rho = 0 the model is two separate probits, which are concave. Free rho near their maximum.
            candidates = [run_from(candidates, rows, _START_TOLERANCE, fix_rho=True)[0].point.params]
        return run_from(candidates, rows, tolerance, fix_rho=False)

    # A large sample is first fitted on a sixteenth of its rows, which leaves about three passes over all.
    pilot = pilot_subset(model, CHUNK * max(1, len(model.weights) // (16 * CHUNK)))
    if pilot is not None and (pilot_maxima := _distinct_maxima(run_from_scratch(pilot, _PILOT_TOLERANCE))):
        best = run_from(pilot_maxima, model, _LARGE_SAMPLE_TOLERANCE, fix_rho=zero_rho)[0]
    else:
        best = run_from_scratch(model, None)[0]

    # A run can stall, flat, at an inflection of the profile. Under complete separation there is no maximum.
    has_stalled = best.status == Status.FLAT and not looks_separated(best.point)
    if scan_profile and (best.status in (Status.CONVERGED, Status.BOUNDARY) or has_stalled):
        subset = pilot_subset(model, CHUNK, fewest_chunks=2)
        others = run_from(
            starts_at_other_peaks(model, subset, best.point, advance), model, None, fix_rho=False
        )
        if others and others[0].point.value > best.point.value + _TIE:
            return others[0]
    return best


def pilot_subset(model: Model, count: int, fewest_chunks: int = 6) -> Model | None:
    """Return `count` random rows of a large model, the same on every call.

    Return None if the model has under `fewest_chunks` chunks of rows, or if the subset lacks a level of an
    outcome.
    """
    size = len(model.weights)
    if size < fewest_chunks * CHUNK:
        return None
    pilot = model.take(np.sort(np.random.default_rng(0).choice(size, count, replace=False, shuffle=False)))
    has_all_levels = all(np.isin(range(max(e.cuts, 1) + 1), e.outcome).all() for e in pilot.equations)
    return pilot if has_all_levels else None


def _distinct_maxima(runs: list[Maximum]) -> list[np.ndarray]:
    """Return the parameters at which the pilot's runs converged, without repeats."""
    maxima: list[np.ndarray] = []
    for point, status, _ in runs:
        is_new = not any(np.allclose(point.params, seen, atol=10 * _PILOT_TOLERANCE) for seen in maxima)
        if status == Status.CONVERGED and is_new:
            maxima.append(point.params)
    return maxima


def search_traced(model: Model, maxiter: int, try_other_rhos: Any, is_valid: Any) -> Maximum:
    """Return the best run on a model of JAX arrays. The two flags may be traced.

    The list of starts has a fixed length, and a start of NaN is skipped without a pass over the data. Its
    last two entries depend on the best run so far:

    - The retry, if that run ended at the boundary.
    - The polish, which restarts from the winner. `maximise` takes its last step without computing a new
      Hessian, and that small error would make the standard errors too rough a function of the data for
      finite differences of refits.
    """
    candidates = starts(model)
    if model.kind != "partial":
        extra = jnp.repeat(candidates, len(_EXTRA_ATANH_RHOS), axis=0).at[:, -1].set(_EXTRA_ATANH_RHOS)
        candidates = jnp.concatenate([candidates, jnp.where(try_other_rhos, extra, jnp.nan)])
    candidates = jnp.where(is_valid, candidates, jnp.nan)

    # Loop carries are made from the data, so that under `shard_map` they vary over the same mesh axes.
    zero, nans = jnp.zeros_like(candidates.sum(), "int32"), candidates[0] * jnp.nan
    eps = float(jnp.finfo(candidates.dtype).eps)

    def not_yet_run(start: Array) -> Maximum:
        point = Iterate(start, nans.sum(), nans, jnp.outer(nans, nans))
        return Maximum(point, zero + Status.INVALID.value, zero)

    def run_stage(stage: Array, run: Maximum) -> Maximum:
        objective = partial(model.fixed_rho_objective, is_fixed=stage == _RHO_FIXED)
        return maximise(objective, run.point.params, maxiter)

    def run_from(start: Array, fix_rho_first: Array) -> Maximum:
        first_stage = jnp.where(fix_rho_first, zero + _RHO_FIXED, _RHO_FREE)
        first_stage = jnp.where(jnp.isnan(start).any(), _FINISHED, first_stage)
        return lax.fori_loop(first_stage, zero + _FINISHED, run_stage, not_yet_run(start))

    def retry_start(best: Maximum) -> Array:
        params = best.point.params
        is_needed = try_other_rhos & (best.status == Status.BOUNDARY.value)
        return jnp.where(is_needed, params.at[-1].set(jnp.sign(params[-1]) * _RETRY_ATANH_RHO), nans)

    def polish_start(best: Maximum) -> Array:
        is_needed = (best.status == Status.CONVERGED.value) & (abs(best.point.gradient).max() > eps**0.8)
        return jnp.where(is_needed, best.point.params, nans)

    def try_start(number: Array, best: Maximum) -> Maximum:
        start = jnp.concatenate([candidates, retry_start(best)[None], polish_start(best)[None]])[number]
        is_polish = number == len(candidates) + 1
        # A start's coefficients do not suit a rho far from 0, so fit them first with rho fixed.
        run = run_from(start, (abs(start[-1]) > 1) & ~is_polish)
        run = run._replace(steps=run.steps + jnp.where(is_polish, best.steps, 0))
        is_better = (number == 0) | (_merit(run) > _merit(best))
        return select(jnp, jnp.where(is_polish, run.status == Status.CONVERGED.value, is_better), run, best)

    return lax.fori_loop(0, len(candidates) + 2, try_start, not_yet_run(nans))
