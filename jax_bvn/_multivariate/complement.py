"""The outside of a box, cut into disjoint boxes: in each, one limit is passed and all nearer ones are kept.

Each such exit is a tail problem, whose mass has a small relative error. So their sum has one too, however
close to 1 the mass of the box is.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._multivariate.box import handicap
from jax_bvn._multivariate.quadrature.variables import Variables
from jax_bvn._numerics.logsumexp import log_rest
from jax_bvn._univariate.normal import bounded, huge

# With every limit further out than this, a rule for the inside leaves few digits of 1 - P.
_CLOSE_TO_ONE = {"float32": 3, "float64": 5}
Limits = tuple[Array | None, Array]


def reaches(lower: Array | None, upper: Array) -> Array:
    """Return on the last axis how far each limit is from the mean, counted outwards."""
    return upper if lower is None else jnp.concatenate([upper, -lower], axis=-1)


def exit_count(lower: Array | None, upper: Array, far: float | None = None) -> Array:
    """Return how many exits are not empty. Those come first. A limit is infinite from `far` on."""
    return (reaches(lower, upper) < (far or huge(upper))).sum(axis=-1, dtype=jnp.int32)


def exit_limits(lower: Array | None, upper: Array, number: Array) -> tuple[Limits, Array]:
    """Return the limits of an exit, and the signs of its variables. Those of an orthant are orthants."""
    size, reach = upper.shape[-1], reaches(lower, upper)
    ranks = handicap(lax.stop_gradient(reach))
    is_earlier = jnp.tri(reach.shape[-1], k=-1, dtype=bool)[(None,) * (reach.ndim - 1)]
    own, other = ranks[..., :, None], ranks[..., None, :]
    places = jnp.where(is_earlier, other <= own, other < own).sum(axis=-1, dtype=jnp.int32)
    kept, is_passed = jnp.where(places < number, reach, jnp.inf), places == number
    is_above, is_below = is_passed[..., :size], is_passed[..., -size:]
    signs = jnp.where(is_above, -1, jnp.ones_like(upper))
    if lower is None:
        return (None, jnp.where(is_above, -upper, kept)), signs
    upper = jnp.where(is_above, -upper, jnp.where(is_below, lower, kept[..., :size]))
    return (jnp.where(is_above | is_below, -jnp.inf, -kept[..., size:]), upper), signs


def exit_box(
    lower: Array | None, upper: Array, corr: Array, number: Array
) -> tuple[Array | None, Array, Array]:
    """Return the limits and the correlations of an exit."""
    limits, signs = exit_limits(lower, upper, number)
    return *limits, corr * signs[..., :, None] * signs[..., None, :]


def by_either_side(rule: Callable[[Variables], Array], box: Variables) -> Array:
    """Return the log masses that `rule` gives, for one batch axis, but from the exits where close to 1.

    One loop makes all the calls, so the rule is compiled once. It has no reverse mode.
    """
    lower, upper, corr = box.arrays()
    is_close = reaches(lower, upper).min(axis=-1) > _CLOSE_TO_ONE[upper.dtype.name]
    # Even a box with no exit is tried once, for the sake of an invalid matrix.
    counts = jnp.where(is_close, exit_count(lower, upper), 1)

    def add(number: Array, total: Array) -> Array:
        own = Variables.of(*jax.tree.map(bounded, exit_box(lower, upper, corr, number)))
        is_exit = is_close & (number < counts)
        value = rule(jax.tree.map(lambda a, b: jnp.where(is_exit[(None,) * (a.ndim - 1)], a, b), own, box))
        return jnp.where((number < counts) | jnp.isnan(value), jnp.logaddexp(total, value), total)

    start = jnp.zeros_like(counts).max(initial=0)
    total = lax.fori_loop(start, counts.max(initial=1), add, jnp.full_like(upper[:, 0], -jnp.inf))
    return jnp.where(is_close, log_rest(total), total)
