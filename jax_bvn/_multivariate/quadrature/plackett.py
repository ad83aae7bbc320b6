"""Orthants in three and four dimensions by Plackett's identity, with an estimate of the error.

The variables are cut into two blocks, and the correlations between the blocks are multiplied by t. At t = 0
the mass is a product. From there to t = 1, each such ρ of variables X and Y adds the term

    ρ·∫ φ₂(x, y; tρ)·P(the other variables are below their limits | X = x, Y = y) dt.

The matrix turns singular at t = 1/m, where m is the largest canonical correlation of the blocks. Putting
t = 2v/((1 + v²)·m) takes out that square root, and leaves every singularity on the circle |v| = 1.
"""

import math
from collections.abc import Callable
from functools import reduce
from itertools import accumulate, combinations
from operator import add
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bvn._bivariate.geometry import inverse_spread, residual
from jax_bvn._bivariate.level import probability
from jax_bvn._multivariate.quadrature.variables import Variables
from jax_bvn._numerics.arrays import select
from jax_bvn._numerics.elementary import exp, inverse_sqrt
from jax_bvn._numerics.fusion import own_pass, stored
from jax_bvn._numerics.rows import RowFunction, on_rows
from jax_bvn._numerics.rules import custom_jvp
from jax_bvn._univariate.normal import log_pdf, scaled_tail

_NODES = {"float32": {3: 10, 4: 8}, "float64": {3: 18, 4: 14}}
# The ways to cut the variables into the first two and the rest.
_CUTS: dict[int, list[tuple[int, ...]]] = {
    3: [(0, 1, 2), (0, 2, 1), (1, 2, 0)],
    4: [(0, 1, 2, 3), (0, 2, 1, 3), (0, 3, 1, 2)],
}
# The variables of each term: X, Y, the other one in the block of X, and that in the block of Y.
_TERMS: dict[int, list[tuple[int, ...]]] = {
    3: [(0, 2, 1), (1, 2, 0)],
    4: [(0, 2, 1, 3), (0, 3, 1, 2), (1, 2, 0, 3), (1, 3, 0, 2)],
}
# Beyond this m², something can happen after the last node.
_LARGEST_SQUARE = 0.999
# On adversarial orthants the truncation error reaches some hundreds of times its estimate.
_MARGIN = 5000


class Estimate(NamedTuple):
    mass: Array
    error: Array


def _ndtr(z: Array) -> Array:
    """Return Φ(z) to z² ulps, which is all that a rounded z allows."""
    tail = exp(-0.5 * z * z) * scaled_tail(abs(z))
    return jnp.where(z > 0, 1 - tail, tail)


def _bivariate(x: Array, y: Array, rho: Array) -> Array:
    return stored(own_pass(probability, x, y, rho))  # Or XLA would copy the kernel into each user.


def _terms(box: Variables) -> Variables:
    """Return the variables of each term, for the cut that leaves the most correlation within the blocks."""
    variances = (1 - box.rho) * (1 + box.rho)
    first, second, third = jnp.unstack(variances if box.size == 3 else variances[:3] * variances[:2:-1])

    def choose(a: Array, b: Array, c: Array) -> Array:
        grow = (None,) * (a.ndim - first.ndim)
        is_second, is_third = (second < first)[grow], (third < jnp.minimum(first, second))[grow]
        return stored(jnp.where(is_third, c, jnp.where(is_second, b, a)))

    return jax.tree.map(choose, *(box.in_orders(np.take(cut, _TERMS[box.size])) for cut in _CUTS[box.size]))


class _Links(NamedTuple):
    """The correlations of X, Y, and what is left of their partners X' and Y' once X and Y explain them."""

    rho: Array  # of X and Y
    within: list[Array]  # of X and its partner, and of Y and its own
    across: list[Array]  # of X' and Y, and of Y' and X
    partners: Array  # of X' and Y'

    @classmethod
    def of(cls, rho: Array) -> "_Links":
        if len(rho) == 3:
            r, a, e = jnp.unstack(rho)
            return cls(r, [a], [_partial(r, e, a)], jnp.zeros_like(r))
        r, a, f, e, b, g = jnp.unstack(rho)
        e = _partial(r, e, a)
        return cls(r, [a, b], [e, _partial(r, f, b)], _partial(e, _partial(f, g, a), b))

    def canonical(self) -> Array:
        """Return m, the largest singular value of the correlations of (X, X') with (Y, Y')."""
        r, g, (e, *f) = self.rho, self.partners, self.across
        if not f:
            return jnp.sqrt(r * r + e * e)
        return 0.5 * (jnp.sqrt((r + g) ** 2 + (e - f[0]) ** 2) + jnp.sqrt((r - g) ** 2 + (e + f[0]) ** 2))


def _partial(x: Array, y: Array, rho: Array) -> Array:
    return residual(x, y, rho) * inverse_spread(rho)


def _last_v(links: _Links) -> tuple[Array, Array]:
    """Return v at t = 1, and whether the matrix is far enough from singular for the error to be known."""
    m = links.canonical()
    left = (1 - m) * (1 + m)
    least = left * reduce(jnp.minimum, [(1 - rho) * (1 + rho) for rho in links.within])
    is_regular = (left > 1 - _LARGEST_SQUARE) & (least > 100 * float(jnp.finfo(m.dtype).eps))
    return m / (1 + jnp.sqrt(abs(left))), is_regular


def _along_path(
    upper: tuple[Array, ...], links: _Links, last: Array, share: np.ndarray
) -> tuple[Array, list[Array]]:
    """Return ρ·φ₂·dt/d(share) at v = share·last, and the limits and correlation of the other variables.

    With t = top/bottom, each result has one root of its own, and so needs one pass.
    """
    top, bottom = (1 + last * last) * share, 1 + (last * share) ** 2
    rho, across = top * links.rho, [top * link for link in links.across]
    variance = (bottom - rho) * (bottom + rho)
    gaps = bottom * upper[1] - rho * upper[0], bottom * upper[0] - rho * upper[1]
    lefts = [variance - link * link for link in across]
    others = [
        (_partial(upper[i], upper[2 + i], links.within[i]) * variance - across[i] * gaps[i])
        * inverse_sqrt(variance * left)
        for i, left in enumerate(lefts)
    ]
    if len(others) == 2:
        covariance = top * links.partners * variance + across[0] * across[1] * rho
        others.append(covariance * inverse_sqrt(bottom * bottom * lefts[0] * lefts[1]))
    factor = links.rho * (1 + last * last) * (2 - bottom) * inverse_sqrt(variance * bottom * bottom)
    return exp(-0.5 * (upper[0] ** 2 + gaps[0] ** 2 * (1 / variance))) * (factor * (0.5 / math.pi)), others


def _rule(count: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Return Gauss's nodes on (0, 1), and weights for the integral and its last two Legendre moments."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    moments = weights * np.polynomial.legendre.legvander(nodes, count - 1).T[[0, -2, -1]]
    return (0.5 + 0.5 * nodes).astype(dtype), (0.5 * moments).astype(dtype)


def _integrands(
    upper: tuple[Array, ...], links: _Links, last: Array, shares: np.ndarray
) -> tuple[Array, Array]:
    """Return the mass at t = 0, and the integrands, with an axis for the nodes and one for the terms."""
    batch = [1] * (last.ndim - 2)
    if len(upper) == 3:
        density, (limit,) = _along_path(upper, links, last, shares.reshape(-1, 1, *batch))
        pair = own_pass(probability, upper[0][0, 0], upper[2][0, 0], links.within[0][0, 0])
        return stored(pair * _ndtr(upper[1][0, 0])), density * _ndtr(limit)
    # The two blocks go to an extra node, so that the bivariate kernel is compiled once.
    shares, is_first = (
        np.pad(shares, (0, 1)).reshape(-1, 1, *batch),
        (np.arange(4) == 0).reshape(1, -1, *batch),
    )
    density, others = _along_path(upper, links, last, shares)
    blocks = [jnp.where(is_first, a, b) for a, b in (upper[:2], upper[2:], links.within)]
    rest = _bivariate(*(stored(jnp.where(shares == 0, a, b)) for a, b in zip(blocks, others, strict=True)))
    return rest[-1, 0] * rest[-1, 1], (density * rest)[:-1]


def orthant(box: Variables) -> Estimate:
    """Return P(X ≤ upper) for limits within ±40. The error is inf or NaN where the matrix is no good."""
    dtype, info = box.ends.dtype, jnp.finfo(box.ends.dtype)
    eps, tiny = float(info.eps), float(info.tiny)
    if box.size < 3:
        mass = _ndtr(box.ends[0, 0]) if box.size == 1 else _bivariate(*box.ends[0], *box.rho)
        return Estimate(mass, eps * mass)

    count, terms = _NODES[dtype.name][box.size], _terms(box)
    (shares, weights), links = _rule(count, dtype), _Links.of(terms.rho[:, None])
    last, is_regular = _last_v(jax.tree.map(lambda link: link[:, :1], links))
    start, integrands = _integrands(jnp.unstack(terms.ends[0, :, None]), links, last, shares)
    integrals, *moments = jnp.unstack(jnp.tensordot(weights, integrands, 1, precision="highest"))

    # The error is the moment of twice the degree. The fall to it is no faster than that seen so far, nor than
    # the singularity at v = 1 allows.
    tail = abs(moments[0]) + abs(moments[1])
    fall = (last[0] / (1 + jnp.sqrt(abs(1 - last[0]))) ** 2) ** count
    misses = tail * jnp.maximum(fall, tail / jnp.maximum(abs(integrals), tiny))
    total, size, truncation = (reduce(add, jnp.unstack(part)) for part in (integrals, abs(integrals), misses))
    size += start + tiny
    rounding = eps * size * (1 + 2 * abs(jnp.log(size)))  # An exponential magnifies that of its argument.
    return Estimate(start + total, jnp.where(is_regular[0, 0], rounding + _MARGIN * truncation, jnp.inf))


# The error allowed in the log is a + b·max(1, |log|).
_TOLERANCE = {"float32": {3: (0, 1.6e-6), 4: (8e-6, 1.6e-6)}, "float64": {3: (0, 5e-14), 4: (1e-10, 0)}}
# Smaller masses go to the careful rule. Their powers underflow, and at d = 4 their slopes may cancel.
_SMALLEST = {"float32": {3: 1e-9, 4: 1e-9}, "float64": {3: 1e-75, 4: 1e-12}}
# A limit this far out acts as infinite: φ is exactly 0 there.
_REACH = 40
# How many hard orthants, or boxes, the careful rule takes at a time.
_CHUNKS = {3: (256, 192), 4: (64, 64)}


def _is_accurate(size: int, estimate: Estimate) -> Array:
    mass, error = estimate
    fixed, scaled = _TOLERANCE[mass.dtype.name][size]
    allowed = mass * (fixed + scaled * jnp.maximum(1, -jnp.log(abs(mass))))
    return (error <= allowed) & (mass > _SMALLEST[mass.dtype.name][size])


def _estimate(box: Variables, gives_up: bool = False) -> Estimate:
    """Add up the orthants at the finite corners of each box. The loop ends when no box needs it."""
    box = box._replace(ends=jnp.clip(box.ends, -_REACH, _REACH))
    if len(box.ends) == 1:
        return orthant(box)
    # Each bit of a corner's number stands for one of the finite lower limits.
    is_finite = jnp.unstack((box.ends[0] > -_REACH).astype(jnp.int32))
    *bits, corners = accumulate(is_finite, lax.shift_left, initial=jnp.ones_like(is_finite[0]))
    masks = jnp.stack(bits) * jnp.stack(is_finite)

    def add_corner(state: tuple[Array, Estimate]) -> tuple[Array, Estimate]:
        number, (ends, rho) = lax.optimization_barrier((state[0], box))  # As in `series`.
        own = orthant(Variables(jnp.where(number & masks > 0, ends[0], ends[1])[None], rho))
        sign, (mass, error) = 1 - 2 * (lax.population_count(number) % 2).astype(ends.dtype), state[1]
        # The errors are mostly rounding, which is independent from corner to corner.
        added = Estimate(mass + sign * own.mass, jnp.sqrt(error * error + own.error * own.error))
        total = select(number < corners, added, state[1])
        if gives_up:  # After a power of two of corners the sum is a larger box, and its error only grows.
            is_lost = (number & (number + 1) == 0) & ~_is_accurate(box.size, total)
            total = total._replace(error=jnp.where(is_lost, jnp.inf, total.error))
        return number + 1, total

    def is_unfinished(state: tuple[Array, Estimate]) -> Array:
        needed = state[0] < corners
        return (needed & (state[1].error < jnp.inf) if gives_up else needed).any()

    zero = jnp.zeros_like(box.ends[0, 0])
    return lax.while_loop(
        is_unfinished, add_corner, (jnp.zeros_like(corners).max(initial=0), Estimate(zero, zero))
    )[1]


@custom_jvp
def _with_slopes(mass: Array, box: Variables) -> Array:
    """Return `mass`, with the derivatives of the mass of `box`."""
    return mass


def _mass(box: Variables) -> Array:
    if box.size == 0:
        return jnp.ones(box.ends.shape[2:], box.ends.dtype)
    return _with_slopes(_estimate(lax.stop_gradient(box)).mass, box)


def _densities(box: Variables) -> Array:
    """Return φ at the limits of the first variable, negated at a lower one."""
    signs = np.array([-1, 1][-len(box.ends) :], box.ends.dtype)
    return signs.reshape(-1, *[1] * (box.ends.ndim - 2)) * jnp.exp(log_pdf(box.ends[:, 0]))


def _leading_with(box: Variables, count: int) -> Variables:
    """Return the boxes with each set of `count` variables in front."""
    every = range(box.size)
    orders = [[*own, *(i for i in every if i not in own)] for own in combinations(every, count)]
    return box.in_orders(np.array(orders))


@_with_slopes.defjvp
def _mass_jvp(primals: tuple[Array, Variables], tangents: tuple[Array, Variables]) -> tuple[Array, Array]:
    """The slope in a limit is the density on its face. By Plackett's identity, that in ρ is on an edge."""
    (_, box), (_, change) = primals, tangents
    single = _leading_with(box, 1)
    slope = (_densities(single) * _mass(single.on_faces()) * change.ends).sum(axis=(0, 1))
    if box.size > 1:
        double = _leading_with(box, 2)
        faces = double.on_faces()
        edges = _densities(double) * (_densities(faces) * _mass(faces.on_faces())).sum(axis=0)
        slope += (edges.sum(axis=0) * inverse_spread(double.rho[0]) * change.rho).sum(axis=0)
    return _with_slopes(*primals), slope


def log_mass(box: Variables) -> tuple[Array, Array]:
    """Return the log of each mass and whether it is certified. If not, it is 0, with finite derivatives."""
    # The faces must keep this orientation: only for it is the cancellation known to be small.
    box = box.mirrored() if len(box.ends) == 2 else box
    estimate = _estimate(lax.stop_gradient(box), gives_up=True)
    # Close to 1 the log is P - 1, which must hold 1% unless there is no limit within reach.
    is_whole = (abs(box.ends) >= _REACH).all(axis=(0, 1))
    is_resolved = (estimate.error <= 0.005 * (1 - estimate.mass)) | is_whole
    mass = stored(jnp.where(_is_accurate(box.size, estimate) & is_resolved, estimate.mass, 0))
    is_certified = mass > 0
    mass = jnp.where(is_certified, mass, 1)
    harmless = box._replace(rho=jnp.where(is_certified[None], box.rho, 0))
    return jnp.log(_with_slopes(mass, harmless)), is_certified


def or_else(
    careful: Callable[[Variables, Any], Array], box: Variables, shared: Any = None, width: int = 1
) -> tuple[Array, Array]:
    """Return on a last axis `width` logs of each mass, and where they are the fast rule's.

    The other boxes go to the `careful` rule, with one batch axis and with what they all share.
    """
    size, (value, is_certified) = box.size, log_mass(box)

    @jax.jit
    def of_rows(rows: Array, shared: Any) -> Array:
        return careful(Variables.unpacked(size, rows), shared).reshape(-1, width)

    function = RowFunction(of_rows, width, _CHUNKS[size][len(box.ends) - 1])
    others = on_rows(function, ~is_certified, box.packed(), shared)
    return jnp.where(is_certified[..., None], value[..., None], others), is_certified
