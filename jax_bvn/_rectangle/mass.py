"""The mass of a rectangle, over the density at its most likely point so that it does not underflow.

It comes from one of three sums, each free of serious cancellation where it is used:

- Four orthants, all opening away from the origin, so that the largest is of the size of the box.
- Close to ρ = ±1, the mass on the line y = ±x, plus what four slivers add to it.
- For a box that is thin against the local scale of the density, a Taylor series across it.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._bivariate.centre import komelj_series
from jax_bvn._bivariate.geometry import is_valid, residual
from jax_bvn._bivariate.orthant import negate_where, orthant, owen_pairs
from jax_bvn._numerics.arrays import nan_unless, select, zeros_like_all
from jax_bvn._numerics.fusion import in_separate_pass
from jax_bvn._rectangle.geometry import Rectangle, crest_slip, relative_density
from jax_bvn._rectangle.strip import strip_mass, thin_sides
from jax_bvn._univariate.interval import scaled_interval


def _corner_term(box: Rectangle, is_right: Array, is_top: Array, series_sum: Array) -> Array:
    """Return one corner's signed share of the mass."""
    x, y = box.corner(is_right, is_top)
    mode_x, mode_y = box.mode()
    past_line = box.off_line(x, y) > 0
    flip_x, flip_y = select(
        box.hugs_line(),
        (past_line, past_line ^ (box.rho > 0)),
        (box.x_lower + box.x_upper > 2 * box.rho * mode_y, box.y_lower + box.y_upper > 2 * box.rho * mode_x),
    )
    x, y, rho = negate_where(flip_x, x), negate_where(flip_y, y), negate_where(flip_x ^ flip_y, box.rho)
    offset, scaled = orthant(x, y, rho, negate_where(flip_x ^ flip_y, series_sum))

    # Move to the point whose q is the orthant's lead.
    on_edge = residual(jnp.minimum(x, y), jnp.maximum(x, y), rho) >= 0
    moved = jnp.where(on_edge & (x > y), rho * y, x), jnp.where(on_edge & (x <= y), rho * x, y)
    slip = crest_slip(on_edge, select(x > y, moved[::-1], moved), rho)
    point = negate_where(flip_x, moved[0]), negate_where(flip_y, moved[1])
    scale = relative_density(point, box.reference(), box.rho, slip)
    term = jnp.where(box.is_near_one(), 0, offset) + scaled * scale
    return negate_where(is_right ^ is_top ^ flip_x ^ flip_y, term)


def _corner_sum(box: Rectangle) -> Array:
    """Add up the four corners in a loop, so that the orthant kernel is compiled once."""

    def add_corner(index: Array, total: Array) -> Array:
        is_right, is_top = index % 2 == 1, index >= 2

        def pairs_of(*arguments: Array) -> list[tuple[Array, Array]]:
            return owen_pairs(*Rectangle(*arguments).corner(is_right, is_top), arguments[-1])

        total, given = lax.optimization_barrier((total, box))  # As in `komelj_series`.
        return total + _corner_term(given.bounded(), is_right, is_top, komelj_series(pairs_of, *given))

    return lax.fori_loop(0, 4, add_corner, zeros_like_all(*box))


def _level(given: Rectangle, corner_sum: Array) -> Array:
    box = given.bounded()
    thin, transpose = thin_sides(box)
    reference = select(transpose, box.reference()[::-1], box.reference())
    lower, upper, bottom, top = select(transpose, box.transposed()[:4], box[:4])
    strip = Rectangle(
        lower, jnp.where(thin, upper, lower), bottom, top, box.rho
    )  # Of width 0 where it goes unused.
    middle = 0.5 * (strip.x_lower + strip.x_upper)

    # No box needs both the middle of a strip and the line, so one interval serves for either.
    cut = select(thin, strip.cut(middle), box.line())
    offset, scaled = scaled_interval(cut.near, cut.width)
    mass = jnp.where(box.is_near_one(), 0, offset) + scaled
    mass = jnp.where(thin, strip_mass(strip, middle, cut, mass), jnp.where(box.hugs_line(), mass, 0))
    slip = crest_slip(~thin | (cut.near < 0), cut.peak, box.rho)
    level = mass * relative_density(cut.peak, reference, box.rho, slip) + jnp.where(thin, 0, corner_sum)

    # This ends on a division for the same reason as `level_of`.
    divisor = nan_unless(is_valid(given.rho, *given[:4]), jnp.ones_like(level))
    return jnp.where(box.is_empty(), 0, level) / divisor


@jax.jit
def box_level(box: Rectangle) -> Array:
    """Return the mass less 1 where it is near 1, and the mass times e^lead elsewhere."""
    return in_separate_pass(_level, box, _corner_sum(box))
