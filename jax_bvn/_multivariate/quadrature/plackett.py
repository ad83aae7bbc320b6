"""Boxes in three and four dimensions by Plackett's identity, with an estimate of the error.

The variables are cut into two blocks, and the correlations between the blocks are multiplied by t. At t = 0
the mass is a product. From there to t = 1, each such ρ of variables X and Y adds the term

    ρ·∫ φ₂(x, y; tρ)·P(the other variables are below their limits | X = x, Y = y) dt.

The matrix turns singular at t = 1/m, where m is the largest canonical correlation of the blocks. Putting
t = 2v/((1 + v²)·m) takes out that square root, and leaves every singularity on the circle |v| = 1.

A box is the signed sum of the orthants at its corners. A row is *certified* if the estimated error is within
`_TOLERANCE`. The integrands have the axes (nodes, terms, rows).
"""

import math
from functools import partial, reduce
from itertools import accumulate, combinations
from operator import add
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from jax_bvn._bivariate.cdf import cdf_value
from jax_bvn._bivariate.geometry import inverse_sd, residual
from jax_bvn._multivariate import chunks
from jax_bvn._multivariate.box import Box, Gradient, directional_derivative, nonzero_tangents
from jax_bvn._multivariate.quadrature.variables import Variables
from jax_bvn._numerics.arrays import select
from jax_bvn._numerics.elementary import exp, inverse_sqrt
from jax_bvn._numerics.rows import Kernel, map_rows, row_type
from jax_bvn._numerics.rules import custom_jvp
from jax_bvn._numerics.xla_workarounds import in_separate_pass, materialise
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
    return materialise(in_separate_pass(cdf_value, x, y, rho))  # Or XLA would copy the kernel into each user.


def _terms(box: Variables) -> Variables:
    """Return the variables of each term, for the cut that leaves the most correlation within the blocks."""
    variances = (1 - box.rho) * (1 + box.rho)
    first, second, third = jnp.unstack(variances if box.size == 3 else variances[:3] * variances[:2:-1])

    def choose(a: Array, b: Array, c: Array) -> Array:
        grow = (None,) * (a.ndim - first.ndim)
        is_second, is_third = (second < first)[grow], (third < jnp.minimum(first, second))[grow]
        return materialise(jnp.where(is_third, c, jnp.where(is_second, b, a)))

    return jax.tree.map(choose, *(box.in_orders(np.take(cut, _TERMS[box.size])) for cut in _CUTS[box.size]))


class _Correlations(NamedTuple):
    """The correlations of X, Y, and what is left of their partners X' and Y' once X and Y explain them."""

    rho: Array  # of X and Y
    within: list[Array]  # of X and its partner, and of Y and its own
    across: list[Array]  # of X' and Y, and of Y' and X
    partners: Array  # of X' and Y'

    @classmethod
    def of(cls, rho: Array) -> "_Correlations":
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
    return residual(x, y, rho) * inverse_sd(rho)


def _last_v(correlations: _Correlations) -> tuple[Array, Array]:
    """Return v at t = 1, and whether the matrix is far enough from singular for the error to be known."""
    m = correlations.canonical()
    left = (1 - m) * (1 + m)
    least = left * reduce(jnp.minimum, [(1 - rho) * (1 + rho) for rho in correlations.within])
    is_regular = (left > 1 - _LARGEST_SQUARE) & (least > 100 * float(jnp.finfo(m.dtype).eps))
    return m / (1 + jnp.sqrt(abs(left))), is_regular


def _along_path(
    upper: tuple[Array, ...], correlations: _Correlations, last: Array, node: np.ndarray
) -> tuple[Array, list[Array]]:
    """Return ρ·φ₂·dt/d(node) at v = node·last, and the limits and correlation of the other variables.

    With t = top/bottom, each result has one square root of its own, and so needs one pass.
    """
    top, bottom = (1 + last * last) * node, 1 + (last * node) ** 2
    rho, across = top * correlations.rho, [top * entry for entry in correlations.across]
    variance = (bottom - rho) * (bottom + rho)
    gaps = bottom * upper[1] - rho * upper[0], bottom * upper[0] - rho * upper[1]
    lefts = [variance - entry * entry for entry in across]
    others = [
        (_partial(upper[i], upper[2 + i], correlations.within[i]) * variance - across[i] * gaps[i])
        * inverse_sqrt(variance * left)
        for i, left in enumerate(lefts)
    ]
    if len(others) == 2:
        covariance = top * correlations.partners * variance + across[0] * across[1] * rho
        others.append(covariance * inverse_sqrt(bottom * bottom * lefts[0] * lefts[1]))
    factor = correlations.rho * (1 + last * last) * (2 - bottom) * inverse_sqrt(variance * bottom * bottom)
    return exp(-0.5 * (upper[0] ** 2 + gaps[0] ** 2 * (1 / variance))) * (factor * (0.5 / math.pi)), others


def _gauss_rule(count: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Return Gauss's nodes on (0, 1), and weights for the integral and its last two Legendre moments."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    moments = weights * np.polynomial.legendre.legvander(nodes, count - 1).T[[0, -2, -1]]
    return (0.5 + 0.5 * nodes).astype(dtype), (0.5 * moments).astype(dtype)


def _integrands(
    upper: tuple[Array, ...], correlations: _Correlations, last: Array, nodes: np.ndarray
) -> tuple[Array, Array]:
    """Return the mass at t = 0, and the integrands, with an axis for the nodes and one for the terms."""
    batch = [1] * (last.ndim - 2)
    if len(upper) == 3:
        density, (limit,) = _along_path(upper, correlations, last, nodes.reshape(-1, 1, *batch))
        pair = in_separate_pass(cdf_value, upper[0][0, 0], upper[2][0, 0], correlations.within[0][0, 0])
        return materialise(pair * _ndtr(upper[1][0, 0])), density * _ndtr(limit)
    # The two blocks go to an extra node, so that the bivariate kernel is compiled once.
    nodes, is_first = (
        np.pad(nodes, (0, 1)).reshape(-1, 1, *batch),
        (np.arange(4) == 0).reshape(1, -1, *batch),
    )
    density, others = _along_path(upper, correlations, last, nodes)
    blocks = [jnp.where(is_first, a, b) for a, b in (upper[:2], upper[2:], correlations.within)]
    rest = _bivariate(
        *(materialise(jnp.where(nodes == 0, a, b)) for a, b in zip(blocks, others, strict=True))
    )
    return rest[-1, 0] * rest[-1, 1], (density * rest)[:-1]


def orthant(box: Variables) -> Estimate:
    """Return P(X ≤ upper) for limits within ±40. The error is inf or NaN where the matrix is no good."""
    dtype, info = box.ends.dtype, jnp.finfo(box.ends.dtype)
    eps, tiny = float(info.eps), float(info.tiny)
    if box.size < 3:
        mass = _ndtr(box.ends[0, 0]) if box.size == 1 else _bivariate(*box.ends[0], *box.rho)
        return Estimate(mass, eps * mass)

    count, terms = _NODES[dtype.name][box.size], _terms(box)
    (nodes, weights), correlations = _gauss_rule(count, dtype), _Correlations.of(terms.rho[:, None])
    last, is_regular = _last_v(jax.tree.map(lambda part: part[:, :1], correlations))
    start, integrands = _integrands(jnp.unstack(terms.ends[0, :, None]), correlations, last, nodes)
    # XLA would flatten the axes inside the loop, which halves its speed if their length is a power of two.
    integrands = lax.optimization_barrier(integrands)
    integrals, *moments = jnp.unstack(jnp.tensordot(weights, integrands, 1, precision="highest"))

    # An n-point Gauss rule errs by about Legendre coefficient 2n. Extrapolate that from the last two, at the
    # slower of the decay seen so far and the one that the singularity at v = 1 allows.
    tail = abs(moments[0]) + abs(moments[1])
    fall = (last[0] / (1 + jnp.sqrt(abs(1 - last[0]))) ** 2) ** count
    misses = tail * jnp.maximum(fall, tail / jnp.maximum(abs(integrals), tiny))
    total, size, truncation = (reduce(add, jnp.unstack(part)) for part in (integrals, abs(integrals), misses))
    size += start + tiny
    rounding = eps * size * (1 + 2 * abs(jnp.log(size)))  # An exponential magnifies that of its argument.
    return Estimate(start + total, jnp.where(is_regular[0, 0], rounding + _MARGIN * truncation, jnp.inf))


# The error allowed in the log is a + b·max(1, |log|).
_TOLERANCE = {"float32": {3: (0, 1.6e-6), 4: (8e-6, 1.6e-6)}, "float64": {3: (0, 5e-14), 4: (1e-10, 0)}}
# Smaller masses are not certified. Their powers underflow, and at d = 4 their derivatives may cancel.
_SMALLEST = {"float32": {3: 1e-9, 4: 1e-9}, "float64": {3: 1e-75, 4: 1e-12}}
# A limit this far out acts as infinite: φ is exactly 0 there.
_REACH = 40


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
        corner = orthant(Variables(jnp.where(number & masks > 0, ends[0], ends[1])[None], rho))
        sign, (mass, error) = 1 - 2 * (lax.population_count(number) % 2).astype(ends.dtype), state[1]
        # The errors are mostly rounding, which is independent from corner to corner.
        added = Estimate(mass + sign * corner.mass, jnp.sqrt(error * error + corner.error * corner.error))
        total = select(number < corners, added, state[1])
        if gives_up:  # After a power of two of corners the sum is a larger box, and its error only grows.
            is_lost = (number & (number + 1) == 0) & ~_is_accurate(box.size, total)
            total = total._replace(error=jnp.where(is_lost, jnp.inf, total.error))
        return number + 1, total

    def is_unfinished(state: tuple[Array, Estimate]) -> Array:
        needed = state[0] < corners
        return (needed & (state[1].error < jnp.inf) if gives_up else needed).any()

    zero = jnp.zeros_like(box.ends[0, 0])
    return lax.while_loop(is_unfinished, add_corner, (jnp.int32(0), Estimate(zero, zero)))[1]


@custom_jvp
def _mass(box: Variables) -> Array:
    """Return the mass, without an estimate of its error, and with derivatives of every order."""
    return _estimate(box).mass if box.size else jnp.ones(box.ends.shape[2:], box.ends.dtype)


@_mass.defjvp
def _mass_jvp(primals: tuple[Variables], tangents: tuple[Variables]) -> tuple[Array, Array]:
    (box,), (change,) = primals, tangents
    if not box.size:
        return _mass(box), jnp.zeros(box.ends.shape[2:], box.ends.dtype)
    gradient = _gradient(box)
    return _mass(box), (gradient.ends * change.ends).sum(axis=(0, 1)) + (gradient.rho * change.rho).sum(
        axis=0
    )


def _densities(box: Variables) -> Array:
    """Return φ at the limits of the first variable, negated at a lower one."""
    signs = np.array([-1, 1][-len(box.ends) :], box.ends.dtype)
    return signs.reshape(-1, *[1] * (box.ends.ndim - 2)) * jnp.exp(log_pdf(box.ends[:, 0]))


def _leading_with(box: Variables, count: int) -> Variables:
    """Return the boxes with each set of `count` variables in front."""
    every = range(box.size)
    orders = [[*front, *(i for i in every if i not in front)] for front in combinations(every, count)]
    return box.in_orders(np.array(orders))


def _gradient(box: Variables) -> Variables:
    """A limit's derivative is the density on its face. By Plackett's identity, that of ρ is on an edge."""
    single = _leading_with(box, 1)
    in_ends = _densities(single) * _mass(single.on_faces())
    if box.size == 1:
        return Variables(in_ends, jnp.zeros_like(box.rho))
    double = _leading_with(box, 2)
    faces = double.on_faces()
    edges = _densities(double) * (_densities(faces) * _mass(faces.on_faces())).sum(axis=0)
    return Variables(in_ends, edges.sum(axis=0) * inverse_sd(double.rho[0]))


def _oriented(box: Box) -> Variables:
    """The faces must keep this orientation too: only for it is the cancellation known to be small."""
    return Variables.of(box) if box.lower is None else Variables.of(box).mirrored()


def certified_log_mass(box: Box) -> tuple[Array, Array]:
    """Return for a chunk of boxes the log of each mass, and whether it is certified. If not, it is 0."""
    variables = _oriented(box)
    estimate = _estimate(variables, gives_up=True)
    # Close to 1 the log is P - 1, which must hold 1% unless there is no limit within reach.
    is_whole = (abs(variables.ends) >= _REACH).all(axis=(0, 1))
    is_resolved = (estimate.error <= 0.005 * (1 - estimate.mass)) | is_whole
    mass = materialise(jnp.where(_is_accurate(box.size, estimate) & is_resolved, estimate.mass, 0))
    return jnp.log(jnp.where(mass > 0, mass, 1)), mass > 0


def _log_gradient(moving: tuple[str, ...], box: Box, log_mass: Array, is_certified: Array) -> Gradient:
    """Return the gradient of the log for a chunk of boxes. Where that is not certified, it is only finite."""
    eye = np.eye(box.size, dtype=log_mass.dtype)
    box = box._replace(cov=jnp.where(is_certified[:, None, None], box.cov, eye))
    in_variables, variables = _gradient(_oriented(box)), Variables.of(box)
    if box.lower is not None:
        in_variables = in_variables.mirrored(like=variables)
    gradient = jax.tree.map(lambda part: part * jnp.exp(-log_mass), in_variables).as_gradient()
    return {name: gradient[name] for name in moving}


@custom_jvp
def log_mass(box: Box) -> tuple[Array, Array]:
    """Return `certified_log_mass` for any batch."""
    kernel = Kernel(certified_log_mass, (), chunks.PLACKETT[box.size])
    return map_rows(kernel, box.rank, (box,), (row_type(box.upper), row_type(bool)))


@partial(log_mass.defjvp, symbolic_zeros=True)
def _log_mass_jvp(primals: tuple[Box], tangents: tuple[Box]) -> tuple[Any, Any]:
    (box,), moving = primals, nonzero_tangents(*tangents)
    value, is_certified = log_mass(box)
    kernel = Kernel(_log_gradient, (tuple(moving),), chunks.PLACKETT[box.size])
    gradient = map_rows(kernel, box.rank, (box, value, is_certified), box.row_types(moving))
    change = directional_derivative(box, gradient, moving)
    return (value, is_certified), (change, zero_from_primal(is_certified, symbolic_zeros=True))
