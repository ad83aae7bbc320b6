"""Boxes in three and four dimensions by Plackett's identity, with an estimate of the error.

The variables are cut into two blocks, and the correlations between the blocks are multiplied by t. At t = 0
the mass is a product. From there to t = 1, each such ρ of variables X and Y adds the term

    ρ·∫ φ₂(x, y; tρ)·P(the other variables are below their limits | X = x, Y = y) dt.

The matrix turns singular at t = 1/m, where m is the largest canonical correlation of the blocks. Putting
t = 2v/((1 + v²)·m) takes out that square root, and leaves every singularity on the circle |v| = 1.

A box is the signed sum of the orthants at its corners. A row is *certified* if the estimated error is within
`_TOLERANCE`. The integrands have the axes (nodes, terms, rows).

This is the fast rule, which every row meets first. `dispatch._by_dimension` says why it stops at d = 4.

`pytest -m sweep tests/multivariate/test_fast.py` holds the certified rows to their tolerance, on adversarial
boxes. In simulated probit likelihoods over 99.9% of the rows are certified, but only four in five for ordinal
outcomes in float32.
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
from jax_bvn._multivariate.quadrature.variables import QuadratureBox
from jax_bvn._numerics.arrays import select
from jax_bvn._numerics.elementary import exp, inverse_sqrt
from jax_bvn._numerics.gauss import gauss_legendre
from jax_bvn._numerics.rows import Kernel, map_rows, row_type
from jax_bvn._numerics.rules import custom_jvp
from jax_bvn._numerics.xla_workarounds import in_separate_pass, materialise
from jax_bvn._univariate.normal import log_pdf, scaled_tail

# The Gauss-Legendre nodes along the path, by dtype and dimension.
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
# Above this m² the integrand may change after the last node, where the error estimate cannot see it.
_LARGEST_SQUARE = 0.999
# The safety factor of the truncation error. On adversarial orthants that reaches some hundreds of times its
# estimate.
_MARGIN = 5000


class MassWithError(NamedTuple):
    """A mass, and an estimate of its absolute error."""

    mass: Array
    error: Array


def _cheap_ndtr(z: Array) -> Array:
    """A cheap variant of `_univariate.normal.ndtr`, for the integrands. Its relative error is about z² ulps.

    It takes a plain exp(-z²/2), and has no separate formula near 0. Here z is itself rounded, which causes an
    error of that size anyway.
    """
    tail = exp(-0.5 * z * z) * scaled_tail(abs(z))
    return jnp.where(z > 0, 1 - tail, tail)


def _bivariate(x: Array, y: Array, rho: Array) -> Array:
    """Return Φ₂. XLA workaround (jaxlib 0.10 to 0.12): keep the kernel from being copied into each user."""
    return materialise(in_separate_pass(cdf_value, x, y, rho))


def _terms(box: QuadratureBox) -> QuadratureBox:
    """Return the variables of each term, for the cut that leaves the most correlation within the blocks."""
    # The variance that is left within the blocks, for each of the three cuts.
    variances = (1 - box.rho) * (1 + box.rho)
    first, second, third = jnp.unstack(variances if box.size == 3 else variances[:3] * variances[:2:-1])

    def choose(a: Array, b: Array, c: Array) -> Array:
        grow = (None,) * (a.ndim - first.ndim)
        is_second, is_third = (second < first)[grow], (third < jnp.minimum(first, second))[grow]
        return materialise(jnp.where(is_third, c, jnp.where(is_second, b, a)))

    return jax.tree.map(choose, *(box.in_orders(np.take(cut, _TERMS[box.size])) for cut in _CUTS[box.size]))


class _TermCorrelations(NamedTuple):
    """The correlations in one term, between the blocks (X, X') and (Y, Y') after each is orthonormalised.

    X' is the standardised residual of X's partner in its block given X, and Y' likewise. At d = 3 there is no
    Y'.
    """

    rho: Array  # of X and Y
    within: list[Array]  # of X and its partner before orthonormalising, and of Y and its partner
    across: list[Array]  # of X' and Y, and of Y' and X
    partners: Array  # of X' and Y'

    @classmethod
    def of(cls, rho: Array) -> "_TermCorrelations":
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
    """Return (y - ρ·x)/√(1 - ρ²)."""
    return residual(x, y, rho) * inverse_sd(rho)


def _last_v(correlations: _TermCorrelations) -> tuple[Array, Array]:
    """Return v at t = 1, and whether the matrix is far enough from singular for the error to be known."""
    m = correlations.canonical()
    canonical_variance = (1 - m) * (1 + m)
    smallest_variance = canonical_variance * reduce(
        jnp.minimum, [(1 - rho) * (1 + rho) for rho in correlations.within]
    )
    is_regular = (canonical_variance > 1 - _LARGEST_SQUARE) & (
        smallest_variance > 100 * float(jnp.finfo(m.dtype).eps)
    )
    return m / (1 + jnp.sqrt(abs(canonical_variance))), is_regular


def _along_path(
    upper: tuple[Array, ...], correlations: _TermCorrelations, last: Array, node: np.ndarray
) -> tuple[Array, list[Array]]:
    """Return ρ·φ₂·dt/d(node) at v = node·last, and the limits and correlation of the other variables.

    The formulas are multiplied through by the denominator of t = numerator/denominator. Each result then has
    a single square root, and XLA computes it in one pass.
    """
    numerator, denominator = (1 + last * last) * node, 1 + (last * node) ** 2
    rho, across = numerator * correlations.rho, [numerator * entry for entry in correlations.across]
    variance = (denominator - rho) * (denominator + rho)
    residuals = denominator * upper[1] - rho * upper[0], denominator * upper[0] - rho * upper[1]
    conditional_variances = [variance - entry * entry for entry in across]
    others = [
        (_partial(upper[i], upper[2 + i], correlations.within[i]) * variance - across[i] * residuals[i])
        * inverse_sqrt(variance * conditional_variance)
        for i, conditional_variance in enumerate(conditional_variances)
    ]
    if len(others) == 2:
        covariance = numerator * correlations.partners * variance + across[0] * across[1] * rho
        others.append(
            covariance
            * inverse_sqrt(denominator * denominator * conditional_variances[0] * conditional_variances[1])
        )
    factor = (
        correlations.rho
        * (1 + last * last)
        * (2 - denominator)
        * inverse_sqrt(variance * denominator * denominator)
    )
    return exp(-0.5 * (upper[0] ** 2 + residuals[0] ** 2 * (1 / variance))) * (
        factor * (0.5 / math.pi)
    ), others


def _gauss_rule(count: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Return Gauss nodes on (0, 1), and weights for the integral and its last two Legendre moments."""
    nodes, weights = gauss_legendre(count, np.float64)
    moments = weights * np.polynomial.legendre.legvander(nodes, count - 1).T[[0, -2, -1]]
    return (0.5 + 0.5 * nodes).astype(dtype), (0.5 * moments).astype(dtype)


def _integrands(
    upper: tuple[Array, ...], correlations: _TermCorrelations, last: Array, nodes: np.ndarray
) -> tuple[Array, Array]:
    """Return the mass at t = 0, and the integrands, with an axis for the nodes and one for the terms."""
    batch = [1] * (last.ndim - 2)
    if len(upper) == 3:
        density, (limit,) = _along_path(upper, correlations, last, nodes.reshape(-1, 1, *batch))
        pair = in_separate_pass(cdf_value, upper[0][0, 0], upper[2][0, 0], correlations.within[0][0, 0])
        return materialise(pair * _cheap_ndtr(upper[1][0, 0])), density * _cheap_ndtr(limit)
    # The mass at t = 0 is the product of two bivariate ones. They go to terms 0 and 1 of an extra node,
    # marked by the value 0, so that the bivariate kernel is compiled once.
    nodes = np.pad(nodes, (0, 1)).reshape(-1, 1, *batch)
    is_first = (np.arange(4) == 0).reshape(1, -1, *batch)
    density, others = _along_path(upper, correlations, last, nodes)
    blocks = [jnp.where(is_first, a, b) for a, b in (upper[:2], upper[2:], correlations.within)]
    rest = _bivariate(
        *(materialise(jnp.where(nodes == 0, a, b)) for a, b in zip(blocks, others, strict=True))
    )
    return rest[-1, 0] * rest[-1, 1], (density * rest)[:-1]


def orthant(box: QuadratureBox) -> MassWithError:
    """Return P(X ≤ upper) for limits within ±40. Near a singular matrix the error is inf or NaN."""
    dtype, info = box.ends.dtype, jnp.finfo(box.ends.dtype)
    eps, tiny = float(info.eps), float(info.tiny)
    if box.size < 3:
        mass = _cheap_ndtr(box.ends[0, 0]) if box.size == 1 else _bivariate(*box.ends[0], *box.rho)
        return MassWithError(mass, eps * mass)

    count, terms = _NODES[dtype.name][box.size], _terms(box)
    (nodes, weights), correlations = _gauss_rule(count, dtype), _TermCorrelations.of(terms.rho[:, None])
    last, is_regular = _last_v(jax.tree.map(lambda part: part[:, :1], correlations))
    start, integrands = _integrands(jnp.unstack(terms.ends[0, :, None]), correlations, last, nodes)
    # XLA workaround (jaxlib 0.10 to 0.12): it would flatten the axes inside the loop, which halves its speed
    # if their length is a power of two.
    integrands = lax.optimization_barrier(integrands)
    integrals, *moments = jnp.unstack(jnp.tensordot(weights, integrands, 1, precision="highest"))

    # An n-point Gauss rule errs by about Legendre coefficient 2n. Extrapolate that from the last two, at the
    # slower of the decay seen so far and the one that the singularity at v = 1 allows.
    tail = abs(moments[0]) + abs(moments[1])
    decay = (last[0] / (1 + jnp.sqrt(abs(1 - last[0]))) ** 2) ** count
    term_errors = tail * jnp.maximum(decay, tail / jnp.maximum(abs(integrals), tiny))
    total, size, truncation = (
        reduce(add, jnp.unstack(part)) for part in (integrals, abs(integrals), term_errors)
    )
    size += start + tiny
    # An exponential magnifies the rounding of its argument by the size of that argument.
    rounding = eps * size * (1 + 2 * abs(jnp.log(size)))
    return MassWithError(start + total, jnp.where(is_regular[0, 0], rounding + _MARGIN * truncation, jnp.inf))


# The error allowed in the log is a + b·max(1, |log|).
_TOLERANCE = {"float32": {3: (0, 1.6e-6), 4: (8e-6, 1.6e-6)}, "float64": {3: (0, 5e-14), 4: (1e-10, 0)}}
# Smaller masses are not certified. Their powers underflow, and at d = 4 their derivatives may cancel.
_SMALLEST = {"float32": {3: 1e-9, 4: 1e-9}, "float64": {3: 1e-75, 4: 1e-12}}
# A limit this far out acts as infinite: φ is exactly 0 there.
_REACH = 40


def _is_accurate(size: int, estimate: MassWithError) -> Array:
    mass, error = estimate
    fixed, scaled = _TOLERANCE[mass.dtype.name][size]
    allowed = mass * (fixed + scaled * jnp.maximum(1, -jnp.log(abs(mass))))
    return (error <= allowed) & (mass > _SMALLEST[mass.dtype.name][size])


def _estimate(box: QuadratureBox, gives_up: bool = False) -> MassWithError:
    """Sum the signed orthants at the finite corners of each box. The loop ends when no box has any left.

    With `gives_up`, a box that can no longer be certified gets an infinite error, and stops counting.
    """
    box = box._replace(ends=jnp.clip(box.ends, -_REACH, _REACH))
    if len(box.ends) == 1:
        return orthant(box)
    # Each bit of a corner's number stands for one of the finite lower limits.
    is_finite = jnp.unstack((box.ends[0] > -_REACH).astype(jnp.int32))
    *bits, corners = accumulate(is_finite, lax.shift_left, initial=jnp.ones_like(is_finite[0]))
    masks = jnp.stack(bits) * jnp.stack(is_finite)

    def add_corner(state: tuple[Array, MassWithError]) -> tuple[Array, MassWithError]:
        # XLA workaround (jaxlib 0.10 to 0.12): keep it from hoisting and storing the work on the box.
        number, (ends, rho) = lax.optimization_barrier((state[0], box))
        corner = orthant(QuadratureBox(jnp.where(number & masks > 0, ends[0], ends[1])[None], rho))
        sign, (mass, error) = 1 - 2 * (lax.population_count(number) % 2).astype(ends.dtype), state[1]
        # The errors are mostly rounding, which is independent from corner to corner.
        added = MassWithError(
            mass + sign * corner.mass, jnp.sqrt(error * error + corner.error * corner.error)
        )
        total = select(number < corners, added, state[1])
        if gives_up:
            # After 2ᵏ corners the sum is the mass of a larger box. From there the error can only grow.
            is_lost = (number & (number + 1) == 0) & ~_is_accurate(box.size, total)
            total = total._replace(error=jnp.where(is_lost, jnp.inf, total.error))
        return number + 1, total

    def is_unfinished(state: tuple[Array, MassWithError]) -> Array:
        needed = state[0] < corners
        return (needed & (state[1].error < jnp.inf) if gives_up else needed).any()

    zero = jnp.zeros_like(box.ends[0, 0])
    return lax.while_loop(is_unfinished, add_corner, (jnp.int32(0), MassWithError(zero, zero)))[1]


@custom_jvp
def _mass(box: QuadratureBox) -> Array:
    """Return the mass, without an estimate of its error, and with derivatives of every order."""
    return _estimate(box).mass if box.size else jnp.ones(box.ends.shape[2:], box.ends.dtype)


@_mass.defjvp
def _mass_jvp(primals: tuple[QuadratureBox], tangents: tuple[QuadratureBox]) -> tuple[Array, Array]:
    (box,), (tangent,) = primals, tangents
    if not box.size:
        return _mass(box), jnp.zeros(box.ends.shape[2:], box.ends.dtype)
    gradient = _gradient(box)
    mass = _mass(box)
    from_limits = (gradient.ends * tangent.ends).sum(axis=(0, 1))
    return mass, from_limits + (gradient.rho * tangent.rho).sum(axis=0)


def _densities(box: QuadratureBox) -> Array:
    """Return φ at the limits of the first variable, negated at a lower one."""
    signs = np.array([-1, 1][-len(box.ends) :], box.ends.dtype)
    return signs.reshape(-1, *[1] * (box.ends.ndim - 2)) * jnp.exp(log_pdf(box.ends[:, 0]))


def _leading_with(box: QuadratureBox, count: int) -> QuadratureBox:
    """Return the boxes with each set of `count` variables in front."""
    every = range(box.size)
    orders = [[*front, *(i for i in every if i not in front)] for front in combinations(every, count)]
    return box.in_orders(np.array(orders))


def _gradient(box: QuadratureBox) -> QuadratureBox:
    """Return the gradient of the mass.

    The derivative in a limit is the density integrated over its face. By Plackett's identity, that in a
    correlation is the signed sum of the density integrated over the edges of its two variables.
    """
    single = _leading_with(box, 1)
    grad_ends = _densities(single) * _mass(single.on_faces())
    if box.size == 1:
        return QuadratureBox(grad_ends, jnp.zeros_like(box.rho))
    double = _leading_with(box, 2)
    faces = double.on_faces()
    edges = _densities(double) * (_densities(faces) * _mass(faces.on_faces())).sum(axis=0)
    return QuadratureBox(grad_ends, edges.sum(axis=0) * inverse_sd(double.rho[0]))


def _oriented(box: Box) -> QuadratureBox:
    """Convert a box, mirrored so that each interval has its centre at or below 0.

    The gradient must use this orientation too: only for it is the cancellation among corners known to be
    small.
    """
    return QuadratureBox.of(box) if box.lower is None else QuadratureBox.of(box).mirrored()


def certified_log_mass(box: Box) -> tuple[Array, Array]:
    """Return for a chunk of boxes the log of each mass, and whether it is certified. If not, it is 0."""
    variables = _oriented(box)
    estimate = _estimate(variables, gives_up=True)
    # Close to 1 the log is P - 1, which must be accurate to 1%, unless all limits act as infinite.
    is_whole = (abs(variables.ends) >= _REACH).all(axis=(0, 1))
    is_resolved = (estimate.error <= 0.005 * (1 - estimate.mass)) | is_whole
    mass = materialise(jnp.where(_is_accurate(box.size, estimate) & is_resolved, estimate.mass, 0))
    return jnp.log(jnp.where(mass > 0, mass, 1)), mass > 0


def _log_gradient(wrt: tuple[str, ...], box: Box, log_mass: Array, is_certified: Array) -> Gradient:
    """Return the gradient of the log for a chunk of boxes. Uncertified rows get a finite placeholder."""
    eye = np.eye(box.size, dtype=log_mass.dtype)
    box = box._replace(cov=jnp.where(is_certified[:, None, None], box.cov, eye))
    grad_variables, variables = _gradient(_oriented(box)), QuadratureBox.of(box)
    if box.lower is not None:
        grad_variables = grad_variables.mirrored(like=variables)
    gradient = jax.tree.map(lambda part: part * jnp.exp(-log_mass), grad_variables).as_gradient()
    return {name: gradient[name] for name in wrt}


@custom_jvp
def log_mass(box: Box) -> tuple[Array, Array]:
    """Return `certified_log_mass` for any batch."""
    kernel = Kernel(certified_log_mass, (), chunks.PLACKETT[box.size])
    return map_rows(kernel, box.rank, (box,), (row_type(box.upper), row_type(bool)))


@partial(log_mass.defjvp, symbolic_zeros=True)
def _log_mass_jvp(primals: tuple[Box], tangents: tuple[Box]) -> tuple[Any, Any]:
    (box,), wrt = primals, nonzero_tangents(*tangents)
    value, is_certified = log_mass(box)
    kernel = Kernel(_log_gradient, (tuple(wrt),), chunks.PLACKETT[box.size])
    gradient = map_rows(kernel, box.rank, (box, value, is_certified), box.row_types(wrt))
    log_tangent = directional_derivative(box, gradient, wrt)
    return (value, is_certified), (log_tangent, zero_from_primal(is_certified, symbolic_zeros=True))
