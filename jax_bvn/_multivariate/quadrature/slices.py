"""A box in three dimensions, cut into the rectangles X₁ = t, its *slices*.

Given X₁ = t, variable i has the limits (limit - ρ₁ᵢ·t)/√(1 - ρ₁ᵢ²), and the two have their partial
correlation. Arrays have the variables on their first axis and the rows on their last. Entry i of a vector of
correlations is that of the other two variables. Two variables whose correlation is ±1 are *twins*.

Rounding blurs whether a matrix is singular, so `consistent_correlations` decides that once, for every slice
and face.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._bivariate.geometry import conditional_z, inverse_sd, is_singular, residual
from jax_bvn._bivariate.logcdf import logcdf
from jax_bvn._bivariate.rectangle.geometry import Rectangle
from jax_bvn._bivariate.rectangle.probability import log_rectangle
from jax_bvn._multivariate.quadrature.variables import QuadratureBox
from jax_bvn._numerics.elementary import log
from jax_bvn._numerics.linalg import least_variance, slack
from jax_bvn._numerics.xla_workarounds import materialise
from jax_bvn._univariate.normal import huge, log_pdf


def noise_variance(rho: Array) -> Array:
    """Return the conditional variance under which it counts as rounding, and so as 0."""
    return least_variance(rho, 1)


def neighbours(rho: Array) -> tuple[Array, Array]:
    """Return the correlations of each variable with the next one, and with the one after that."""
    return jnp.roll(rho, -2, axis=0), jnp.roll(rho, -1, axis=0)


def _variance(rho: Array) -> Array:
    """Return 1 - ρ², the variance of one variable of a pair given the other."""
    return (1 - rho) * (1 + rho)


def _covariance(rho: Array) -> Array:
    """Return for each variable the covariance of the other two given it."""
    second, third = neighbours(rho)
    return residual(second, rho, third)


def _partial(rho: Array) -> Array:
    """Return for each variable the partial correlation of the other two given it."""
    return _covariance(rho) * jnp.multiply(*neighbours(inverse_sd(rho)))


def _is_greatest(values: Array) -> Array:
    return jnp.stack([jnp.argmax(values, axis=0) == i for i in range(3)])


def is_semidefinite(rho: Array) -> Array:
    """Tell where adding the `slack` to the diagonal makes the matrix positive definite."""
    rho = rho / (1 + slack(rho, 3))
    return (abs(rho) < 1).all(axis=0) & (abs(_partial(rho)[0]) < 1)


def _snap_to_singular(rho: Array) -> tuple[Array, Array]:
    """Make exactly singular a matrix that is so within rounding. Return its correlations, and where it is."""
    rho = jnp.clip(rho, -1, 1)
    covariance, variances = _covariance(rho), jnp.multiply(*neighbours(_variance(rho)))
    # The determinant over the largest variance of a pair is the least conditional variance.
    is_flat = (variances - covariance**2)[:1] <= noise_variance(rho) * _variance(rho).max(
        axis=0, keepdims=True
    )
    flat = rho + (jnp.where(covariance < 0, -1, 1) * jnp.sqrt(variances) - covariance)
    # Change the largest correlation, which has to move least.
    rho = materialise(jnp.where(is_flat & _is_greatest(abs(rho)), flat, rho))
    is_twin = _variance(rho) < noise_variance(rho)
    # If both other pairs are twins, so is this one.
    is_twin |= jnp.logical_and(*neighbours(is_twin))
    return jnp.where(is_twin, jnp.sign(rho), rho), is_flat


def _null_vector(rho: Array) -> Array:
    """Return the longest row of the adjugate. At rank two it is normal to the plane of the mass."""
    is_last, is_next = neighbours(_is_greatest(_variance(rho)))
    with_next, with_last = neighbours(_covariance(rho))
    return materialise(jnp.where(is_next, -with_next, jnp.where(is_last, -with_last, _variance(rho))))


@jax.jit
def consistent_correlations(rho: Array) -> tuple[Array, Array, Array]:
    """Return the correlations, the partial correlations, and the `_null_vector`.

    Both kinds of correlation are exactly ±1 where they are so within rounding. Every face of a box must see
    the same matrix, or their derivatives would not add up.
    """
    fixed = lax.stop_gradient(rho)
    flat, is_flat = _snap_to_singular(fixed)
    # The snapped values, with the derivatives of the original ones.
    rho = materialise(flat + (rho - fixed))
    partial = jnp.where(is_flat, jnp.sign(_partial(rho)), jnp.clip(_partial(rho), -1, 1))
    # A twin of the given variable has the score 0 where their limits tie. These correlations then give each
    # of two tied faces Φ(0) = 1/2 of the derivative, and each of three Φ₂(0, 0; 1/2) = 1/3.
    twins = neighbours(is_singular(rho))
    shared = jnp.where(jnp.logical_and(*twins), 0.5 * jnp.sign(rho), 0)
    return rho, materialise(jnp.where(jnp.logical_or(*twins), shared, partial)), _null_vector(flat)


class Slices(NamedTuple):
    """Boxes in three dimensions, to be sliced along their first variable. Each field is (3, ...)."""

    lower: Array | None
    upper: Array
    rho: Array  # Entry i is the correlation of the other two variables,
    partial: Array  # and this is their partial correlation given variable i.
    normal: Array  # The normal of the plane that holds the mass, if the matrix has rank two.

    @classmethod
    def of(cls, box: QuadratureBox) -> "Slices":
        *lower, upper = jnp.unstack(box.ends)
        return cls(lower[0] if lower else None, upper, *consistent_correlations(box.rho[::-1]))

    def rolled(self, first: int) -> "Slices":
        """Return the same boxes with variable `first` in front."""
        return jax.tree.map(lambda part: jnp.roll(part, -first, axis=0), self)

    def rolls(self) -> "Slices":
        """Return the boxes with each variable in front, on a new first batch axis."""
        return jax.tree.map(lambda *parts: jnp.stack(parts, 1), *map(self.rolled, range(3)))

    def led_by(self, first: Array) -> "Slices":
        """Do `rolled` with a choice for each box."""
        return jax.tree.map(
            lambda a, b, c: materialise(jnp.where(first[None] == 0, a, jnp.where(first[None] == 1, b, c))),
            *map(self.rolled, range(3)),
        )

    def ends(self) -> list[Array]:
        return [self.upper] if self.lower is None else [self.lower, self.upper]

    def limits(self, axis: int) -> tuple[Array, Array]:
        upper = self.upper[axis]
        return jnp.full_like(upper, -huge(upper)) if self.lower is None else self.lower[axis], upper

    def leading_rho(self) -> Array:
        """Return the correlations of X₂ and of X₃ with X₁."""
        return self.rho[:0:-1]

    def without_twins(self) -> tuple["Slices", Array, Array]:
        """Merge into X₁ any variable that is ±X₁.

        Return the boxes without the limits of those variables, and the interval to which all limits confine
        X₁.
        """
        with_first = jnp.concatenate([jnp.zeros_like(self.rho[:1]), self.leading_rho()])
        far = huge(self.upper)
        is_twin = is_singular(with_first)
        lower = jnp.full_like(self.upper, -far) if self.lower is None else self.lower
        signs = jnp.trunc(with_first.at[0].set(1))
        start = jnp.where(signs == 0, -far, jnp.where(signs > 0, lower, -self.upper)).max(axis=0)
        stop = jnp.where(signs == 0, far, jnp.where(signs > 0, self.upper, -lower)).min(axis=0)
        lifted = (
            None if self.lower is None else jnp.where(is_twin, -far, lower),
            jnp.where(is_twin, far, self.upper),
        )
        return Slices(*lifted, *self[2:]), start, jnp.where(stop > start, stop, start)

    def support(self, start: Array, stop: Array) -> tuple[Array, Array]:
        """Narrow an interval to the t whose slices have mass, if each slice's mass lies on a line."""
        rho, sign = self.leading_rho(), self.partial[0]
        scales = inverse_sd(rho)
        y, z = (jnp.stack(self.limits(i + 1)) * scales[i][None] for i in (0, 1))
        # The line meets the slice while speed·t is between these two bounds.
        bounds = jnp.where(sign[None] > 0, y - z[::-1], y + z)
        speed = residual(rho[1] * scales[1], rho[0] * scales[0], sign)
        binds = is_singular(sign) & (speed != 0)
        ends = jnp.clip(bounds / jnp.where(binds, speed, 1)[None], start[None], stop[None])
        return jnp.where(binds, ends.min(axis=0), start), jnp.where(binds, ends.max(axis=0), stop)

    def at(self, t: Array) -> Rectangle:
        """Return the slices at each t along the first axis, standardised."""
        rho = self.leading_rho()[:, None]
        limits = (conditional_z(t, end[None], rho[i]) for i in (0, 1) for end in self.limits(i + 1))
        return Rectangle._make([*limits, self.partial[:1]])

    def side(self, *point: Array) -> Array:
        """Return the sign of `normal`·point: the side of the plane that the point is on.

        Positive and negative terms are summed apart, so the rounding is the same whichever variable is in
        front.
        """
        terms = [
            entry[(None,) * (x.ndim - entry.ndim)] * x for entry, x in zip(self.normal, point, strict=True)
        ]
        return jnp.sign(sum(jnp.maximum(x, 0) for x in terms) + sum(jnp.minimum(x, 0) for x in terms))

    def widths(self) -> Array:
        """Return the slices' two standardised widths, which do not depend on t, with all their digits."""
        rho, lower, upper = self.leading_rho(), self.ends()[0], self.upper
        return jnp.where(is_singular(rho), huge(rho), (upper - lower)[1:] * inverse_sd(rho))

    def open_at(self, t: Array) -> tuple[Rectangle, Array]:
        """Do `at` so that rounding closes no slice. Return too a thin one's true over its rounded area."""
        box = self.at(t)
        if self.lower is None:
            return box, jnp.ones_like(t)
        widths = self.widths()
        *x_limits, x_ratio = _keep_open(box.x_lower, box.x_upper, widths[:1])
        *y_limits, y_ratio = _keep_open(box.y_lower, box.y_upper, widths[1:])
        return Rectangle._make([*x_limits, *y_limits, box.rho]), x_ratio * y_ratio

    def log_mass_of(self, box: Rectangle) -> Array:
        """Return the log of the mass of a slice."""
        return logcdf(box.x_upper, box.y_upper, box.rho) if self.lower is None else log_rectangle(*box)

    def log_density(self, t: Array) -> Array:
        """Return the log of φ(t) times the mass of the slice."""
        box, ratio = self.open_at(t)
        return log_pdf(t) + self.log_mass_of(box) + (0 if self.lower is None else log(ratio))


def _keep_open(lower: Array, upper: Array, width: Array) -> tuple[Array, Array, Array]:
    """Return limits that rounding has not made equal and, for a thin interval, the true width over theirs.

    Shifting a thin interval costs digits of its width, to which its mass is proportional.
    """
    # XLA workaround (jaxlib 0.10 to 0.12): store the limits, so that every pass reads the same rounding.
    lower = materialise(lower)
    step = 2 * float(jnp.finfo(lower.dtype).eps) * abs(lower)
    is_thin = (width * (1 + abs(lower)) < 0.1) | (width < 2 * step)
    upper = materialise(jnp.where(is_thin, lower + jnp.maximum(width, step), upper))
    ratio = jnp.where(is_thin, width, 1) / jnp.where(is_thin, upper - lower, 1)
    return lower, upper, lax.stop_gradient(ratio)
