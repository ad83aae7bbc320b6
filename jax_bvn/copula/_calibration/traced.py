"""The whole calibration as one traced program, and its derivatives in the data."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bvn._fitting.newton import Iterate, Status
from jax_bvn._fitting.solvers import solve_symmetric
from jax_bvn._fitting.traced import Arrays, follow_root, with_derivatives_of
from jax_bvn._numerics.rules import undefined_derivatives
from jax_bvn.copula._calibration.columns import Columns
from jax_bvn.copula._calibration.objective import Objective, stiffness
from jax_bvn.copula._calibration.search import best_climb, climb, failed_pairs, stand_in
from jax_bvn.copula._calibration.t_targets import TTargets
from jax_bvn.copula._calibration.targets import Targets
from jax_bvn.copula._pairwise.solver import solve

# The two triangles of the targets may differ by this share, as when a finite difference moves one entry.
_ASYMMETRY = 1e-3


class Layout(NamedTuple):
    """The number of levels of each column, or None for targets; and the number of factors."""

    levels: tuple[int, ...] | None
    factors: int | None

    def read(self, arrays: Arrays) -> tuple[Columns | Targets, Objective]:
        source: Columns | Targets
        if self.levels is None:
            matrix = (arrays["targets"] + arrays["targets"].T) / 2
            source = TTargets(matrix, arrays["df"]) if "df" in arrays else Targets(matrix)
        else:
            weights = arrays.get("weights", jnp.ones_like(arrays["data"][:, 0]))
            source = Columns(arrays["data"].T, self.levels, weights)
        return source, Objective(source.parts(), self.factors)


def traced_calibration(layout: Layout, maxiter: int, given: Arrays) -> list[Any]:
    """Return the fields of an `ArrayResult`."""
    arrays = lax.stop_gradient(given)
    source, objective = layout.read(arrays)
    if isinstance(source, Targets):
        pairwise, trial, matrix = objective.as_matrix([source.implied()], 1), objective, arrays["targets"]
        valid = jnp.isclose(matrix, matrix.T, rtol=_ASYMMETRY, atol=0, equal_nan=True).all()
        valid &= ~jnp.concatenate([own.ravel() for own in source.faults(pairwise)]).any()
        if "df" in arrays:
            valid &= arrays["df"] > 0
    else:
        pairwise = objective.as_matrix([jnp.tanh(solve(part).atanh_rho) for part in objective.parts], 1)
        trial, valid = stand_in(objective, pairwise), source.valid

    tol: Any = max(1e-13, 4 * float(jnp.finfo(pairwise.dtype).eps))
    if layout.factors is None:  # On the way to a boundary, more digits would only keep a whole batch waiting.
        tol = jnp.where(failed_pairs(pairwise, pairwise, None)[1].any(), 1e-6, tol)
    found = best_climb(
        lambda start: climb(objective, jnp.where(valid, start, jnp.nan), maxiter, tol), pairwise, trial
    )
    estimates = [*objective.matrices(found.vectors), source.thresholds, found.loss]
    unknown, at_boundary = (own.any() for own in failed_pairs(pairwise, estimates[0], layout.factors))
    # A target may be left open, or lie on its bound, and still be met.
    has_data = layout.levels is not None
    conditions = {
        Status.INVALID: ~valid,
        Status.BOUNDARY: at_boundary & has_data,
        Status.FLAT: unknown & has_data,
        Status.CONVERGED: (found.gradient < tol) | found.exhausted,
    }
    status = jnp.select([*conditions.values()], [*map(np.int32, conditions)], np.int32(Status.NOT_CONVERGED))
    converged = status == Status.CONVERGED.value
    estimates = jax.tree.map(lambda own: jnp.where(status == Status.INVALID.value, jnp.nan, own), estimates)
    corr, loadings, cuts, loss = with_derivatives_of(
        partial(_refit, layout), estimates, ~converged | at_boundary, given, found.vectors
    )
    if has_data:  # Under `shard_map`, JAX 0.10 cannot take an empty array through a derivative rule.
        cuts = tuple(corr[0, :0] if own is None else own for own in cuts)
    return [corr, loadings, cuts, loss, converged, status, found.steps]


def _refit(layout: Layout, arrays: Arrays, vectors: Array) -> list[Any]:
    """Return the fields up to `loss` as a differentiable function of the data."""

    def slopes(vectors: Array, arrays: Arrays) -> tuple[Array, Iterate]:
        point = layout.read(arrays)[1](vectors)
        return point.gradient, point

    def newton(point: Iterate, change: Array) -> Array:
        return solve_symmetric(stiffness(point, layout.factors), change)

    vectors = follow_root(slopes, newton, vectors, arrays)
    source, objective = layout.read(arrays)
    point = objective(vectors)
    corr, loadings = objective.matrices(vectors)

    # Where many fits are equally good, they share only the correlations that have terms of their own. The
    # Hessian is then singular, and a step against a slope in no special direction is huge or not found.
    push = np.random.RandomState(0).normal(size=vectors.shape).astype(vectors.dtype)
    step = newton(lax.stop_gradient(point), push + jnp.zeros_like(vectors))
    is_open = ~(abs(step).max() < float(jnp.finfo(step.dtype).eps) ** -0.6)
    is_unobserved = (objective.counts() == 0) & ~np.eye(len(corr), dtype=bool)
    spoil = partial(undefined_derivatives, arguments=arrays, elementwise=False)
    loadings = None if loadings is None else spoil(is_open, loadings)
    return [spoil(is_open & is_unobserved, corr), loadings, source.thresholds, objective.loss(point)]
