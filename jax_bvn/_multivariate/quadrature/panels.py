"""Where to put quadrature nodes when a box in three dimensions is cut into slices X₁ = t.

As a function of t, the integrand is made of Gaussian *bumps*, or of their integrals: one from the inside of
the slice, one from each of its sides and one from each corner. A nearly singular matrix makes some of them
very narrow. But a bump is negligible nine widths from its centre, so a panel need only be short compared with
the bumps that it overlaps. With a singular matrix the bump of a corner has no width: it is a kink, and a
panel ends on it.

An *exponent* is -log(density) up to a constant. Arrays are (bumps, rows) or (panels, rows).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bvn._bivariate.geometry import exponent, inverse_sd, is_singular, residual
from jax_bvn._multivariate.quadrature.slices import Slices
from jax_bvn._numerics.elementary import inverse_sqrt
from jax_bvn._numerics.xla_workarounds import materialise
from jax_bvn._univariate.normal import bounded

# Values of t are left out where the log density is this far below its peak.
_DEPTH = {"float32": 17, "float64": 34}
# The length of a panel, in widths of a bump, is found by bisecting its log: start from `_LONGEST`, and
# multiply by each of the `_FACTORS` if the panels then still cover the range.
_LONGEST, _FACTORS = 64, np.append(1, 16 ** -(0.5 ** np.arange(1, 6)))


def _least(values: Array) -> Array:
    return values.min(axis=0, keepdims=True)


def _least_exponent(slices: Slices, t: Array) -> Array:
    """Return the exponent at the most likely point of each slice."""
    box = slices.at(t)
    x, y = box.mode()
    return 0.5 * t * t + jnp.where(is_singular(box.rho), 0.5 * x * x, exponent(x, y, box.rho))


def bumps(slices: Slices) -> tuple[Array, Array, Array]:
    """Return the centre, the width and the least exponent of each bump."""
    rho, scales = slices.partial[0], inverse_sd(slices.leading_rho())
    zero, (b, c) = 0 * rho, slices.leading_rho() * scales  # This zero is sharded like the rest.
    ends = [end[1:] * scales for end in slices.ends()]
    # A bump's exponent is (t² + (y - b·t)² + (z - c·t)²)/2. These are its (y, b, z, c).
    inside = [(zero, zero, zero, zero)]
    edges = [edge for y, z in ends for edge in ((y, b, zero, zero), (zero, zero, z, c))]
    across = inverse_sd(rho)
    corners = [
        (y, b, residual(y, z, rho) * across, residual(b, c, rho) * across) for y, _ in ends for _, z in ends
    ]
    y, b, z, c = map(jnp.stack, zip(*inside, *edges, *corners, strict=True))
    # At a kink the last square has infinite weight, so the other two get the weight 0.
    weight = jnp.stack([1 + zero] * (1 + len(edges)) + [jnp.where(is_singular(rho), zero, 1)] * len(corners))
    variance = 1 / jnp.maximum(weight * (1 + b * b) + c * c, float(jnp.finfo(c.dtype).tiny) ** 0.5)
    centre = bounded((weight * b * y + c * z) * variance)
    return (
        centre,
        jnp.sqrt(weight * variance),
        0.5 * (centre**2 + (y - b * centre) ** 2 + (z - c * centre) ** 2),
    )


def panel_edges(slices: Slices, support: tuple[Array, Array], count: int) -> Array:
    """Return the edges of `count` panels that cover every t that matters."""
    lower, upper = (end[None] for end in support)
    centre, width, floor = bumps(slices)
    # The least exponent is convex in t, and each of its pieces is the exponent of a bump. So its minimum is
    # at a bump's centre, and it passes a given level where a bump does.
    candidates = jnp.clip(centre, lower, upper)
    exponents = materialise(_least_exponent(slices, candidates))
    least = _least(exponents)
    mode = _least(jnp.where(exponents == least, candidates, upper))
    # The second term allows for rounding in a huge exponent.
    depth = _DEPTH[least.dtype.name] + 1000 * float(jnp.finfo(least.dtype).eps) * least
    reach = width * jnp.sqrt(2 * jnp.maximum(least + depth - floor, 0))
    starts, stops = centre - reach, centre + reach
    # Where a bump is higher than the integrand's peak, within `crest` of its centre, it cannot be part of the
    # integrand. Only its flank can, which falls off over a shorter length.
    crest = width * jnp.sqrt(2 * jnp.maximum(least - 1 - floor, 0))
    flank = jnp.where(crest > 0, (reach - crest) * inverse_sqrt(2 * depth + 2), width)

    # The range to cover ends at a crossing on either side of the mode where the integrand is negligible.
    crossings = jnp.concatenate([starts, stops])
    is_deep = _least_exponent(slices, crossings) >= least + 0.97 * depth
    first = jnp.maximum(-_least(-jnp.where(is_deep & (crossings < mode), crossings, lower)), lower)
    last = jnp.minimum(_least(jnp.where(is_deep & (crossings > mode), crossings, upper)), upper)
    stops = jnp.where(floor < least + depth, stops, first)

    def cover(length: Array) -> Array:
        """Return where each panel ends, if none is longer than `length` widths of a bump that it touches."""

        def advance(edge: Array, _: None) -> tuple[Array, Array]:
            step = length * jnp.where(abs(edge - centre) > crest, flank, width)
            allowed = jnp.where(stops > edge, jnp.maximum(starts, edge + step), last)
            edge = jnp.minimum(_least(allowed), last)
            return edge, edge[0]

        return lax.scan(advance, first, length=count)[1]

    def shorten(state: tuple[Array, Array], factor: Array) -> tuple[tuple[Array, Array], None]:
        length, ends = state
        trial = cover(length * factor)
        is_enough = (trial[-1:] >= last) | (factor == 1)
        return (jnp.where(is_enough, length * factor, length), jnp.where(is_enough, trial, ends)), None

    start = jnp.full_like(last, _LONGEST), jnp.broadcast_to(last, (count, *last.shape[1:]))
    (_, ends), _ = lax.scan(shorten, start, jnp.asarray(_FACTORS, last.dtype))
    return jnp.concatenate([first, ends[:-1], last])
