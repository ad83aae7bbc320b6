"""Importance sampling on a lattice, for a whole batch at once. The derivatives are the estimate's own."""

from collections.abc import Callable
from functools import partial, reduce
from operator import add
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._multivariate.matrices import common_factor, matmul
from jax_bvn._multivariate.sampler.lattice import Lattice
from jax_bvn._multivariate.sampler.one_variable import Draw, draw
from jax_bvn._multivariate.sampler.radial import Radial, Student
from jax_bvn._multivariate.sampler.separation import Separated, separate
from jax_bvn._multivariate.sums import Terms, scaled_sums
from jax_bvn._numerics.arrays import over_batch
from jax_bvn._numerics.fusion import on_all_threads
from jax_bvn._numerics.rules import custom_jvp
from jax_bvn._univariate.normal import huge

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
