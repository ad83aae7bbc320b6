"""Chandrupatla's method for the root of an increasing function, which needs a bracket but no derivative.

The search keeps the two ends of the bracket, a (the newer) and b, and the point c that it last dropped. The
next trial is a + t·(b - a). With

    ξ = (a - b)/(c - b)   and   φ = (f(a) - f(b))/(f(c) - f(b)),

the inverse parabola through the three points is monotone if φ² < ξ and (1 - φ)² < 1 - ξ. Then t is where it
meets f = 0, and otherwise t = ½. So the search is superlinear on a smooth function, and bisects at a jump or
an infinite value.

The caller owns the loop, and evaluates the function at `Search.trial`. The first two trials are the ends, so
the function is called in one place and compiled once. Everything is elementwise.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_bvn._numerics.arrays import nan_unless, select

# Bisection alone would need about 60 steps in float64.
_MOST_STEPS = 128


class _Trial(NamedTuple):
    x: Array
    residual: Array


class Search(NamedTuple):
    """The state of the search. The root is resolved to about ε·(1 + |x|), so x should be of order 1."""

    trial: Array  # Where the function is needed next. Once `is_done`, it is the root.
    newest: _Trial
    opposite: _Trial  # The end of the bracket whose residual has the other sign.
    steps: Array
    is_done: Array

    @classmethod
    def between(cls, lower: Array, upper: Array) -> "Search":
        """Start from two ends of one shape. If the root proves to lie beyond one, the result is that end."""
        infinite = jnp.full_like(lower, jnp.inf)
        ends = _Trial(lower, -infinite), _Trial(upper, infinite)
        return cls(lower, *ends, jnp.zeros_like(lower, jnp.int32), jnp.zeros_like(lower, bool))

    def advance(self, residual: Array, tolerance: Array) -> "Search":
        """Take in the function's value at `trial`, and stop if that is within `tolerance` of 0.

        The root is NaN if a residual is, or if the steps run out. An element that is done stays as it is.
        """
        a = _Trial(self.trial, residual)
        is_same_side = (residual > 0) == (self.newest.residual > 0)
        b, c = select(is_same_side, (self.opposite, self.newest), (self.newest, self.opposite))

        resolution, width = float(jnp.finfo(a.x.dtype).eps) * (1 + abs(a.x)), abs(b.x - a.x)
        is_converged = (abs(residual) <= tolerance) | (width <= 2 * resolution)
        has_failed = jnp.isnan(residual) | (~is_converged & (self.steps >= _MOST_STEPS))
        root = nan_unless(~has_failed, jnp.where(abs(b.residual) < abs(residual), b.x, a.x))

        # After the two ends there is no third point yet, so the first inner trial is on the secant.
        fraction = jnp.where(self.steps == 1, _by_secant(a, b), _by_parabola(a, b, c))
        # A trial that keeps clear of both ends shrinks the bracket even when the root is at one of them.
        margin = resolution / width
        inner = a.x + jnp.clip(fraction, margin, 1 - margin) * (b.x - a.x)

        is_done = is_converged | has_failed
        trial = jnp.where(is_done, root, jnp.where(self.steps == 0, b.x, inner))
        return select(self.is_done, self, Search(trial, a, b, self.steps + 1, is_done))


def _by_secant(a: _Trial, b: _Trial) -> Array:
    """Return the t at which the line through a and b meets 0, or ½ if a residual is infinite."""
    rise = a.residual - b.residual
    return jnp.where(jnp.isfinite(rise), a.residual / rise, 0.5)


def _by_parabola(a: _Trial, b: _Trial, c: _Trial) -> Array:
    """Return the t of inverse quadratic interpolation, or ½ where that is not monotone."""
    fa, fb, fc = a.residual, b.residual, c.residual
    xi, phi = (a.x - b.x) / (c.x - b.x), (fa - fb) / (fc - fb)
    is_monotone = (phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi)
    # These are the Lagrange weights of b and c at f = 0.
    of_b, of_c = fa / (fb - fa) * fc / (fb - fc), fa / (fc - fa) * fb / (fc - fb)
    return jnp.where(is_monotone, of_b + of_c * (c.x - a.x) / (b.x - a.x), 0.5)
