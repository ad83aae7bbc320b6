"""The standard normal cut to an interval: its mass, its moments and its quantiles, however far out it is."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jax_bvn._numerics.elementary import exp, log
from jax_bvn._numerics.fusion import stored
from jax_bvn._numerics.polynomial import polynomial
from jax_bvn._numerics.rules import custom_jvp, dot
from jax_bvn._univariate.interval import log_mass_and_hazard, near_end
from jax_bvn._univariate.normal import SQRT_2PI, bounded, huge, log_pdf, scaled_tail

# Where Q(z) = e^(-r²/2), this is r - z to 4e-8: a numerator and a denominator in r - √(2·log 2). A quantile
# to full precision would take most of the sampler's time.
# fmt: off
_GAP = (
    (
        1.177410022515e+00, 1.239960706522e+00, 3.658260274269e-01, 3.841308465827e-02, 1.422383958214e-03,
        1.698874969858e-05, 5.700309988643e-08, 4.157797169605e-11, 3.417334958183e-15,
    ),
    (
        1.000000000000e+00, 1.457116709952e+00, 6.937829278504e-01, 1.310598753987e-01, 1.002441350657e-02,
        2.881098147961e-04, 2.767696062347e-06, 7.584895654598e-09, 4.477032747736e-12, 2.773253443115e-16,
    ),
)
# fmt: on
_FAR = 400
_Pair = tuple[Array, Array]


def exp_of_ratio(log_ratio: Array) -> Array:
    """Return a ratio of densities from its log, whose rounding could overflow it in a very far tail."""
    return jnp.exp(jnp.minimum(log_ratio, math.log(huge(log_ratio))))


def moments(lower: Array | None, upper: Array, width: Array) -> tuple[Array, Array, Array]:
    """Return the log of the mass, the mean, and the variance to two digits."""
    lower = jnp.full_like(upper, -huge(upper)) if lower is None else lower
    near = near_end(lower, upper)
    log_mass, hazard = log_mass_and_hazard(near, width)
    drop = -width * (near + 0.5 * width)
    mean = -hazard * jnp.expm1(drop)
    variance = 1 - mean * (mean - near) - hazard * jnp.exp(drop) * width
    # That cancels for an interval that is far out or thin, where the law is nearly exponential or uniform.
    precision = jnp.maximum(near, 0) ** 2 + 12 / width**2
    variance = jnp.where(precision > float(jnp.finfo(near.dtype).eps) ** -0.25, 1 / precision, variance)
    results = log_mass, jnp.where(lower + upper >= 0, mean, -mean), variance
    return jax.tree.map(stored, results)


def _from_below(upper: Array, width: Array | None, share: Array) -> _Pair:
    """Do `mass_and_quantile` where the upper end is nearer to 0, with masses in units of e^(-peak²/2)."""
    peak = jnp.minimum(upper, 0)
    top = exp(-0.5 * jnp.maximum(upper, 0) ** 2)
    tail = stored(top * scaled_tail(abs(upper)))
    mass, below = jnp.where(upper > 0, 1 - tail, tail), jnp.zeros_like(tail)
    if width is not None:
        fall = jnp.maximum(upper, 0) - width
        bottom = exp(-fall * (peak + 0.5 * fall))
        below = stored(bottom * scaled_tail(bounded(abs(upper - width))))
        is_thin = width * (1 + abs(upper)) < 2 * float(jnp.finfo(width.dtype).eps) ** (1 / 3)
        mass = jnp.where(is_thin, width * (bottom + top) * (0.5 / SQRT_2PI), mass - below)
        mass = stored(mass)

    below, above = below + share * mass, tail + (1 - share) * mass
    is_positive = (upper > 0) & (above < below)
    is_far = peak < -_FAR  # There Q(z) = φ(z)/|peak| is closer than the fit.
    rest = jnp.where(is_positive, above, below) * jnp.where(is_far, -SQRT_2PI * peak, 1)
    root = jnp.sqrt(peak * peak - 2 * log(rest))
    t = jnp.minimum(root - math.sqrt(2 * math.log(2)), 2 * _FAR)
    size = root - jnp.where(is_far, 0, polynomial(_GAP[0], t) / polynomial(_GAP[1], t))
    return log(mass) - 0.5 * peak * peak, stored(jnp.where(is_positive, size, -size))


@custom_jvp
def mass_and_quantile(lower: Array | None, upper: Array, width: Array, share: Array) -> _Pair:
    """Return the log of the mass, and the point that has 0 < `share` < 1 of it below.

    The width repeats upper - lower with all its digits, and has no derivative of its own.
    """
    if lower is None:
        return _from_below(bounded(upper), None, share)
    lower, upper = bounded(lower), bounded(upper)
    is_mirrored = lower + upper > 0
    share = jnp.where(is_mirrored, 1 - share, share)
    log_mass, point = _from_below(jnp.minimum(upper, -lower), width, share)
    return log_mass, jnp.where(is_mirrored, -point, point)


def end_slopes(lower: Array | None, upper: Array, share: Array, log_mass: Array, point: Array) -> list[_Pair]:
    """Return the slopes of `mass_and_quantile` in the lower end, if there is one, and in the upper."""

    def at(end: Array, sign: int, pull: Array) -> _Pair:
        hazard = exp_of_ratio(log_pdf(end) - log_mass)
        return sign * hazard, pull * exp_of_ratio(0.5 * (point - end) * (point + end))

    in_lower = [] if lower is None else [at(bounded(lower), -1, 1 - share)]
    return [*in_lower, at(bounded(upper), 1, share)]


@mass_and_quantile.defjvp
def _rule(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[_Pair, _Pair]:
    lower, upper, _, share = primals
    results = mass_and_quantile(*primals)
    of_mass, of_point = zip(*end_slopes(lower, upper, share, *results), strict=True)
    changes = jax.tree.leaves(tangents[:2])
    return results, (dot(of_mass, changes), dot(of_point, changes))
