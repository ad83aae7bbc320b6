"""The normal on an interval: its mass, mean and variance, accurate when the interval is far out or thin.

An interval is [near, near + width], mirrored if need be so that `near` is the end closer to 0. Keeping the
width as a number of its own saves its digits when the ends have been shifted or scaled.

The mass is Q(near) - Q(near + width), with the factor e^(-near²/2) kept apart so that it cannot underflow.
For a thin interval that difference cancels, and a Taylor series about the middle takes its place.

The *hazard* is φ(near) over the mass, the *far hazard* is the same at the other end, and the *excess* is
E[Z - near].
"""

import math

import jax.numpy as jnp
from jax import Array

from jax_bvn._numerics.elementary import exp
from jax_bvn._numerics.gauss import gauss_legendre
from jax_bvn._numerics.rules import custom_jvp
from jax_bvn._numerics.xla_workarounds import materialise
from jax_bvn._univariate.normal import SQRT_2PI, bounded, is_far_tail, scaled_tail, tail_excess

_HERMITE_TERMS = 5
# Gauss's nodes for the moments, and by how much the log density falls over the stretch that they cover.
_QUADRATURE = {"float32": (12, 22), "float64": (24, 42)}


@custom_jvp
def expm1(z: Array) -> Array:
    """Return e^z - 1. JAX takes the derivative as 1 + expm1(z), which keeps no digits of a small e^z."""
    return jnp.expm1(z)


expm1.defjvps(lambda dz, _, z: dz * jnp.exp(z))


def near_end(lower: Array, upper: Array) -> Array:
    """Return the end closer to 0, negative if the interval holds 0."""
    return jnp.where(lower + upper >= 0, lower, -upper)


def relative_pdf(near: Array, step: Array) -> Array:
    """Return φ(near + step) over the largest φ in the interval."""
    peak = jnp.maximum(near, 0)
    distance = (near - peak) + step
    return exp(-distance * (peak + 0.5 * distance))


def scaled_interval(near: Array, width: Array) -> tuple[Array, Array]:
    """Return (offset, scaled) such that the mass is offset + scaled·e^(-max(near, 0)²/2)."""
    half = 0.5 * width
    middle = near + half
    thin = half * (middle + 2) <= 0.15

    # One exponential serves both methods: φ in the middle of a thin interval, or at the near end of another.
    pdf = relative_pdf(near, jnp.where(thin, half, 0))
    near_tail = jnp.where(near < 0, -pdf, pdf) * scaled_tail(abs(near))
    difference = near_tail - relative_pdf(near, width) * scaled_tail(near + width)

    # The Taylor series about the middle: width·φ(middle)·Σ He_2j(middle)·half^2j/(2j + 1)!.
    half = jnp.where(thin, half, 0)
    even = total = jnp.ones_like(middle)  # `even` and `odd` are He_n(middle)·half^n, for the last two n.
    odd = jnp.zeros_like(middle)
    for n in range(2, 2 * _HERMITE_TERMS, 2):
        odd = half * middle * even - (n - 2) * (half * half) * odd
        even = half * middle * odd - (n - 1) * (half * half) * even
        total += even / math.factorial(n + 1)
    offset = ((near < 0) & ~thin).astype(near.dtype)
    return offset, jnp.where(thin, width * pdf * total / SQRT_2PI, difference)


@custom_jvp
def log_mass_and_hazard(near: Array, width: Array) -> tuple[Array, Array]:
    """Return the log of the mass, and φ(near) over the mass. An empty interval gives (-inf, 0)."""
    offset, scaled = scaled_interval(near, width)
    value = jnp.where(offset > 0, jnp.log1p(offset * scaled), jnp.log(abs(scaled)))
    mass = jnp.where(width > 0, offset + scaled, jnp.inf)
    hazard = jnp.exp(-0.5 * jnp.minimum(near, 0) ** 2) / (SQRT_2PI * mass)
    return value - 0.5 * jnp.maximum(near, 0) ** 2, hazard


@log_mass_and_hazard.defjvp
def _log_mass_and_hazard_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (near, width), (d_near, d_width) = primals, tangents
    value, hazard = log_mass_and_hazard(near, width)
    mean, excess, far_hazard = moments(near, width, hazard)
    d_hazard = hazard * (materialise(excess) * d_near - far_hazard * d_width)
    return (value, hazard), (far_hazard * d_width - mean * d_near, d_hazard)


def far_excess(near: Array, width: Array, far_hazard: Array) -> Array:
    """Return the excess where `is_far_tail(near)`, from the tails beyond the two ends."""
    near_excess, end_excess = tail_excess(near), tail_excess(near + width)
    mass_beyond = far_hazard * (1 / jnp.maximum(near + width + end_excess, 1))  # Over that of the interval.
    return near_excess - mass_beyond * (width + (end_excess - near_excess))


def moments(near: Array, width: Array, hazard: Array) -> tuple[Array, Array, Array]:
    """Return the mean, the excess and the far hazard of the mirrored interval."""
    log_ratio = -width * (near + 0.5 * width)  # That of φ at the two ends.
    mean, far_hazard = -hazard * expm1(log_ratio), hazard * jnp.exp(log_ratio)
    return mean, jnp.where(is_far_tail(near), far_excess(near, width, far_hazard), mean - near), far_hazard


def mean_and_variance(lower: Array, upper: Array, width: Array) -> tuple[Array, Array]:
    """Return the mean and the variance of a standard normal that is truncated to an interval with mass."""
    near = near_end(lower, upper)

    # The closed form, which cancels unless the interval is wide and central.
    is_wide = (near < 0.5) & (width > 1)
    start = jnp.where(is_wide, jnp.maximum(near, -40), 0)  # φ is exactly 0 from there on.
    length = jnp.where(is_wide, jnp.minimum(width, 80), 1)
    mean, excess, far_hazard = moments(start, length, log_mass_and_hazard(start, length)[1])
    closed_form = mean, 1 - mean * excess - far_hazard * length

    # Otherwise Gauss's rule, up to where the log density has fallen by `fall`. Its nodes are on axis 0.
    count, fall = _QUADRATURE[near.dtype.name]
    nodes, weights = gauss_legendre(count, near.dtype, near.ndim)
    start = jnp.where(is_wide, 0, near)
    half = 0.5 * jnp.minimum(width, 2 * fall / (start + jnp.sqrt(start * start + 2 * fall)))
    steps = half[None] * (1 + nodes)
    masses = weights * jnp.exp(-steps * (start[None] + 0.5 * steps))
    total, first, second = (sum(jnp.unstack(masses * (1 + nodes) ** power)) for power in range(3))
    by_quadrature = start + half * first / total, half * half * (second / total - (first / total) ** 2)

    mean, variance = (jnp.where(is_wide, *both) for both in zip(closed_form, by_quadrature, strict=True))
    return jnp.where(lower + upper >= 0, mean, -mean), variance


def log_interval(lower: Array, upper: Array) -> Array:
    """Return log(Φ(upper) - Φ(lower)). It is -inf, with gradient 0, unless lower < upper."""
    lower, upper = bounded(lower), bounded(upper)
    return log_mass_and_hazard(near_end(lower, upper), jnp.where(upper <= lower, 0, upper - lower))[0]
