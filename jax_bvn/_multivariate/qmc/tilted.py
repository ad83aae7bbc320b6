"""The default sampler: `genz` with Botev's (2017) minimax tilt, for all rows of a batch.

The mass depends on neither the order of the variables nor the tilt, so neither has derivatives. The least
likely variable goes first, and the tilt makes the greatest weight least. Z₀ is an extra variable without
limits: a common factor, if one fits.

Below `log_masses`, every function is for one box. Vectors have the d + 1 variables on their first axis, and
the points of one block of the lattice on their second. The derivatives are those of the estimate.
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
from jax_bvn._multivariate.qmc.t_scale import Proposal, Scale
from jax_bvn._multivariate.qmc.truncated_normal import draw, moments
from jax_bvn._numerics.arrays import select
from jax_bvn._numerics.elementary import inverse_sqrt
from jax_bvn._numerics.linalg import cholesky_of, least_variance, matmul, slack
from jax_bvn._numerics.logsumexp import Terms, log1mexp, scaled_sums
from jax_bvn._numerics.rows import Kernel, map_rows, row_type
from jax_bvn._numerics.rules import custom_jvp
from jax_bvn._univariate.normal import huge

_NEWTON_STEPS, _FACTOR_STEPS = 32, 12
_Pair = tuple[Array, Array]
_Triple = tuple[Array, Array, Array]
_Limits = tuple[Array | None, Array, Array]  # The lower ones, the upper ones, and their distance.


class Settings(NamedTuple):
    points: int
    is_outside: bool
    most_mass: float  # A row with more is left to its exits.
    steepest: float  # A steeper row is left to the second sampler,
    steepest_for_hessian: (
        float  # and under the tent map so is the Hessian of a row that is steeper than this.
    )


class Route(NamedTuple):
    """What each row needs of the second sampler."""

    is_hard: Array  # Its value, and all its derivatives.
    needs_hessian: Array  # Its second derivatives, as every hard row does.
    is_close: Array  # It is known to be close to 1, so that its inside can be skipped.


class Sampled(NamedTuple):
    logs: Array  # (..., shifts). Whatever is left to the second sampler is 0 here.
    route: Route
    scale: Scale  # So that the second sampler need not search for its peak again.


@partial(custom_jvp, nondiff_argnums=(0,))
def log_masses(settings: Settings, box: Box, shifts: Array) -> Sampled:
    """Return an estimate of each box from each row of `shifts`. All have the derivatives of the first."""
    return _of_batch(settings, (), box, shifts)[0]


@partial(log_masses.defjvp, symbolic_zeros=True)
def _log_masses_jvp(settings: Settings, primals: Any, tangents: Any) -> tuple[Sampled, Sampled]:
    (box, shifts), moving = primals, nonzero_tangents(tangents[0])
    sampled, gradient = _of_batch(settings, tuple(moving), box, shifts)
    sampled = sampled._replace(scale=lax.stop_gradient(sampled.scale))
    gradient = _frozen(sampled.route.needs_hessian, gradient)
    change = directional_derivative(box, gradient, moving)[..., None] + jnp.zeros_like(sampled.logs)
    zeros = jax.tree.map(partial(zero_from_primal, symbolic_zeros=True), sampled)
    return sampled, zeros._replace(logs=change)


@jax.jit
def _frozen(where: Array, gradient: Gradient) -> Gradient:
    """Return `gradient`, but with derivative 0 in the rows `where` asked."""
    return {
        name: jnp.where(jnp.expand_dims(where, range(where.ndim, part.ndim)), lax.stop_gradient(part), part)
        for name, part in gradient.items()
    }


def _of_batch(
    settings: Settings, moving: tuple[str, ...], box: Box, shifts: Array
) -> tuple[Sampled, Gradient]:
    types = Sampled(
        row_type(box.upper, len(shifts)), Route._make([row_type(bool)] * 3), t_scale.row_types(box)
    )
    kernel = Kernel(_of_chunk, (settings, moving), chunks.TILTED)
    return map_rows(kernel, box.rank, (box,), (types, box.row_types(moving)), shared=(shifts,))


def _of_chunk(
    settings: Settings, moving: tuple[str, ...], box: Box, shifts: Array
) -> tuple[Sampled, Gradient]:
    lattice = Lattice.of(shifts.shape[-1], settings.points)

    def of_row(box: Box) -> tuple[Sampled, Gradient]:
        scale = t_scale.find_scale(lax.stop_gradient(box))
        plan = _Plan.of(lax.stop_gradient(box), scale, lattice, settings)

        def first_log(moved: Gradient) -> tuple[Array, _Pair]:
            # An untrusted row must not bring NaN into the derivatives of the estimate that replaces it.
            moved_box = box._replace(**select(plan.is_trusted, moved, lax.stop_gradient(moved)))
            estimate = partial(
                _estimate, lattice, plan.separated(moved_box, scale), scale.proposal(moved_box)
            )
            if len(shifts) == 1:
                logs = estimate(plan.tilt, shifts[0])[None]
            else:
                logs = lax.map(partial(estimate, plan.tilt), shifts)
            is_close = plan.is_trusted & (logs[0] > math.log(settings.most_mass))
            logs = jnp.where(plan.is_trusted & ~is_close, log1mexp(logs) if settings.is_outside else logs, 0)
            return logs[0], (logs, is_close)

        gradient, (logs, is_close) = jax.grad(first_log, has_aux=True)(box.fields(moving))
        is_hard = ~plan.is_trusted | is_close
        return Sampled(logs, Route(is_hard, is_hard | plan.has_noisy_hessian, is_close), scale), gradient

    return jax.vmap(of_row)(box)


# The set-up: a common factor, the order, the Cholesky factor and the tilt.


def _separated(limits: _Limits, order: Array, factor: Array, loadings: Array) -> Separated:
    """Return the box in independent variables, with the common factor first."""
    infinite, scales = huge(factor), 1 / jnp.diagonal(factor)

    def placed(part: Array | None, of_factor: float) -> Array | None:
        return None if part is None else jnp.pad(part[order] * scales, (1, 0), constant_values=of_factor)

    coefficients = jnp.tril(jnp.column_stack([loadings[order], factor]) * scales[:, None])
    limits_with_factor = map(placed, limits, (-infinite, infinite, 2 * infinite))
    return Separated._make([*limits_with_factor, jnp.pad(coefficients, [(1, 0), (0, 0)])])


class _Plan(NamedTuple):
    """How to sample a box. The integral does not depend on it."""

    loadings: Array  # On the common factor.
    order: Array
    factor: Array  # The Cholesky factor, in that order, of what the common factor leaves.
    tilt: Array
    is_trusted: Array
    has_noisy_hessian: Array

    @classmethod
    def of(cls, box: Box, scale: Scale, lattice: Lattice, settings: Settings) -> "_Plan":
        # The smooth map leaves little error for a common factor to remove.
        loadings = jnp.zeros_like(box.upper) if lattice.is_smooth else _common_factor(box.cov)
        limits = scale.as_normal(_centred_limits(box, scale))
        order, factor, is_definite = _ordered_cholesky(limits, box.cov - jnp.outer(loadings, loadings))
        tilt, in_factor, in_others = _minimax_tilt(_separated(limits, order, factor, loadings))
        # The common factor has a coordinate of the lattice to itself, which resolves a far steeper integrand.
        # That is no help to the derivatives in single correlations, which leave the factor model.
        is_trusted = is_definite & (jnp.maximum(0.1 * in_factor, in_others) <= settings.steepest)
        is_noisy = (jnp.maximum(in_factor, in_others) > settings.steepest_for_hessian) & (
            not lattice.is_smooth
        )
        factor = jnp.where(is_trusted, factor, np.eye(box.size, dtype=factor.dtype))
        return cls(loadings, order, factor, jnp.where(is_trusted, tilt, 0), is_trusted, is_noisy)

    def separated(self, box: Box, scale: Scale) -> Separated:
        """Return the box in independent variables, with its derivatives."""
        rest = box.cov - jnp.outer(self.loadings, self.loadings)
        factor = cholesky_of(rest[self.order][:, self.order], self.factor)
        return _separated(_centred_limits(box, scale), self.order, factor, self.loadings)


def _centred_limits(box: Box, scale: Scale) -> _Limits:
    """Return them with their width, which is taken before centring can round it."""
    width = box.upper + 2 * scale.infinite(box.upper) if box.lower is None else box.upper - box.lower
    return scale.centred((box.lower, box.upper, width))


def _common_factor(corr: Array) -> Array:
    """Return the loadings of one factor that leaves the variables nearly independent, or else zeros."""
    is_off, least = ~np.eye(len(corr), dtype=bool), least_variance(corr, 0)
    off = jnp.where(is_off, corr, 0)

    def refine(loadings: Array, _: None) -> tuple[Array, None]:
        fitted = (matmul(off, loadings) + loadings**3) / ((loadings**2).sum() + least)
        return 0.5 * (loadings + fitted), None

    loadings = lax.scan(refine, corr[jnp.argmax((off * off).sum(axis=0))], length=_FACTOR_STEPS)[0]
    left = jnp.maximum(1 - loadings**2, least)
    misfit = jnp.where(is_off, corr - loadings[:, None] * loadings[None, :], 0) ** 2
    # The first test also keeps what is left positive definite.
    fits = ((misfit / (left[:, None] * left[None, :])).sum() < 0.5) & (misfit.sum() < 0.01 * (off**2).sum())
    return jnp.where(fits & (left.min() > slack(corr, len(corr))), loadings, 0)


def _ordered_cholesky(limits: _Limits, cov: Array) -> _Triple:
    """Factor `cov`, taking next the variable with the least mass given the means of those before it.

    Return the order, the factor, and whether the matrix is positive definite.
    """
    (lower, upper, width), size = limits, len(cov)
    indices = np.arange(size, dtype=np.int32)

    def eliminate(state: _Triple, _: None) -> tuple[_Triple, _Triple]:
        cov, mean, is_left = state
        variances = jnp.diagonal(cov)
        is_positive = variances > least_variance(cov, size)
        scales = inverse_sqrt(jnp.where(is_positive, variances, 1))
        below, above = jax.tree.map(lambda end: (end - mean) * scales, (lower, upper))
        logs, means = moments(below, above, width * scales)[:2]
        pivot = jnp.argmin(jnp.where(is_left, break_ties(logs), jnp.inf)).astype(np.int32)
        column = jnp.where(is_left, cov[pivot] * scales[pivot], 0)
        state = cov - jnp.outer(column, column), mean + column * means[pivot], is_left & (indices != pivot)
        return state, (pivot, column, is_positive[pivot])

    start = cov, jnp.zeros_like(upper), jnp.ones_like(upper, bool)
    order, columns, is_positive = lax.scan(eliminate, start, length=size)[1]
    return order, columns.T[order], is_positive.all()


def _minimax_tilt(box: Separated) -> _Triple:
    """Return the tilt, and the steepness in the common factor and in the other variables.

    That is by how many deviations one variable moves the limits of a later one. The integrand of a steep box
    is nearly a step. If no tilt is found the steepness is infinite, since the points could miss all the mass.
    """
    factor = box.coefficients + np.eye(len(box.upper), dtype=box.upper.dtype)
    _, means, variances, is_found = saddle(*box[:3], factor, _NEWTON_STEPS)
    is_limited = jnp.stack([abs(end) < huge(end) for end in box.ends()]).any(axis=0)
    steepness = jnp.where(is_limited[:, None], abs(box.coefficients) * jnp.sqrt(variances), 0).max(axis=0)
    return matmul(means, box.coefficients), steepness[0], jnp.where(is_found, steepness[1:].max(), jnp.inf)


# The estimate, and its adjoint.


class _FixedTilt(NamedTuple):
    """The same μₖ whatever was drawn before. Its weight is φ(Zₖ)/φ(Zₖ - μₖ)."""

    constant: Array

    def mean(self, shift: Array) -> Array:
        return self.constant

    def log_ratio(self, shift: Array, point: Array) -> Array:
        return -self.constant * (0.5 * self.constant + point)


def _with_common_factor(tilt: Array, uniform: Array) -> genz.Points:
    """Return points of which only Z₀ is drawn."""
    infinite = jnp.full_like(uniform, huge(uniform))
    mean, point = tilt[0], draw(None, infinite, infinite, uniform).point
    z = jnp.zeros((len(tilt), len(point)), point.dtype).at[0].set(mean + point)
    return genz.Points(-mean * (0.5 * mean + point), z)


def _log_weights(box: Separated, proposal: Proposal, tilt: Array, uniforms: Array) -> Terms:
    """Return those of a block of points, and the map from weights to the gradient in `_differentiable`."""
    limits, tilts, of_scale = proposal.draw(box[:3], tilt, uniforms)
    scaled, rest = Separated._make([*limits, box.coefficients]), uniforms[-(len(tilt) - 1) :]
    # The last variable is integrated exactly, so its lattice coordinate is free for the common factor.
    start = _with_common_factor(tilts, rest[-1])
    (of_normal, z), record = genz.draw_points(scaled, _FixedTilt(tilts), rest, start)

    def gradient(weights: Array) -> list[Array]:
        in_coefficients, in_limits, _ = genz.adjoint(scaled, _FixedTilt(tilts), rest, z, record, weights)
        pull_back = jax.vjp(lambda proposal, ends: proposal.draw(ends, tilt, uniforms), proposal, box.ends())[
            1
        ]
        in_proposal, in_ends = pull_back((in_limits, jnp.zeros_like(tilts), weights))
        return [in_coefficients, *in_ends, *in_proposal]

    return of_normal + of_scale, gradient


def _differentiable(box: Separated, proposal: Proposal) -> list[Array]:
    return [box.coefficients, *box.ends(), *proposal]


@partial(custom_jvp, nondiff_argnums=(0,))
def _estimate(lattice: Lattice, box: Separated, proposal: Proposal, tilt: Array, shift: Array) -> Array:
    """Return the log of the mean weight."""

    def terms(block: _Pair) -> Terms:
        uniforms, rule = lattice.points(block, shift)
        return _log_weights(box, proposal, tilt, uniforms)[0], lambda weights: (rule * weights).sum()

    peak, total = scaled_sums(terms, lattice.blocks(), tilt[0])
    return peak + jnp.log(total)


@_estimate.defjvp
def _estimate_jvp(lattice: Lattice, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> _Pair:
    box, proposal, tilt, shift = primals

    def terms(block: _Pair) -> Terms:
        uniforms, rule = lattice.points(block, shift)
        logs, gradient = _log_weights(box, proposal, tilt, uniforms)
        return logs, lambda weights: [(rule * weights).sum(), *gradient(rule * weights)]

    peak, (total, *sums) = scaled_sums(terms, lattice.blocks(), [tilt[0], *_differentiable(box, proposal)])
    pairs = zip(sums, _differentiable(*tangents[:2]), strict=True)
    return peak + jnp.log(total), reduce(add, ((part / total * tangent).sum() for part, tangent in pairs))
