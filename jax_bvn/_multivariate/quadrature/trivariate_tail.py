"""The gradient of log P for a box in three dimensions that is far from the mean. It serves in float32.

There the closed forms are ratios of masses whose logs are huge, and their derivatives are differences of huge
products. Here the gradient is instead the weighted mean of the gradients of the slices, so the next
derivative is a mean of Hessians plus a covariance of gradients. The slices run parallel to the face whose
limit has the largest Lagrange multiplier, and their nodes move with that face. The mass is in so thin a layer
at it that the covariance is small, and nothing cancels.

The chain rule is written out, since reverse mode takes several times as long to compile. `refined` is the
entry point, and `_gradient_and_flags` the kernel. Inside it the rows are on the last axis.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jax_bvn._bivariate.geometry import inverse_sd, is_singular, residual
from jax_bvn._bivariate.rectangle.geometry import Rectangle
from jax_bvn._multivariate import chunks
from jax_bvn._multivariate.box import Box, Gradient
from jax_bvn._multivariate.quadrature.panels import bumps
from jax_bvn._multivariate.quadrature.slices import Slices
from jax_bvn._multivariate.quadrature.variables import QuadratureBox
from jax_bvn._numerics.arrays import zeros_like_all
from jax_bvn._numerics.gauss import gauss_legendre
from jax_bvn._numerics.rows import Kernel, map_rows, row_type
from jax_bvn._numerics.rules import custom_jvp, undefined_derivatives
from jax_bvn._numerics.xla_workarounds import materialise
from jax_bvn._univariate.interval import expm1
from jax_bvn._univariate.normal import log_pdf

_ORTHANT_PANELS, _BOX_PANELS, _NODES = 12, 18, 8
# Panels end where the log of the density has fallen this far, and this many widths from each narrow bump.
_FALLS, _REACHES = (3, 8, 16, 30), (-5, -1.5, 1.5, 5)
# With a smaller Lagrange multiplier the mass is not concentrated at the face, and the closed forms stay.
_LEAST_RATE = 2


class _Face(NamedTuple):
    """One face of each box."""

    variable: Array  # The index of the variable that is at its limit.
    inward: Array  # The direction into the box: 1 from a lower limit, and -1 from an upper one.
    rate: Array  # The Lagrange multiplier: how fast the log density falls inward.


def _limits(box: Rectangle) -> tuple[Array, Array]:
    return jnp.stack([box.x_lower, box.y_lower]), jnp.stack([box.x_upper, box.y_upper])


def _multipliers(box: Rectangle) -> Array:
    """Return the gradient of -log density at a slice's mode. It is 0 for a variable not at a limit."""
    mode, rho, (lower, upper) = jnp.stack(box.mode()), box.rho[None], _limits(box)
    is_held = (mode == lower) | (mode == upper)
    both = jnp.where(is_singular(rho), 0.5 * mode, residual(mode[::-1], mode, rho) * inverse_sd(rho) ** 2)
    return jnp.where(is_held, jnp.where(is_held[::-1], both, mode), 0)


def _dominant_face(slices: Slices) -> _Face:
    """Return the face with the largest Lagrange multiplier at the most likely point of the box."""
    rolls, t = slices.rolls(), jnp.stack(slices.ends())
    box, rho = jax.tree.map(materialise, rolls.open_at(t)[0]), rolls.leading_rho()[:, None]
    multipliers = _multipliers(box) * (rho * inverse_sd(rho))
    inward = np.array([1, -1][-len(t) :], t.dtype)[:, None, None]
    rates = materialise(jnp.where(box.is_empty(), 0, inward * (t - multipliers[0] - multipliers[1]))).reshape(
        -1, t.shape[-1]
    )
    place = jnp.argmax(rates, axis=0)
    return _Face(place % 3, jnp.where(place < len(rates) - 3, 1, -1).astype(t.dtype), rates.max(axis=0))


def _seen_from(face: _Face, box: QuadratureBox) -> tuple[tuple[Array, ...], Slices]:
    """Put the face's variable in front. Return the arrays to differentiate in, and the slices.

    Those arrays are the positions of the face and the opposite one, the limits of the other two variables,
    and the correlations.
    """
    slices, lower, upper = Slices.of(box).led_by(face.variable).without_twins()
    faces = jnp.stack([lower, upper])
    return (
        jnp.where(face.inward[None] > 0, faces, faces[::-1]),
        jnp.stack(slices.ends())[:, 1:],
        slices.rho,
    ), slices


def _panel_edges(face: _Face, slices: Slices, start: Array) -> tuple[Array, Array]:
    """Return the edges of the panels, as depths below the face, and whether one is on a kink.

    The first panel and the last have no length, so their nodes give the slices at the two ends.
    """
    rate = jnp.maximum(face.rate, _LEAST_RATE)[None]
    falls, reaches = (np.array(values, rate.dtype)[:, None] for values in ((0, 0, *_FALLS), _REACHES))
    # The depths at which rate·depth + depth²/2 equals each fall.
    steps = 2 * falls / (rate + jnp.sqrt(rate * rate + 2 * falls))
    slices = slices._replace(rho=lax.stop_gradient(slices.rho), partial=lax.stop_gradient(slices.partial))
    centre, width, _ = (part[None, 1:] for part in bumps(slices))
    depth, width = face.inward[None, None] * (centre - start[None, None]), lax.stop_gradient(width)
    # The slices' derivatives jump at a kink. The second derivative sees that only if an edge moves with it.
    marks = jnp.where(width == 0, depth, lax.stop_gradient(depth) + reaches[..., None] * width)
    is_needed = (marks > 0) & (marks < steps[None, -1:]) & (5 * width < steps[None, -1:])
    marks = jnp.where(is_needed, marks, steps[None, -1:]).reshape(-1, *start.shape)
    count = _ORTHANT_PANELS if slices.lower is None else _BOX_PANELS
    edges = jnp.sort(jnp.concatenate([steps, marks]), axis=0)[: count + 1]
    return jnp.concatenate([edges, steps[-1:], steps[-1:]]), (is_needed & (width == 0)).any(axis=(0, 1))


def _on_slices(slices: Slices, t: Array) -> tuple[Array, Array]:
    """Return the log of the density, and its derivatives in t, ρ₂₃ and the four limits of X₂ and X₃."""
    (box, ratio), rho = slices.open_at(t), slices.leading_rho()[:, None]
    logs, vjp = jax.vjp(slices.log_mass_of, box._replace(rho=jnp.broadcast_to(box.rho, t.shape)))
    (grad_box,), scales = vjp(jnp.ones_like(t)), inverse_sd(rho)
    grad_lower, grad_upper = _limits(grad_box)
    grad_shift = materialise(grad_lower + grad_upper)
    if slices.lower is not None:
        # Undo the rounding of the width of a thin slice, across which the density is exponential.
        rate, (lower, upper) = abs(lax.stop_gradient(grad_shift)) + 1, _limits(box)
        widths = slices.widths()[:, None], upper - lower
        true, rounded = (rate / expm1(jnp.minimum(rate * width, 30)) for width in widths)
        grad_lower, grad_upper = grad_lower - (true - rounded), grad_upper + (true - rounded)
    grad_t, grad_rho = -t - (rho * scales * grad_shift).sum(axis=0), grad_box.rho * scales[0] * scales[1]
    derivatives = jnp.concatenate([grad_t[None], grad_rho[None], grad_lower * scales, grad_upper * scales])
    return materialise(log_pdf(t) + logs + jnp.log(ratio)), materialise(derivatives)


def _integrals(panels: int) -> np.ndarray:
    """Return the matrix that integrates from the first edge to each node, if every panel is 2 long."""
    nodes, weights = gauss_legendre(_NODES, np.float64)
    basis = np.linalg.inv(legendre.legvander(nodes, _NODES - 1))
    within = legendre.legval(nodes, legendre.legint(basis, lbnd=-1)).T
    return np.kron(np.eye(panels), within) + np.kron(np.tri(panels, k=-1), np.tile(weights, (_NODES, 1)))


def _relative_logs(logs: Array, increments: Array, size: Array) -> Array:
    """Return `logs` less the first, with the digits that rounding at their `size` has lost.

    Those come from integrating their derivatives. `increments` are the derivatives times half a panel's
    length.
    """
    rough, slack = logs - logs[:1], 4 * float(jnp.finfo(logs.dtype).eps) * size
    fine = jnp.matmul(_integrals(len(logs) // _NODES).astype(logs.dtype), increments, precision="highest")
    # Where the slices close, their derivatives have a pole that no polynomial follows.
    return rough + lax.stop_gradient(jnp.clip(fine - rough, -slack, slack))


def _mean(fractions: Array, values: Array) -> Array:
    """Return the mean over the second axis, centred so that its derivative holds a true covariance."""
    rough = lax.stop_gradient((fractions[None] * values).sum(axis=1))
    return rough + (fractions[None] * (values - rough[:, None])).sum(axis=1)


def _in_correlations(slices: Slices, faces: Array, mixed: Array, within: Array) -> Array:
    """Return the derivatives in `slices.rho`, given that in ρ₂₃ `within` the slices.

    By Plackett's identity the others are `mixed` derivatives, across the two `faces` and along X₂ or X₃. A
    face may be that of a twin of X₁, whose correlation with the third variable is ρ₂₃.
    """
    is_of_first = (faces[:, None] == jnp.stack(slices.ends())[None, :, 0]).any(axis=1, keepdims=True)
    of_twins = jnp.where(is_of_first, 0, mixed * slices.rho[None, 1:]).sum(axis=(0, 1))
    return jnp.concatenate([(within + of_twins)[None], jnp.where(is_of_first, mixed, 0).sum(axis=0)[::-1]])


def _gradient_and_flags(rows: Array) -> Array:
    """Return for each `packed` box its packed gradient, followed by four flags as 0 or 1.

    They say that this method applies, that a panel ends on a kink, that X₁ has a twin, and that the box is
    thin.
    """
    box = QuadratureBox.unpacked(3, rows)
    face = _dominant_face(lax.stop_gradient(Slices.of(box)))
    seen, vjp, slices = jax.vjp(partial(_seen_from, face), box, has_aux=True)
    faces = seen[0]
    # Lay out the nodes by their depth below the face, and cut the panels off at the opposite face.
    (edges, has_kink), length = _panel_edges(face, slices, faces[0]), abs(faces[1:] - faces[:1])
    is_cut = edges >= length
    edges, inward = jnp.where(is_cut, length, edges), face.inward[None]
    nodes, weights = np.tile(np.array(gauss_legendre(_NODES, rows.dtype)), len(edges) - 1)[..., None]
    first, half = (jnp.repeat(part, _NODES, axis=0) for part in (edges[:-1], 0.5 * jnp.diff(edges, axis=0)))

    # Average the slices' derivatives, weighted by their normalised densities.
    logs, derivatives = _on_slices(slices, materialise(faces[:1] + inward * (first + half * (1 + nodes))))
    size = abs(logs[:1]) + abs(face.rate[None] * faces[:1])
    densities = jnp.exp(_relative_logs(logs, inward * half * derivatives[0], size))
    densities /= (densities * half * weights).sum(axis=0, keepdims=True)
    means = _mean(materialise(densities * half * weights), derivatives)

    # Moving both faces together moves every slice. The opposite face alone adds the density on it.
    grad_opposite = jnp.where(is_cut[-1:], inward * densities[-1:], 0)
    grad_faces = jnp.concatenate([means[:1] - grad_opposite, grad_opposite])
    grad_shifts = derivatives[2:4] + derivatives[4:]
    mixed = grad_faces[:, None] * jnp.stack([grad_shifts[:, 0], grad_shifts[:, -1]])
    grad_ends = means[2:].reshape(2, 2, -1)[-len(box.ends) :]
    (grad_box,) = vjp((grad_faces, grad_ends, _in_correlations(slices, faces, mixed, means[1])))

    is_applicable = (face.rate > _LEAST_RATE) & jnp.isfinite(means[0])
    # Across a thin box `mixed` cancels, by up to (rate·length)². The closed forms lose only `size`.
    is_thin = (face.rate * length[0]) ** 2 * size[0] < 1
    flags = jnp.stack(
        [is_applicable, has_kink, is_singular(slices.leading_rho()).any(axis=0), is_thin], axis=1
    )
    return jnp.where(
        is_applicable[:, None], jnp.concatenate([grad_box.packed(), flags.astype(rows.dtype)], axis=1), 0
    )


def _with_jacobians(order: int, rows: Array) -> list[Array]:
    """Return `_gradient_and_flags` and its derivatives up to `order`. Each order adds a last axis."""
    if order == 0:
        return [_gradient_and_flags(rows)]

    def moved(step: Array) -> tuple[Array, list[Array]]:
        results = _with_jacobians(order - 1, rows + step)
        return results[-1], results

    highest, lower = jax.jacfwd(moved, has_aux=True)(jnp.zeros_like(rows[0]))
    return [*lower, highest]


@partial(custom_jvp, nondiff_argnums=(0,))
def _map_over_rows(order: int, wanted: Array, rows: Array) -> list[Array]:
    """Return `_with_jacobians` for the `wanted` rows.

    The JVP asks for one more order. Whole Jacobians are small here, compile once, and spare this kernel
    reverse mode.
    """
    width = rows.shape[-1]
    types = [row_type(rows, width + 4, *[width] * k) for k in range(order + 1)]
    kernel = Kernel(_with_jacobians, (order,), chunks.TAIL_GRADIENTS)
    return map_rows(kernel, wanted.ndim, (rows,), types, where=wanted)


@_map_over_rows.defjvp
def _map_over_rows_jvp(order: int, primals: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
    results, tangent = _map_over_rows(order + 1, *primals), tangents[1]
    products = [
        part * jnp.expand_dims(tangent, range(tangent.ndim - 1, part.ndim - 1)) for part in results[1:]
    ]
    return results[:-1], [product.sum(axis=-1) for product in products]


@jax.jit
def _packed(box: Box) -> Array:
    zeros = zeros_like_all(*jax.tree.leaves(box[:2]), box.cov[..., 0])
    lower, upper = jax.tree.map(zeros.__add__, box[:2])
    return QuadratureBox.of(Box(lower, upper, box.cov + zeros[..., None])).packed()


@jax.jit
def _merged(gradient: Gradient, box: Box, rows: Array, results: Array) -> Gradient:
    """Choose in each row between the closed-form `gradient` and the kernel's `results`."""
    width = rows.shape[-1]
    grad_tail = QuadratureBox.unpacked(3, results[..., :width]).as_gradient()
    is_applicable, has_kink, has_twins, is_thin = jnp.split(
        results[..., width:] > 0, 4, axis=-1
    )  # Each (..., 1).
    # The slices do not show how a kink is smoothed, or twins separate, as a singular matrix gains rank. So
    # there the next derivative in the matrix is NaN.
    zeros = jnp.zeros_like(grad_tail["cov"])
    zeros = undefined_derivatives((has_kink | has_twins)[..., None], zeros, box.cov, elementwise=True)
    one = 1 + zeros.sum((-2, -1))
    merged = {
        name: jnp.where(is_applicable, one[..., None] * grad_tail[name], gradient[name])
        for name in gradient.keys() - {"cov"}
    }
    if "cov" in gradient:
        is_better = (is_applicable & ~has_kink & ~is_thin)[..., None]
        grad_cov = jnp.where(is_better, one[..., None, None] * grad_tail["cov"], gradient["cov"])
        entries = jnp.unstack(rows[..., None, None, :], axis=-1)
        merged["cov"] = undefined_derivatives(has_kink[..., None], grad_cov, entries, elementwise=True)
    return merged


def refined(gradient: Gradient, wanted: Array, box: Box) -> Gradient:
    """Return `gradient`, with that of the `wanted` boxes replaced if their mass is concentrated at a face."""
    rows = _packed(box)
    return _merged(gradient, box, rows, *_map_over_rows(0, wanted, rows))
