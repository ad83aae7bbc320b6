"""Four and more dimensions, by importance sampling on a lattice. The derivatives are the estimate's own."""

from functools import partial, reduce
from operator import add

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._multivariate.lattice import Lattice
from jax_bvn._multivariate.separation import Separated, minimax_tilt, separate
from jax_bvn._multivariate.sums import Terms, scaled_sums
from jax_bvn._multivariate.truncated import end_slopes, mass_and_quantile
from jax_bvn._numerics.fusion import on_all_threads, stored
from jax_bvn._numerics.rules import custom_jvp

_Pair = tuple[Array, Array]
_matmul = partial(jnp.matmul, precision="highest")


def _draw(box: Separated, tilt: Array, shares: Array) -> tuple[Array, Array, tuple[Array, Array]]:
    """Draw each Z_k in turn from N(tilt_k, 1) between its limits, with a column for each point.

    Return the log weights, the draws, and for each draw the shift of its limits and the log of their mass.
    """

    def step(state: _Pair, variable: tuple[Array, Separated, Array, Array]) -> tuple[_Pair, _Pair]:
        (total, draws), (k, own, mean, share) = state, variable
        shift = _matmul(own.links, draws) + mean
        log_mass, point = mass_and_quantile(*own.shifted(shift), own.width, share)
        total += log_mass - mean * (0.5 * mean + point)
        draws = lax.dynamic_update_index_in_dim(draws, mean + point, on_all_threads(k), 0)
        return (total, draws), (shift, log_mass)

    zeros = jnp.zeros_like(tilt[:, None] * shares)
    (total, draws), record = lax.scan(step, (zeros[0], zeros), (jnp.arange(len(tilt)), box, tilt, shares))
    return total, draws, record


def _slopes(
    box: Separated, tilt: Array, shares: Array, draws: Array, record: _Pair, weights: Array
) -> list[Array]:
    """Return the slopes of Σ weight·log weight in the box's links and `ends`, by going back over the draws.

    Reverse mode would do the same, but keep a copy of all the draws for each of them.
    """

    def step(
        in_shifts: Array, variable: tuple[Array, Separated, Array, Array, _Pair]
    ) -> tuple[Array, list[Array]]:
        k, own, mean, share, (shift, log_mass) = variable
        in_draw = _matmul(own.links, in_shifts) - mean * weights
        local = end_slopes(*own.shifted(shift), share, log_mass, draws[k] - mean)
        in_ends = [stored(of_mass * weights + of_point * in_draw) for of_mass, of_point in local]
        in_shifts = lax.dynamic_update_index_in_dim(in_shifts, -reduce(add, in_ends), on_all_threads(k), 0)
        return in_shifts, [slope.sum() for slope in in_ends]

    variables = jnp.arange(len(tilt)), box._replace(links=box.links.T), tilt, shares, record
    in_shifts, in_ends = lax.scan(step, jnp.zeros_like(draws), variables, reverse=True)
    return [_matmul(in_shifts, draws.T), *in_ends]


@partial(custom_jvp, nondiff_argnums=(0,))
def _estimate(lattice: Lattice, box: Separated, tilt: Array, shift: Array) -> Array:
    def terms(block: _Pair) -> Terms:
        shares, weights = lattice.points(block, shift)
        return _draw(box, tilt, shares)[0], lambda values: (weights * values).sum()

    peak, total = scaled_sums(terms, lattice.blocks(), tilt[0])
    return peak + jnp.log(total)


@_estimate.defjvp
def _rule(
    lattice: Lattice, primals: tuple[Separated, Array, Array], tangents: tuple[Separated, ...]
) -> _Pair:
    (box, tilt, shift), change = primals, tangents[0]

    def terms(block: _Pair) -> Terms:
        shares, weights = lattice.points(block, shift)
        logs, draws, record = _draw(box, tilt, shares)
        return logs, lambda values: [
            (weights * values).sum(),
            *_slopes(box, tilt, shares, draws, record, weights * values),
        ]

    peak, (total, *slopes) = scaled_sums(terms, lattice.blocks(), [tilt[0], box.links, *box.ends()])
    pairs = zip(slopes, [change.links, *change.ends()], strict=True)
    return peak + jnp.log(total), jnp.stack([(slope / total * part).sum() for slope, part in pairs]).sum()


def log_masses(lower: Array | None, upper: Array, corr: Array, shifts: Array, points: int) -> Array:
    """Return for each box an estimate from each row of `shifts`, on a lattice of at most `points`."""
    lattice = Lattice.of(upper.shape[-1] - 1, points)

    def of_one(lower: Array | None, upper: Array, corr: Array) -> Array:
        box = separate(lower, upper, corr)
        return lax.map(partial(_estimate, lattice, box, minimax_tilt(box)), shifts)

    of_batch = of_one
    for _ in upper.shape[:-1]:
        of_batch = jax.vmap(of_batch)
    return of_batch(lower, upper, corr)
