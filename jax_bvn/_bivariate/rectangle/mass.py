"""The mass of a box that is thin in x, by the Taylor series of f = φ(x)·P(y_lower < Y ≤ y_upper | x).

With d = φ(x)·φ(k) on each of the two long edges, f' = -x·f + ρ/s·(d_lower - d_upper), and each d is a
Gaussian in x. So all the terms follow from f and d in the middle.

The mass of a rectangle, over the density at its most likely point so that it does not underflow.

It comes from one of three sums, each free of serious cancellation where it is used:

- Four orthants, all opening away from the origin, so that the largest is of the size of the box.
- Close to ρ = ±1, the mass on the line y = ±x, plus what four slivers add to it.
- For a box that is thin against the local scale of the density, a Taylor series across it.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._bivariate.cdf import negate_where, orthant, owen_pairs
from jax_bvn._bivariate.geometry import Point, conditional_z, inverse_sd, is_singular, is_valid, residual
from jax_bvn._bivariate.komelj_series import komelj_series
from jax_bvn._bivariate.rectangle.geometry import Cut, Rectangle, crest_slip, relative_density
from jax_bvn._numerics.arrays import nan_unless, select, zeros_like_all
from jax_bvn._numerics.elementary import horner
from jax_bvn._numerics.xla_workarounds import in_separate_pass
from jax_bvn._univariate.interval import relative_pdf, scaled_interval
from jax_bvn._univariate.normal import SQRT_2PI

_ORDER = 6
# The width, in local scales, up to which that order has full precision.
_THIN = {"float32": 1.2, "float64": 0.12}


def _relative_width(box: Rectangle, mode: Point) -> Array:
    """Return the square of the width in x, in units of the scale on which the density changes."""
    x, y = mode
    width = box.x_upper - box.x_lower
    truncation = jnp.minimum(width * inverse_sd(box.rho), 2) ** 2 * (3 + conditional_z(y, x, box.rho) ** 2)
    rounding = jnp.minimum(abs(width * x) / 16, 2) ** 2  # The recurrence amplifies it by e^|width·x/2|.
    return truncation + rounding


def thin_sides(box: Rectangle) -> tuple[Array, Array]:
    """Tell where the box is thin, and where it is thinner in y than in x."""
    x, y = box.mode()
    in_x, in_y = _relative_width(box, (x, y)), _relative_width(box.transposed(), (y, x))
    thin = (jnp.minimum(in_x, in_y) <= _THIN[x.dtype.name] ** 2) & ~is_singular(box.rho)
    return thin, thin & (in_y < in_x)


def strip_mass(box: Rectangle, x: Array, cut: Cut, mass: Array) -> Array:
    """Return the box's mass over e^(-q) at the peak of its `cut` at the middle x, given the cut's `mass`."""
    half = 0.5 * (box.x_upper - box.x_lower)
    step = half * inverse_sd(box.rho)
    forcing = [jnp.zeros_like(mass)] * _ORDER
    near, far = relative_pdf(cut.near, jnp.zeros_like(mass)), relative_pdf(cut.near, cut.width)
    for y, sign, is_near in ((box.y_lower, 1, cut.lower_is_near), (box.y_upper, -1, ~cut.lower_is_near)):
        slope = step * conditional_z(y, x, box.rho)
        previous, term = jnp.zeros_like(mass), sign * jnp.where(is_near, near, far)
        for n in range(_ORDER):
            forcing[n] += term
            previous, term = term, (slope * term + step * step * previous) * (-1 / (n + 1))

    terms = [jnp.zeros_like(mass), mass]
    for n in range(_ORDER):
        change = box.rho * step * (1 / SQRT_2PI) * forcing[n] - half * (x * terms[-1] + half * terms[-2])
        terms.append(change * (1 / (n + 1)))

    # x is rounded, so it is well off centre in a box that is a few ulps wide.
    integral = [term * (1 / (n + 1)) for n, term in enumerate(terms[1:])]
    below, above, unit = x - box.x_lower, box.x_upper - x, 1 / jnp.where(half > 0, half, 1)
    return (below * horner(integral, -below * unit) + above * horner(integral, above * unit)) * (1 / SQRT_2PI)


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
