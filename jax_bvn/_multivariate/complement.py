"""The mass outside a box, as a sum over disjoint boxes called *exits*.

Order the limits by their distance from the mean. Exit k is the event that limit k is violated and all nearer
ones are satisfied, so

    1 - P(box) = Σₖ P(exit k).

Each exit is a tail problem, whose mass has a small relative error. So their sum has one too, however close to
1 the mass of the box is. An orthant has d exits and any other box 2d. All boxes here are standardised.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._multivariate.box import Box, break_ties
from jax_bvn._numerics.arrays import select, zeros_like_all
from jax_bvn._numerics.logsumexp import log1mexp, log_sum
from jax_bvn._univariate.normal import bounded, huge


def _distances(box: Box) -> Array:
    """Return on the last axis how far each limit is from the mean, counted outwards."""
    return box.upper if box.lower is None else jnp.concatenate([box.upper, -box.lower], axis=-1)


def exit_count(box: Box, infinite: float) -> Array:
    """Return how many exits are not empty. They have the lowest numbers. An `infinite` limit has no exit."""
    return (_distances(box) < infinite).sum(axis=-1, dtype=jnp.int32)


def exit_box(box: Box, number: Array) -> tuple[Box, Array]:
    """Return the exit of this `number`, and the signs by which its variables were multiplied.

    A variable that is above its upper limit is negated, so the exits of an orthant are orthants. For a
    negative number no limit is violated, and all signs are 1.
    """
    size, distances = box.size, _distances(box)
    keys = break_ties(lax.stop_gradient(distances))
    # The rank of a limit is the count of nearer ones. Ties go by index.
    is_earlier = jnp.tri(distances.shape[-1], k=-1, dtype=bool)[(None,) * (distances.ndim - 1)]
    key, other = keys[..., :, None], keys[..., None, :]
    ranks = jnp.where(is_earlier, other <= key, other < key).sum(axis=-1, dtype=jnp.int32)
    kept, is_violated = jnp.where(ranks < number, distances, jnp.inf), ranks == number
    is_above, is_below = is_violated[..., :size], is_violated[..., -size:]
    if box.lower is None:
        lower, upper = None, jnp.where(is_above, -box.upper, kept)
    else:
        lower = jnp.where(is_above | is_below, -jnp.inf, -kept[..., size:])
        upper = jnp.where(is_above, -box.upper, jnp.where(is_below, box.lower, kept[..., :size]))
    signs = jnp.where(is_above, -1, jnp.ones_like(box.upper))
    corr = box.cov * signs[..., :, None] * signs[..., None, :]
    return box._replace(lower=lower, upper=upper, cov=corr), signs


# All exits at once, as a larger batch. This is differentiable in both modes.


def all_exits(least_distance: float, box: Box) -> tuple[Box, Array]:
    """Return the exits on a new last batch axis, and `is_close`: all limits are beyond `least_distance`.

    Where the mass is not that close to 1, the first "exit" is the box itself and the others are empty.
    """
    zeros = zeros_like_all(*jax.tree.leaves((box.lower, box.upper, box.cov[..., 0])))
    lower, upper = jax.tree.map(lambda limit: (limit + zeros)[..., None, :], (box.lower, box.upper))
    inverse_df = None if box.inverse_df is None else box.inverse_df[..., None]
    box = Box(lower, upper, box.cov[..., None, :, :], None, inverse_df)
    distances = _distances(box)
    is_close = (distances > least_distance).all(axis=-1, keepdims=True)
    numbers = jnp.arange(distances.shape[-1], dtype=jnp.int32).reshape(*[1] * (box.rank - 1), -1, 1)
    exits = exit_box(box, numbers)[0]
    limits = select(is_close, exits[:2], (lower, jnp.where(numbers == 0, upper, -jnp.inf)))
    corr = jnp.where(is_close[..., None], exits.cov, box.cov)
    return box._replace(lower=limits[0], upper=limits[1], cov=corr), is_close[..., 0]


def sum_of_exits(is_outside: bool, logs: Array, is_close: Array) -> Array:
    """Return the log of the mass outside or inside, from the `logs` of `all_exits`: (..., exits, shifts)."""
    total = log_sum(jnp.moveaxis(logs, -2, 0))
    return jnp.where(is_close == is_outside, total, log1mexp(total))


# One exit after another in a loop, so that the kernel is compiled once. This has no reverse mode.


def by_either_side(log_mass: Callable[[Box], Array], least_distance: float, box: Box) -> Array:
    """Return log P for boxes with one batch axis, given a kernel `log_mass` that computes it directly.

    Where all limits are beyond `least_distance`, P is close to 1, and is taken as 1 - Σ exits instead.
    """
    is_close = _distances(box).min(axis=-1) > least_distance
    # The loop runs at least once, so that an invalid matrix gives NaN even if the box has no exit.
    counts = jnp.where(is_close, exit_count(box, huge(box.upper)), 1)

    def add_exit(number: Array, total: Array) -> Array:
        is_exit, outside = is_close & (number < counts), jax.tree.map(bounded, exit_box(box, number)[0])
        # The transposes put the batch axis last, where `is_exit` broadcasts.
        value = log_mass(jax.tree.map(lambda a, b: jnp.where(is_exit, a.T, b.T).T, outside, box))
        return jnp.where((number < counts) | jnp.isnan(value), jnp.logaddexp(total, value), total)

    total = lax.fori_loop(
        jnp.int32(0), counts.max(initial=1), add_exit, jnp.full_like(box.upper[:, 0], -jnp.inf)
    )
    return jnp.where(is_close, log1mexp(total), total)
