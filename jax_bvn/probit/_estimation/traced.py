"""The whole fit as one traced program, and its derivatives in the data."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._fitting.backend import only_if, select
from jax_bvn._fitting.newton import Iterate, Maximum, Status, maximise
from jax_bvn._fitting.traced import Arrays, follow_root, with_derivatives_of
from jax_bvn.probit._estimation.arrays import Layout, weights_of
from jax_bvn.probit._estimation.covariance import covariance, in_rho
from jax_bvn.probit._estimation.starts import merit, starts
from jax_bvn.probit._estimation.whitening import is_collinear, to_original, triangular_factor, whitened_design
from jax_bvn.probit._likelihood.model import Model

# Selection and recursive models can have several maxima in rho, so they also start from these atanh(rho).
_RIVAL_STARTS = -4.5, -1.5, 1.5, 4.5


def traced_fit(layout: Layout, cov_type: str, maxiter: int, given: Arrays) -> list[Array]:
    """Return the fields of an `ArrayResult`."""
    arrays = lax.stop_gradient(given)
    weights, (known, all_seen) = weights_of(arrays), layout.check_levels(arrays)
    model = layout.model(arrays, weights > 0)
    has_rivals = layout.kind == "selection" or _is_recursive(model)
    factors = [triangular_factor(model, which) for which in range(2)]
    valid = all_seen & ((weights == 0) | ((weights > 0) & known)).all()
    valid &= ~jnp.concatenate([is_collinear(factor) for factor in factors]).any()
    inverses = [jnp.linalg.inv(factor) for factor in factors]
    model = _whitened(model, inverses)

    candidates = starts(model)
    if layout.kind != "partial":
        rivals = jnp.repeat(candidates, len(_RIVAL_STARTS), axis=0).at[:, -1].set(_RIVAL_STARTS)
        candidates = jnp.concatenate([candidates, jnp.where(has_rivals, rivals, jnp.nan)])
    point, status, steps = _best_search(model, maxiter, jnp.where(valid, candidates, jnp.nan))

    converged = status == Status.CONVERGED.value
    estimates = _estimates(model, point, inverses, cov_type, converged)
    refit = partial(_refit, layout, cov_type)
    estimates = with_derivatives_of(refit, estimates, ~converged, given, (point.params, inverses))
    return [*estimates, converged, status, steps]


def _is_recursive(model: Model) -> Array:
    """Tell whether one outcome is a regressor of the other."""
    first, second = model.equations
    matches = [(a.design == b.outcome[None, :]).all(axis=1) for a, b in ((first, second), (second, first))]
    return jnp.concatenate(matches).any()


def _best_search(model: Model, maxiter: int, candidates: Array) -> Maximum:
    """Climb from each start, first with rho held if it is far from 0. NaN costs no pass over the data.

    A search takes its last step without a new Hessian, whose error would make the standard errors too rough
    a function of the data for differences of refits. So the winner is evaluated once more, by the same code.
    """
    zero, eps = jnp.zeros_like(candidates.sum(), "int32"), float(jnp.finfo(candidates.dtype).eps)
    nan = candidates[0] * jnp.nan

    def unstarted(start: Array) -> Maximum:
        return Maximum(Iterate(start, nan.sum(), nan, jnp.outer(nan, nan)), zero + Status.INVALID.value, zero)

    def climb(stage: Array, found: Maximum) -> Maximum:
        return maximise(partial(model.fixed_rho_objective, is_fixed=stage == 0), found.point.params, maxiter)

    def search(number: Array, best: Maximum) -> Maximum:
        is_last = number == len(candidates)
        is_rough = (best.status == Status.CONVERGED.value) & (abs(best.point.gradient).max() > eps**0.8)
        start = jnp.concatenate([candidates, jnp.where(is_rough, best.point.params, nan)[None]])[number]
        stage = jnp.where(jnp.isnan(start).any(), 2, jnp.where((abs(start[-1]) > 1) & ~is_last, zero, 1))
        found = lax.fori_loop(stage, zero + 2, climb, unstarted(start))
        found = found._replace(steps=found.steps + jnp.where(is_last, best.steps, 0))
        is_better = (number == 0) | (merit(found) > merit(best))
        return select(jnp, jnp.where(is_last, found.status == Status.CONVERGED.value, is_better), found, best)

    return lax.fori_loop(0, len(candidates) + 1, search, unstarted(nan))


def _whitened(model: Model, inverses: list[Array]) -> Model:
    pairs = zip(model.equations, inverses, strict=True)
    return model._replace(equations=tuple(e._replace(design=whitened_design(e, i)) for e, i in pairs))


def _estimates(
    model: Model, point: Iterate, inverses: list[Array], cov_type: str, converged: Any
) -> list[Array]:
    """Return the fields up to `llf`, in the units of the data."""
    transform = to_original(model, inverses)
    cov = in_rho(transform @ covariance(model, point, cov_type) @ transform.T, point.params[-1])
    cov = jnp.where(converged, cov, jnp.nan)
    params, errors = transform @ point.params, jnp.sqrt(jnp.diagonal(cov))
    llf = point.value * model.weights.sum()
    return [params[:-1], jnp.tanh(params[-1]), errors[:-1], errors[-1], cov, llf]


def _refit(layout: Layout, cov_type: str, arrays: Arrays, found: tuple[Array, list[Array]]) -> list[Array]:
    """Return `_estimates` as a differentiable function of the data. Any whitening serves, so it is held."""
    (params, inverses), (kept, _), weights = found, layout.check_levels(arrays), weights_of(arrays)

    def without_wild_rows(kept: Array) -> Array:
        """Keep a row of weight 0 for its influence, unless 0 times its terms might not be 0."""
        probe = _whitened(layout.model(lax.stop_gradient(arrays), kept), inverses)
        parts = probe.scores(params), *(equation.design for equation in probe.equations)
        largest = float(jnp.finfo(params.dtype).max) ** 0.25
        return kept & ((weights > 0) | (abs(jnp.concatenate(parts)) < largest).all(axis=0))

    def score_and_hessian(params: Array, data: tuple[Arrays, Array, list[Array]]) -> tuple[Array, Array]:
        arrays, kept, inverses = data
        return _whitened(layout.model(arrays, kept), inverses).sums(params)[1:]

    if "weights" in arrays:
        kept = only_if(jnp, (weights == 0).any(), without_wild_rows, kept | (weights > 0))
    params = follow_root(score_and_hessian, _newton_step, params, (arrays, kept, inverses))
    model = _whitened(layout.model(arrays, kept), inverses)
    return _estimates(model, model.objective(params), inverses, cov_type, True)


def _newton_step(hessian: Array, score: Array) -> Array:
    return jnp.linalg.inv(-hessian) @ score
