"""The gradient of log P for a box in three dimensions, in closed form.

The derivative of P in a limit is the density integrated over its face. By Plackett's identity, the derivative
in ρ₁₂ is a mixed difference, over the four edges along X₃, of

    F(x₁, x₂) = φ₂(x₁, x₂)·P(X₃ is within its limits | x₁, x₂).

Across a thin side a difference would cancel, so there the derivative of F is integrated instead. Throughout,
`value` is log P.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bvn._bivariate.geometry import conditional_z, inverse_sd, is_singular
from jax_bvn._multivariate.quadrature.slices import Slices
from jax_bvn._multivariate.quadrature.variables import QuadratureBox
from jax_bvn._numerics.gauss import gauss_legendre
from jax_bvn._univariate.interval import log_mass_and_hazard, moments, near_end
from jax_bvn._univariate.normal import bounded, huge, log_pdf

# Reorders results for the pairs (0, 1), (1, 2), (2, 0) into the order of `QuadratureBox.rho`.
PAIRS = np.array([0, 2, 1], np.int32)
# A side is thin if log F changes by less than this across it. Three Gauss nodes then suffice.
_THIN = {"float32": 1.5, "float64": 0.15}


def _exp_of_ratio(log_ratio: Array) -> Array:
    """Return a ratio of densities from its log, whose rounding could overflow it in a very far tail."""
    return jnp.exp(jnp.minimum(log_ratio, math.log(huge(log_ratio))))


def _signed(ends: list[Array]) -> tuple[Array, Array]:
    """Stack (lower, upper) or (upper,), and give each its sign. One at infinity becomes 0, with sign 0."""
    stacked = jnp.stack(ends)
    signs = jnp.stack([-jnp.ones_like(ends[0]), jnp.ones_like(ends[0])][-len(ends) :])
    is_finite = abs(stacked) < huge(stacked)
    return jnp.where(is_finite, stacked, 0), jnp.where(is_finite, signs, 0)


class _Difference(NamedTuple):
    """F(upper) - F(lower), as the sum of signs·F + weights·F' over the points on the first axis."""

    points: Array
    signs: Array
    weights: Array

    @classmethod
    def across(cls, ends: list[Array], is_thin: Array) -> "_Difference":
        """Use the two ends, or across a thin side three Gauss nodes. The ends are padded to three points."""
        points, signs = _signed(ends)
        if len(ends) == 1:
            return cls(points, signs, jnp.zeros_like(signs))
        nodes, weights = gauss_legendre(3, points.dtype, is_thin.ndim)
        half = jnp.where(is_thin, 0.5 * (points[1] - points[0]), 0)[None]
        points, signs = jnp.concatenate([points, points[1:]]), jnp.concatenate([signs, 0 * signs[1:]])
        return cls(
            jnp.where(is_thin[None], points[:1] + half * (1 + nodes), points),
            jnp.where(is_thin[None], 0, signs),
            half * weights,
        )


def _whitening(slices: Slices) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Return the derivatives in x₁ and x₂ of two z-scores: y, of X₂ given X₁, and z, of X₃ given both."""
    (with_second, with_third), partial = slices.leading_rho(), slices.partial[0]
    y_2 = inverse_sd(with_second)
    y_1 = -with_second * y_2
    z_1 = -(with_third * inverse_sd(with_third) + partial * y_1) * inverse_sd(partial)
    return (y_1, y_2), (z_1, -partial * y_2 * inverse_sd(partial))


def _thin_sides(slices: Slices, value: Array) -> tuple[Array, Array]:
    """Tell where the sides of X₁ and of X₂ are thin, given the log of the mass."""
    (y_1, y_2), (z_1, z_2) = _whitening(slices)
    widths = slices.upper - slices.ends()[0]
    is_regular = ~is_singular(slices.partial[0]) & ~is_singular(slices.rho).any(axis=0)
    # A derivative of log F is at most √precision times the Mahalanobis distance, whose square is under
    # 2·|value|.
    most = _THIN[value.dtype.name] ** 2 / (2 + 2 * abs(value))
    return (
        is_regular & (widths[0] ** 2 * (1 + y_1**2 + z_1**2) < most),
        is_regular & (widths[1] ** 2 * (y_2**2 + z_2**2) < most),
    )


def _third_interval(slices: Slices, t: Array, x: Array, y: Array) -> tuple[Array, Array, Array]:
    """Return the limits of z given X₁ = t and X₂ = x, and their distance with all its digits."""
    box = slices.at(t)
    is_step = is_singular(box.rho)[None] | is_singular(slices.rho[1])[None, None]
    # For a singular matrix X₃ is determined, and z is ±huge. If a corner lies in the plane of the mass, its
    # three edges must agree on which side it is, so they all ask `side`.
    outward = (huge(t) * jnp.sign(slices.normal[2]))[None, None]
    lower, upper = (
        bounded(
            jnp.where(
                is_step,
                outward * slices.side(t[None], x[:, None], limit[None, None]),
                conditional_z(y, end[None], box.rho[None]),
            )
        )
        for limit, end in zip(slices.limits(2), box[2:4], strict=True)
    )
    width = upper - lower
    if slices.lower is not None:
        exact = (slices.widths()[1] * inverse_sd(slices.partial[0]))[None, None]
        width = jnp.where(~is_step & (exact < 1), exact, width)
    return lower, upper, jnp.where(width <= 0, 0, width)


def _in_correlation(slices: Slices, value: Array) -> Array:
    """Return d log P/dρ₁₂. The arrays have the axes (points of X₂, points of X₁, ...)."""
    first, second = (
        _Difference.across([end[i] for end in slices.ends()], is_thin)
        for i, is_thin in enumerate(_thin_sides(slices, value))
    )
    t, rho = first.points[None], slices.rho[2][None, None]
    y = conditional_z(t, second.points[:, None], rho)
    is_reached = abs(y) < huge(y)
    y = jnp.where(is_reached, y, 0)
    lower, upper, width = _third_interval(slices, first.points, second.points, y)
    near = near_end(lower, upper)
    log_third, hazard = log_mass_and_hazard(near, width)
    densities = _exp_of_ratio(log_pdf(t) + log_pdf(y) + log_third - value[None, None])

    factors = first.signs[None] * second.signs[:, None]
    if slices.lower is not None:
        (y_1, y_2), (z_1, z_2) = ((a[None, None], b[None, None]) for a, b in _whitening(slices))
        mean, excess, far_hazard = moments(near, width, hazard)
        lost_variance = mean * excess + far_hazard * width
        mean = jnp.where(lower + upper >= 0, mean, -mean)
        # The derivatives of log F in x₁, in x₂ and in both.
        grad_first, grad_second = -t - y * y_1 - mean * z_1, -y * y_2 - mean * z_2
        grad_both = -y_1 * y_2 - lost_variance * z_1 * z_2
        factors = (first.signs[None] + first.weights[None] * grad_first) * (
            second.signs[:, None] + second.weights[:, None] * grad_second
        ) + first.weights[None] * second.weights[:, None] * grad_both
    return (jnp.where(is_reached, factors, 0) * densities).sum(axis=(0, 1)) * inverse_sd(slices.rho[2])


def log_gradient(box: QuadratureBox, value: Array) -> QuadratureBox:
    """Return the derivatives of `value`, the log of the mass of the box."""
    # An empty box gets the gradient 0, by dividing by an infinite mass.
    rolls, value = Slices.of(box).rolls(), jnp.where(value == -jnp.inf, jnp.inf, value)[None]
    t, signs = _signed([end[0] for end in rolls.ends()])
    faces = signs * _exp_of_ratio(rolls.log_density(t) - value[None])
    return QuadratureBox(faces, _in_correlation(rolls, value)[PAIRS])
