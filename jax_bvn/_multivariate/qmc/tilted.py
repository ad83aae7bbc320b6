"""The default sampler: Genz's recursion with Botev's (2017) minimax tilt, for all rows of a batch.

For each box, `_chunk_kernel` does this:

1. `_TiltedPlan.of` takes out a common factor Z₀ if a one-factor model fits the correlations; Z₀ is an extra
   variable without limits. It orders the others, least likely first, and finds the tilt that minimises the
   largest importance weight. The mass depends on none of these choices, so they are not differentiated.
2. `_TiltedPlan.separated` rewrites the box in independent variables, differentiably.
3. `_estimate` averages the weights over the lattice.

A row that is too steep, not positive definite, or too close to 1 gets the result 0, and a `Route` that sends
it to `hard_rows`.

The gradient is the exact one of the estimate. `_estimate_jvp` has it in the separated box from
`genz.adjoint`, JAX takes it back through step 2, and the JVP of `sample_all_rows` multiplies it by the
tangents.

From `_separated` on, every function is for one box. Vectors have the variables on their first axis, and
the points of one block of the lattice on their second. `Separated`, the tilt and the draws have d + 1
variables, with Z₀ first, and the rest have d. Z₀ is used only under the lattice's tent map, so by default
from d = 7; otherwise its loadings are 0. `scale`, its peak and its `proposal` concern Student's t
(`t_scale`), and do nothing for the normal.
"""

import math
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from jax_bvn._multivariate import chunks
from jax_bvn._multivariate.box import Box, Gradient, break_ties, directional_derivative, nonzero_tangents
from jax_bvn._multivariate.qmc import genz, t_scale
from jax_bvn._multivariate.qmc.genz import Separated
from jax_bvn._multivariate.qmc.lattice import Lattice
from jax_bvn._multivariate.qmc.saddle import saddle
from jax_bvn._multivariate.qmc.t_scale import Scale, ScaleProposal
from jax_bvn._multivariate.qmc.truncated_normal import draw, moments
from jax_bvn._numerics.arrays import select
from jax_bvn._numerics.elementary import inverse_sqrt
from jax_bvn._numerics.linalg import cholesky_of, least_variance, matmul, slack
from jax_bvn._numerics.logsumexp import BlockTerms, log1mexp, scaled_sums
from jax_bvn._numerics.rows import Kernel, map_rows, row_type
from jax_bvn._numerics.rules import custom_jvp
from jax_bvn._univariate.normal import huge

# The most steps for the saddle point, and the number of steps for the common factor's loadings.
_NEWTON_STEPS, _FACTOR_STEPS = 32, 12
_Limits = tuple[Array | None, Array, Array]  # The lower limits, the upper limits and the widths.


class TiltedSettings(NamedTuple):
    """The static arguments of this sampler."""

    points: int
    is_outside: bool  # Whether to return log(1 - P).
    most_mass: float  # A row with more mass goes to `hard_rows`, which sums its exits.
    steepest: float  # A steeper row goes to `hard_rows`.
    steepest_for_hessian: float  # Under the tent map, a steeper row gets its Hessian from `hard_rows`.


class Route(NamedTuple):
    """What each row needs from `hard_rows`. All fields have the shape of the batch."""

    is_hard: Array  # Its value, and all its derivatives.
    needs_hessian: Array  # Its second derivatives. This holds for every hard row, and for some others.
    is_close: Array  # Its mass is known to be close to 1, so `hard_rows` can start with the exits.


class Sampled(NamedTuple):
    logs: Array  # (..., shifts): the logs of the masses, or 0 for a hard row.
    route: Route
    scale: Scale  # So that `hard_rows` need not search for the t's peak again.


@partial(custom_jvp, nondiff_argnums=(0,))
def sample_all_rows(settings: TiltedSettings, box: Box, shifts: Array) -> Sampled:
    """Estimate the log of each mass once for each row of `shifts`. All get the derivatives of the first."""
    return _map_over_rows(settings, (), box, shifts)[0]


@partial(sample_all_rows.defjvp, symbolic_zeros=True)
def _sample_all_rows_jvp(settings: TiltedSettings, primals: Any, tangents: Any) -> tuple[Sampled, Sampled]:
    (box, shifts), wrt = primals, nonzero_tangents(tangents[0])
    sampled, gradient = _map_over_rows(settings, tuple(wrt), box, shifts)
    sampled = sampled._replace(scale=lax.stop_gradient(sampled.scale))
    # Where `hard_rows` supplies the Hessian, this gradient must add nothing to it.
    gradient = _stop_gradient_where(sampled.route.needs_hessian, gradient)
    log_tangent = directional_derivative(box, gradient, wrt)[..., None] + jnp.zeros_like(sampled.logs)
    zeros = jax.tree.map(partial(zero_from_primal, symbolic_zeros=True), sampled)
    return sampled, zeros._replace(logs=log_tangent)


@jax.jit
def _stop_gradient_where(where: Array, gradient: Gradient) -> Gradient:
    """Return `gradient`, but with derivative 0 in the rows `where` asked."""
    return {
        name: jnp.where(jnp.expand_dims(where, range(where.ndim, part.ndim)), lax.stop_gradient(part), part)
        for name, part in gradient.items()
    }


def _map_over_rows(
    settings: TiltedSettings, wrt: tuple[str, ...], box: Box, shifts: Array
) -> tuple[Sampled, Gradient]:
    """Return the estimates of a batch, and the gradients of the first in the fields `wrt`."""
    types = Sampled(
        row_type(box.upper, len(shifts)), Route._make([row_type(bool)] * 3), t_scale.row_types(box)
    )
    kernel = Kernel(_chunk_kernel, (settings, wrt), chunks.TILTED)
    return map_rows(kernel, box.rank, (box,), (types, box.row_types(wrt)), shared=(shifts,))


def _chunk_kernel(
    settings: TiltedSettings, wrt: tuple[str, ...], box: Box, shifts: Array
) -> tuple[Sampled, Gradient]:
    """The kernel for `map_rows`. The box has one batch axis, and `shifts` is (shifts, lattice axes)."""
    lattice = Lattice.of(shifts.shape[-1], settings.points)

    def sample_row(box: Box) -> tuple[Sampled, Gradient]:
        scale = t_scale.find_scale(lax.stop_gradient(box))
        plan = _TiltedPlan.of(lax.stop_gradient(box), scale, lattice, settings)

        def first_log(fields: Gradient) -> tuple[Array, tuple[Array, Array]]:
            # A row that goes to `hard_rows` must not bring NaN into the derivatives that it gets there.
            moved_box = box._replace(**select(plan.is_suitable, fields, lax.stop_gradient(fields)))
            estimate = partial(
                _estimate, lattice, plan.separated(moved_box, scale), scale.proposal(moved_box)
            )
            if len(shifts) == 1:
                logs = estimate(plan.tilt, shifts[0])[None]
            else:
                logs = lax.map(partial(estimate, plan.tilt), shifts)
            # The first shift decides. A row that goes to `hard_rows` gets 0, and so the gradient 0.
            is_close = plan.is_suitable & (logs[0] > math.log(settings.most_mass))
            logs = jnp.where(plan.is_suitable & ~is_close, log1mexp(logs) if settings.is_outside else logs, 0)
            return logs[0], (logs, is_close)

        gradient, (logs, is_close) = jax.grad(first_log, has_aux=True)(box.fields(wrt))
        is_hard = ~plan.is_suitable | is_close
        return Sampled(logs, Route(is_hard, is_hard | plan.has_noisy_hessian, is_close), scale), gradient

    return jax.vmap(sample_row)(box)


# The set-up: a common factor, the order, the Cholesky factor and the tilt.


def _separated(limits: _Limits, order: Array, cholesky: Array, loadings: Array) -> Separated:
    """Return the box in d + 1 independent variables. The first is the common factor, which has no limits."""
    infinite, scales = huge(cholesky), 1 / jnp.diagonal(cholesky)

    def reordered(part: Array | None, value_for_z0: float) -> Array | None:
        return None if part is None else jnp.pad(part[order] * scales, (1, 0), constant_values=value_for_z0)

    coefficients = jnp.tril(jnp.column_stack([loadings[order], cholesky]) * scales[:, None])
    limits_with_factor = map(reordered, limits, (-infinite, infinite, 2 * infinite))
    return Separated._make([*limits_with_factor, jnp.pad(coefficients, [(1, 0), (0, 0)])])


class _TiltedPlan(NamedTuple):
    """How to sample a box. The integral does not depend on it."""

    loadings: Array  # On the common factor.
    order: Array
    cholesky: Array  # The Cholesky factor, in that order, of what the common factor leaves.
    tilt: Array
    is_suitable: Array  # Whether the matrix is positive definite and the box is not too steep.
    has_noisy_hessian: Array  # Whether it is too steep for second derivatives on this lattice.

    @classmethod
    def of(cls, box: Box, scale: Scale, lattice: Lattice, settings: TiltedSettings) -> "_TiltedPlan":
        # The smooth map leaves little error for a common factor to remove.
        loadings = jnp.zeros_like(box.upper) if lattice.is_smooth else _common_factor(box.cov)
        limits = scale.as_normal(_limits_at_peak(box, scale))
        order, cholesky, is_definite = _ordered_cholesky(limits, box.cov - jnp.outer(loadings, loadings))
        tilt, common_steepness, other_steepness = _minimax_tilt(_separated(limits, order, cholesky, loadings))
        # The common factor has a coordinate of the lattice to itself, which resolves a far steeper integrand.
        # That is no help to the derivatives in single correlations, which leave the factor model.
        is_suitable = is_definite & (
            jnp.maximum(0.1 * common_steepness, other_steepness) <= settings.steepest
        )
        is_noisy = (jnp.maximum(common_steepness, other_steepness) > settings.steepest_for_hessian) & (
            not lattice.is_smooth
        )
        cholesky = jnp.where(is_suitable, cholesky, np.eye(box.size, dtype=cholesky.dtype))
        return cls(loadings, order, cholesky, jnp.where(is_suitable, tilt, 0), is_suitable, is_noisy)

    def separated(self, box: Box, scale: Scale) -> Separated:
        """Return the box in independent variables, with its derivatives."""
        rest = box.cov - jnp.outer(self.loadings, self.loadings)
        cholesky = cholesky_of(rest[self.order][:, self.order], self.cholesky)
        return _separated(_limits_at_peak(box, scale), self.order, cholesky, self.loadings)


def _limits_at_peak(box: Box, scale: Scale) -> _Limits:
    """Return the limits and their widths at the scale's peak. The widths are taken first, before rounding."""
    width = box.upper + 2 * scale.infinite(box.upper) if box.lower is None else box.upper - box.lower
    return scale.centred((box.lower, box.upper, width))


def _common_factor(corr: Array) -> Array:
    """Return the loadings of one factor that leaves the variables nearly independent, or else zeros."""
    is_off_diagonal, floor = ~np.eye(len(corr), dtype=bool), least_variance(corr, 0)
    off_diagonal = jnp.where(is_off_diagonal, corr, 0)

    def refine(loadings: Array, _: None) -> tuple[Array, None]:
        # A damped fixed-point step for the least-squares fit of λ·λᵀ to the entries off the diagonal.
        fitted = (matmul(off_diagonal, loadings) + loadings**3) / ((loadings**2).sum() + floor)
        return 0.5 * (loadings + fitted), None

    loadings = lax.scan(
        refine, corr[jnp.argmax((off_diagonal * off_diagonal).sum(axis=0))], length=_FACTOR_STEPS
    )[0]
    unique_variances = jnp.maximum(1 - loadings**2, floor)
    misfit = jnp.where(is_off_diagonal, corr - loadings[:, None] * loadings[None, :], 0) ** 2
    # The residual correlations must be small, and small beside the original ones. The first test also keeps
    # corr - λ·λᵀ positive definite.
    fits = ((misfit / (unique_variances[:, None] * unique_variances[None, :])).sum() < 0.5) & (
        misfit.sum() < 0.01 * (off_diagonal**2).sum()
    )
    return jnp.where(fits & (unique_variances.min() > slack(corr, len(corr))), loadings, 0)


class _Elimination(NamedTuple):
    """The state of `_ordered_cholesky`: the law of the variables, given the means of those taken so far."""

    cov: Array
    mean: Array
    is_left: Array  # Which variables have not been taken.


def _ordered_cholesky(limits: _Limits, cov: Array) -> tuple[Array, Array, Array]:
    """Factor `cov`, taking next the variable with the least mass given the means of those before it.

    Return the order, the factor, and whether the matrix is positive definite.
    """
    (lower, upper, width), size = limits, len(cov)
    indices = np.arange(size, dtype=np.int32)

    def eliminate(state: _Elimination, _: None) -> tuple[_Elimination, tuple[Array, Array, Array]]:
        cov, mean, is_left = state
        variances = jnp.diagonal(cov)
        is_positive = variances > least_variance(cov, size)
        scales = inverse_sqrt(jnp.where(is_positive, variances, 1))
        below, above = jax.tree.map(lambda end: (end - mean) * scales, (lower, upper))
        logs, truncated_means = moments(below, above, width * scales)[:2]
        pivot = jnp.argmin(jnp.where(is_left, break_ties(logs), jnp.inf)).astype(np.int32)
        column = jnp.where(is_left, cov[pivot] * scales[pivot], 0)
        following = _Elimination(
            cov=cov - jnp.outer(column, column),
            mean=mean + column * truncated_means[pivot],
            is_left=is_left & (indices != pivot),
        )
        return following, (pivot, column, is_positive[pivot])

    start = _Elimination(cov, jnp.zeros_like(upper), jnp.ones_like(upper, bool))
    order, columns, is_positive = lax.scan(eliminate, start, length=size)[1]
    return order, columns.T[order], is_positive.all()


def _minimax_tilt(box: Separated) -> tuple[Array, Array, Array]:
    """Return the tilt, and the steepness with respect to the common factor and to the other variables.

    If no tilt is found the last is infinite, since the points could then miss all the mass.
    """
    unit_triangle = box.coefficients + np.eye(len(box.upper), dtype=box.upper.dtype)
    _, means, variances, is_converged = saddle(*box[:3], unit_triangle, _NEWTON_STEPS)
    is_limited = jnp.stack([abs(end) < huge(end) for end in box.ends()]).any(axis=0)
    steepness = jnp.where(is_limited[:, None], abs(box.coefficients) * jnp.sqrt(variances), 0).max(axis=0)
    return (
        matmul(means, box.coefficients),
        steepness[0],
        jnp.where(is_converged, steepness[1:].max(), jnp.inf),
    )


# The estimate, and its adjoint.


class _FixedTilt(NamedTuple):
    """The same μₖ whatever was drawn before. Its weight is φ(Zₖ)/φ(Zₖ - μₖ)."""

    constant: Array

    def mean(self, offset: Array) -> Array:
        return self.constant

    def log_ratio(self, offset: Array, point: Array) -> Array:
        return -self.constant * (0.5 * self.constant + point)


def _with_common_factor(tilt: Array, uniform: Array) -> genz.Points:
    """Return a block of points in which only Z₀ is drawn, with the log weights of its tilt."""
    infinite = jnp.full_like(uniform, huge(uniform))
    mean, point = tilt[0], draw(None, infinite, infinite, uniform).point
    z = jnp.zeros((len(tilt), len(point)), point.dtype).at[0].set(mean + point)
    return genz.Points(-mean * (0.5 * mean + point), z)


def _log_weights(box: Separated, proposal: ScaleProposal, tilt: Array, uniforms: Array) -> BlockTerms:
    """Return the log weights of a block of points, and their VJP in the arrays of `_differentiable`."""
    limits, tilts, scale_log_weights = proposal.draw(box[:3], tilt, uniforms)
    # For the t, the first row of `uniforms` was for the scale. The last d rows are for the normal variables.
    scaled, normal_uniforms = Separated._make([*limits, box.coefficients]), uniforms[-(len(tilt) - 1) :]
    # The last variable is integrated exactly, so its lattice coordinate is free for the common factor.
    start = _with_common_factor(tilts, normal_uniforms[-1])
    (normal_log_weights, z), record = genz.draw_points(scaled, _FixedTilt(tilts), normal_uniforms, start)

    def gradient(weights: Array) -> list[Array]:
        grad_coefficients, grad_limits, _ = genz.adjoint(
            scaled, _FixedTilt(tilts), normal_uniforms, z, record, weights
        )
        _, vjp = jax.vjp(lambda proposal, ends: proposal.draw(ends, tilt, uniforms), proposal, box.ends())
        grad_proposal, grad_ends = vjp((grad_limits, jnp.zeros_like(tilts), weights))
        return [grad_coefficients, *grad_ends, *grad_proposal]

    return normal_log_weights + scale_log_weights, gradient


def _differentiable(box: Separated, proposal: ScaleProposal) -> list[Array]:
    """List the arrays in which an estimate has derivatives, or their tangents."""
    return [box.coefficients, *box.ends(), *proposal]


@partial(custom_jvp, nondiff_argnums=(0,))
def _estimate(lattice: Lattice, box: Separated, proposal: ScaleProposal, tilt: Array, shift: Array) -> Array:
    """Return the log of the mean importance weight over one shifted lattice."""

    def terms(block: tuple[Array, Array]) -> BlockTerms:
        uniforms, rule_weights = lattice.points(block, shift)
        return _log_weights(box, proposal, tilt, uniforms)[0], lambda weights: (rule_weights * weights).sum()

    peak, total = scaled_sums(terms, lattice.blocks(), tilt[0])
    return peak + jnp.log(total)


@_estimate.defjvp
def _estimate_jvp(
    lattice: Lattice, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Array, Array]:
    """Sum the weights and their gradients in one pass over the blocks. Then d log P = Σ dw / Σ w."""
    box, proposal, tilt, shift = primals

    def terms(block: tuple[Array, Array]) -> BlockTerms:
        uniforms, rule_weights = lattice.points(block, shift)
        logs, gradient = _log_weights(box, proposal, tilt, uniforms)
        return logs, lambda weights: [(rule_weights * weights).sum(), *gradient(rule_weights * weights)]

    peak, (total, *sums) = scaled_sums(terms, lattice.blocks(), [tilt[0], *_differentiable(box, proposal)])
    pairs = zip(sums, _differentiable(*tangents[:2]), strict=True)
    return peak + jnp.log(total), reduce(add, ((part / total * tangent).sum() for part, tangent in pairs))
