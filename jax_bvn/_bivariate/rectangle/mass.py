"""The mass of a rectangle, scaled so that it does not underflow.

The textbook sum of Φ₂ over the four corners cancels unless the box is large and central. So the mass comes
from one of three sums, each free of serious cancellation where it is used:

1. An ordinary or far box is four orthants, mirrored to open away from the origin. The largest is then of the
   size of the box.
2. Close to ρ = ±1, it is the mass at ρ = ±1, which lies on the line y = ±x, plus four orthants that are
   mirrored to open away from that line, and so are slivers.
3. A box that is thin against the local scale of the density is a Taylor series across it (`_thin_strip`).

Every term is divided by e^(-q) at the box's `reference` point. An `offset` needs no such scale, as it arises
only near the origin, where the reference is the origin. The cost is four runs of the kernel of Φ₂, and one
more pass, of 0.65 such runs, for the line and the series.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._bivariate.cdf import offset_and_scaled, owen_pairs
from jax_bvn._bivariate.geometry import Point, conditional_z, inverse_sd, is_singular, is_valid, residual
from jax_bvn._bivariate.komelj_series import OwenPairs, komelj_series
from jax_bvn._bivariate.rectangle.geometry import Rectangle, Segment, relative_density, ridge_rounding
from jax_bvn._numerics.arrays import nan_unless, negate_where, select, zeros_like_all
from jax_bvn._numerics.elementary import horner
from jax_bvn._numerics.xla_workarounds import in_separate_pass
from jax_bvn._univariate.interval import relative_pdf, scaled_interval
from jax_bvn._univariate.normal import SQRT_2PI

_TAYLOR_ORDER = 6
# The width, in local scales, up to which that order has full precision.
_THIN = {"float32": 1.2, "float64": 0.12}


@jax.jit
def scaled_mass(box: Rectangle) -> Array:
    """Return P - 1 where the box `is_near_one`, and P·e^reference_q elsewhere."""
    return in_separate_pass(_combine, box, _corner_sum(box))


def _corner_sum(box: Rectangle) -> Array:
    """Add up the four orthants in a loop, so that their kernel is compiled once.

    Unrolling the loop is no faster and compiles many times slower. Nor does it pay to store what the four
    corners share: with the normal margins at no cost at all, a rectangle would take only 6% less time.
    """

    def add_corner(index: Array, total: Array) -> Array:
        is_right, is_top = index % 2 == 1, index >= 2

        def pairs_of(*fields: Array) -> OwenPairs:
            return owen_pairs(*Rectangle(*fields).corner(is_right, is_top), fields[-1])

        # XLA workaround (jaxlib 0.10 to 0.12): the barrier keeps it from hoisting shared work and storing it.
        total, same_box = lax.optimization_barrier((total, box))
        return total + _corner_term(same_box.bounded(), is_right, is_top, komelj_series(pairs_of, *same_box))

    return lax.fori_loop(0, 4, add_corner, zeros_like_all(*box))


def _corner_term(box: Rectangle, is_right: Array, is_top: Array, series_sum: Array) -> Array:
    """Return the mirrored orthant at one corner, with its sign in the sum."""
    x, y = box.corner(is_right, is_top)
    mode_x, mode_y = box.mode()
    is_past_line = box.offset_from_line(x, y) > 0
    # In sum 1, a variable is mirrored if its midpoint is above its conditional mean at the mode.
    flip_x, flip_y = select(
        box.is_close_to_line(),
        (is_past_line, is_past_line ^ (box.rho > 0)),
        (box.x_lower + box.x_upper > 2 * box.rho * mode_y, box.y_lower + box.y_upper > 2 * box.rho * mode_x),
    )
    x, y, rho = negate_where(flip_x, x), negate_where(flip_y, y), negate_where(flip_x ^ flip_y, box.rho)
    # The series is odd in the product hk of each pair, so mirroring one variable only changes its sign.
    offset, scaled = offset_and_scaled(x, y, rho, negate_where(flip_x ^ flip_y, series_sum))

    # `scaled` is relative to the density at the peak, where q = least_q. Rescale it to the reference.
    on_edge = residual(jnp.minimum(x, y), jnp.maximum(x, y), rho) >= 0
    peak = jnp.where(on_edge & (x > y), rho * y, x), jnp.where(on_edge & (x <= y), rho * x, y)
    rounding = ridge_rounding(on_edge, select(x > y, peak[::-1], peak), rho)
    peak = negate_where(flip_x, peak[0]), negate_where(flip_y, peak[1])
    scale = relative_density(peak, box.reference(), box.rho, rounding)
    term = jnp.where(box.is_near_one(), 0, offset) + scaled * scale
    return negate_where(is_right ^ is_top ^ flip_x ^ flip_y, term)


def _combine(given: Rectangle, corner_sum: Array) -> Array:
    """Return the corner sum, plus the mass on the line in sum 2, or in its place the series of sum 3."""
    box = given.bounded()

    # The strip is the box with its thin side in x. Where it goes unused, its width is 0.
    is_thin, transpose = _thin_sides(box)
    reference = select(transpose, box.reference()[::-1], box.reference())
    left, right, bottom, top = select(transpose, box.transposed()[:4], box[:4])
    strip = Rectangle(left, jnp.where(is_thin, right, left), bottom, top, box.rho)
    middle = 0.5 * (strip.x_lower + strip.x_upper)

    # No box needs both the middle of a strip and the line, so one normal interval serves for either.
    segment = select(is_thin, strip.segment_at(middle), box.segment_on_line())
    offset, scaled = scaled_interval(segment.near, segment.width)
    mass = jnp.where(box.is_near_one(), 0, offset) + scaled
    mass = jnp.where(
        is_thin, _thin_strip(strip, middle, segment, mass), jnp.where(box.is_close_to_line(), mass, 0)
    )
    rounding = ridge_rounding(~is_thin | (segment.near < 0), segment.peak, box.rho)
    mass = mass * relative_density(segment.peak, reference, box.rho, rounding)
    mass = mass + jnp.where(is_thin, 0, corner_sum)

    # This must end on a quotient, for the reason in `materialise`.
    one_or_nan = nan_unless(is_valid(given.rho, *given[:4]), jnp.ones_like(mass))
    return jnp.where(box.is_empty(), 0, mass) / one_or_nan


def _thin_sides(box: Rectangle) -> tuple[Array, Array]:
    """Tell where the box is thin, and where it is so in y rather than in x."""
    x, y = box.mode()
    in_x, in_y = _squared_relative_width(box, (x, y)), _squared_relative_width(box.transposed(), (y, x))
    is_thin = (jnp.minimum(in_x, in_y) <= _THIN[x.dtype.name] ** 2) & ~is_singular(box.rho)
    return is_thin, is_thin & (in_y < in_x)


def _squared_relative_width(box: Rectangle, mode: Point) -> Array:
    """Return the square of the width in x, in units of the scale on which the density changes."""
    x, y = mode
    width = box.x_upper - box.x_lower
    truncation = jnp.minimum(width * inverse_sd(box.rho), 2) ** 2 * (3 + conditional_z(y, x, box.rho) ** 2)
    rounding = jnp.minimum(abs(width * x) / 16, 2) ** 2  # The recurrence amplifies it by e^|width·x/2|.
    return truncation + rounding


def _thin_strip(box: Rectangle, x: Array, segment: Segment, mass: Array) -> Array:
    """Return the mass of a box that is thin in x, given the `mass` of its `segment` at the middle x.

    Both are over e^(-q) at the segment's peak. The box's mass is the integral over x of
    f = φ(x)·P(y_lower < Y ≤ y_upper | x). With d = φ(x)·φ(k) on each of the two long edges,

        f' = -x·f + ρ/s·(d_lower - d_upper),

    and each d is a Gaussian in x. So the whole Taylor series of f follows from f and d in the middle. The
    series below are in the distance from the middle, in units of half the width.
    """
    half = 0.5 * (box.x_upper - box.x_lower)
    step = half * inverse_sd(box.rho)

    # The coefficients of d_lower - d_upper, by the recurrence of the Hermite polynomials.
    edge_terms = [jnp.zeros_like(mass)] * _TAYLOR_ORDER
    near, far = relative_pdf(segment.near, jnp.zeros_like(mass)), relative_pdf(segment.near, segment.width)
    edges = (box.y_lower, 1, segment.lower_is_near), (box.y_upper, -1, ~segment.lower_is_near)
    for y, sign, is_near in edges:
        decay = step * conditional_z(y, x, box.rho)
        previous, term = jnp.zeros_like(mass), sign * jnp.where(is_near, near, far)
        for n in range(_TAYLOR_ORDER):
            edge_terms[n] += term
            previous, term = term, (decay * term + step * step * previous) * (-1 / (n + 1))

    # The coefficients of f, from its differential equation. The leading 0 stands for the power -1.
    terms = [jnp.zeros_like(mass), mass]
    for n in range(_TAYLOR_ORDER):
        forcing = box.rho * step * (1 / SQRT_2PI) * edge_terms[n]
        terms.append((forcing - half * (x * terms[-1] + half * terms[-2])) * (1 / (n + 1)))

    # Integrate to each end separately: x is rounded, so it is well off centre in a box a few ulps wide.
    integral = [term * (1 / (n + 1)) for n, term in enumerate(terms[1:])]
    below, above, unit = x - box.x_lower, box.x_upper - x, 1 / jnp.where(half > 0, half, 1)
    return (below * horner(integral, -below * unit) + above * horner(integral, above * unit)) * (1 / SQRT_2PI)
