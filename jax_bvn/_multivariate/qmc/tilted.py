"""Genz's (1992) separation of variables, in a greedy order, with Botev's (2017) minimax tilt."""

from collections.abc import Callable
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bvn._multivariate.box import handicap
from jax_bvn._multivariate.qmc.lattice import Lattice
from jax_bvn._multivariate.qmc.saddle import saddle
from jax_bvn._multivariate.qmc.t_scale import Peak, Radial, Student, as_normal, farthest
from jax_bvn._multivariate.qmc.truncated_normal import Draw, draw, moments
from jax_bvn._numerics.arrays import over_batch
from jax_bvn._numerics.elementary import inverse_sqrt
from jax_bvn._numerics.fusion import on_all_threads
from jax_bvn._numerics.linalg import cholesky_of, common_factor, least_variance, matmul
from jax_bvn._numerics.logsumexp import Terms, scaled_sums
from jax_bvn._numerics.rules import custom_jvp
from jax_bvn._univariate.normal import huge

_NEWTON_STEPS = 32
_Triple = tuple[Array, Array, Array]
_Limits = tuple[Array | None, Array, Array]


class Separated(NamedTuple):
    """The box lower < Z + links·Z ≤ upper, for independent standard Z and strictly lower triangular links.

    The first Z is a common factor, and has no limits.
    """

    lower: Array | None
    upper: Array
    width: Array
    links: Array

    def ends(self) -> list[Array]:
        return jax.tree.leaves(self[:2])

    def shifted(self, shift: Array) -> tuple[Array | None, Array]:
        return None if self.lower is None else self.lower - shift, self.upper - shift


def _limits(lower: Array | None, upper: Array, peak: Peak | None) -> _Limits:
    """Return them with their width, which is taken before centring can round it."""
    far = huge(upper) if peak is None else farthest(upper)
    limits = lower, upper, upper + 2 * far if lower is None else upper - lower
    return limits if peak is None else peak.centred(limits)


def _ordered(lower: Array | None, upper: Array, width: Array, cov: Array) -> _Triple:
    """Factor `cov`, taking next the variable with the least mass given the means of those before it.

    Return the order, the triangular root, and whether the matrix is positive definite.
    """
    size = len(upper)
    indices = np.arange(size, dtype=np.int32)

    def eliminate(state: _Triple, _: None) -> tuple[_Triple, _Triple]:
        cov, mean, is_left = state
        variances = jnp.diagonal(cov)
        is_positive = variances > least_variance(cov, size)
        scales = inverse_sqrt(jnp.where(is_positive, variances, 1))
        below, above = jax.tree.map(lambda end: (end - mean) * scales, (lower, upper))
        log_masses, means = moments(below, above, width * scales)[:2]
        pivot = jnp.argmin(jnp.where(is_left, handicap(log_masses), jnp.inf)).astype(np.int32)
        column = jnp.where(is_left, cov[pivot] * scales[pivot], 0)
        state = (
            cov - column[:, None] * column[None, :],
            mean + column * means[pivot],
            is_left & (indices != pivot),
        )
        return state, (pivot, column, is_positive[pivot])

    start = cov, jnp.zeros_like(upper), jnp.ones_like(upper, bool)
    order, columns, is_positive = lax.scan(eliminate, start, length=size)[1]
    return order, columns.T[order], is_positive.all()


def _separated(limits: _Limits, order: Array, factor: Array, loadings: Array) -> Separated:
    far, scales = huge(factor), 1 / jnp.diagonal(factor)

    def placed(part: Array | None, first: float) -> Array | None:
        return None if part is None else jnp.pad(part[order] * scales, (1, 0), constant_values=first)

    links = jnp.tril(jnp.column_stack([loadings[order], factor]) * scales[:, None])
    return Separated._make([*map(placed, limits, (-far, far, 2 * far)), jnp.pad(links, [(1, 0), (0, 0)])])


def _tilt(box: Separated) -> tuple[Array, Array]:
    """Return the means to draw Z with, so that the greatest weight is least, and the steepness.

    That is how many of its own deviations one variable can move the limits of a later one. The integrand of
    a steep box is nearly a step. It is infinite if no tilt is found, as the points can miss all the mass.
    """
    factor = box.links + np.eye(len(box.links), dtype=box.links.dtype)
    _, means, variances, is_found = saddle(*box[:3], factor, _NEWTON_STEPS)
    is_limited = jnp.stack([abs(end) < huge(end) for end in box.ends()]).any(axis=0)
    # The common factor has a coordinate of the lattice to itself, which resolves far steeper slopes.
    spreads = jnp.sqrt(variances).at[0].multiply(0.1)
    steepness = jnp.where(is_limited[:, None], abs(box.links) * spreads[None, :], 0).max()
    return matmul(means, box.links), jnp.where(is_found, steepness, jnp.inf)


def separate(
    lower: Array | None, upper: Array, corr: Array, loadings: Array, steepest: float, peak: Peak | None
) -> tuple[Separated, Array, Array]:
    """Return the box in independent variables, their tilt, and whether it is no steeper than `steepest`.

    If it is steeper, it has no derivatives, so that it cannot poison those of another estimate. With
    a `peak` its limits are centred on that.
    """
    given = lower, upper, corr - loadings[:, None] * loadings[None, :]
    fixed = lax.stop_gradient(given)  # The integral does not depend on how it is sampled.
    limits = _limits(*fixed[:2], peak)
    limits = limits if peak is None else as_normal(*limits)
    order, factor, is_definite = _ordered(*limits, fixed[2])
    tilt, steepness = _tilt(_separated(limits, order, factor, loadings))
    is_tame = is_definite & (steepness <= steepest)

    lower, upper, cov = jax.tree.map(lambda a, b: jnp.where(is_tame, a, b), given, fixed)
    factor = cholesky_of(cov[order][:, order], jnp.where(is_tame, factor, np.eye(len(cov), dtype=cov.dtype)))
    box = _separated(_limits(lower, upper, peak), order, factor, loadings)
    return box, jnp.where(is_tame, tilt, 0), is_tame


# A steeper box needs more care than this sampler takes.
STEEPEST = 2.5
_Pair = tuple[Array, Array]


def _limited(box: Separated, tilt: Array, shares: Array) -> tuple[Array, Separated, Array, Array]:
    """Return what a scan needs of each variable but the common factor."""
    return jnp.arange(1, len(tilt)), jax.tree.map(lambda part: part[1:], box), tilt[1:], shares


def _draw(box: Separated, tilt: Array, shares: Array) -> tuple[Array, Array, Draw]:
    """Draw each Z_k in turn from N(tilt_k, 1) between its limits, with a column for each point.

    The limits and the tilt may have such columns too. Return the log weights, the Z, and the record of each
    draw.
    """

    def step(state: _Pair, variable: tuple[Array, Separated, Array, Array]) -> tuple[_Pair, Draw]:
        (total, draws), (k, own, mean, share) = state, variable
        found = draw(*own.shifted(matmul(own.links, draws) + mean), own.width, share)
        total += found.log_mass - mean * (0.5 * mean + found.point)
        return (
            total,
            lax.dynamic_update_index_in_dim(draws, mean + found.point, on_all_threads(k), 0),
        ), found

    # The common factor has the share that the last variable can spare. All rows have the same point for it.
    far = jnp.full_like(shares[-1], huge(shares))
    mean, point = tilt[0], draw(None, far, far, shares[-1]).point
    zeros = jnp.zeros_like(lax.expand_dims(tilt, range(tilt.ndim, 2)) * shares[:1])
    start = -mean * (0.5 * mean + point), zeros.at[0].set(mean + point)
    (total, draws), record = lax.scan(step, start, _limited(box, tilt, shares))
    return total, draws, record


def _slopes(
    box: Separated, tilt: Array, shares: Array, draws: Array, record: Draw, weights: Array
) -> list[Array]:
    """Return the slopes of Σ weight·log weight in the box's links and `ends`, by going back over the draws.

    Reverse mode would do the same, but keep a copy of all the draws for each of them.
    """

    def step(
        in_shifts: Array, variable: tuple[Array, Separated, Array, Array, Draw]
    ) -> tuple[Array, list[Array]]:
        k, own, mean, share, found = variable
        in_draw = matmul(own.links, in_shifts) - mean * weights
        in_ends = [of_mass * weights + of_point * in_draw for of_mass, of_point in found.slopes(share)]
        in_shifts = lax.dynamic_update_index_in_dim(in_shifts, -reduce(add, in_ends), on_all_threads(k), 0)
        return in_shifts, [slope if own.upper.ndim else slope.sum() for slope in in_ends]

    variables = *_limited(box._replace(links=box.links.T), tilt, shares), record
    in_shifts, in_ends = lax.scan(step, jnp.zeros_like(draws), variables, reverse=True)
    padding = [(1, 0), (0, 0)][: box.upper.ndim]
    return [matmul(in_shifts, draws.T), *(jnp.pad(slope, padding) for slope in in_ends)]


def _terms(box: Separated, tilt: Array, shares: Array) -> Terms:
    """Return the log weights, and the map from their values to the slopes in the links and `ends`."""
    logs, draws, record = _draw(box, tilt, shares)
    return logs, partial(_slopes, box, tilt, shares, draws, record)


def _student_terms(radial: Radial, box: Separated, tilt: Array, shares: Array) -> Terms:
    """Do `_terms` with the first share spent on the scale. The slopes in the `radial` law come last."""
    limits, tilts, log_weights = radial.draw(box[:3], tilt, shares[0])
    logs, slopes_of = _terms(Separated._make([*limits, box.links]), tilts, shares[1:])

    def slopes(weights: Array) -> list[Array]:
        in_links, *in_columns = slopes_of(weights)
        pull_back = jax.vjp(partial(Radial.draw, tilt=tilt, share=shares[0]), radial, box.ends())[1]
        in_radial, in_ends = pull_back((in_columns, jnp.zeros_like(tilts), weights))
        return [in_links, *in_ends, *in_radial]

    return logs + log_weights, slopes


def _sampler(radial: Radial | None) -> Callable[[Separated, Array, Array], Terms]:
    return _terms if radial is None else partial(_student_terms, radial)


@partial(custom_jvp, nondiff_argnums=(0,))
def _estimate(lattice: Lattice, box: Separated, radial: Radial | None, tilt: Array, shift: Array) -> Array:
    def terms(block: _Pair) -> Terms:
        shares, weights = lattice.points(block, shift)
        return _sampler(radial)(box, tilt, shares)[0], lambda values: (weights * values).sum()

    peak, total = scaled_sums(terms, lattice.blocks(), tilt[0])
    return peak + jnp.log(total)


@_estimate.defjvp
def _rule(lattice: Lattice, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> _Pair:
    box, radial, tilt, shift = primals

    def moving(box: Separated, radial: Radial | None) -> list[Array]:
        return [box.links, *box.ends(), *(radial or ())]

    def terms(block: _Pair) -> Terms:
        shares, weights = lattice.points(block, shift)
        logs, slopes_of = _sampler(radial)(box, tilt, shares)
        return logs, lambda values: [(weights * values).sum(), *slopes_of(weights * values)]

    peak, (total, *slopes) = scaled_sums(terms, lattice.blocks(), [tilt[0], *moving(box, radial)])
    pairs = zip(slopes, moving(*tangents[:2]), strict=True)
    return peak + jnp.log(total), jnp.stack([(slope / total * part).sum() for slope, part in pairs]).sum()


def log_masses(
    lower: Array | None, upper: Array, corr: Array, student: Student | None, shifts: Array, points: int
) -> _Pair:
    """Return for each box an estimate from each row of `shifts`, and whether it is tame enough for them."""
    lattice = Lattice.of(shifts.shape[-1], points)

    def of_one(lower: Array | None, upper: Array, corr: Array, student: Student | None) -> _Pair:
        radial = Radial.of(student, (lower, upper)) if student else None
        # The smooth map leaves little error for a common factor to remove.
        loadings = jnp.zeros_like(upper) if lattice.is_smooth else common_factor(lax.stop_gradient(corr))
        if jax.typeof(upper).sharding.mesh.explicit_axes:  # There a gather needs its operand to be mapped.
            loadings += 0 * lax.stop_gradient(corr[0])
        box, tilt, is_tame = separate(
            lower, upper, corr, loadings, STEEPEST, student.peak if student else None
        )
        return lax.map(partial(_estimate, lattice, box, radial, tilt), shifts), is_tame

    return over_batch(of_one, upper.ndim - 1)(lower, upper, corr, student)
