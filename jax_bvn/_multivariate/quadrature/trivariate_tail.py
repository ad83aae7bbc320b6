"""The gradient of the log of a box in three dimensions that is far from the mean.

There the closed forms are ratios of masses whose logs are huge, and their derivatives are differences of huge
products. Here the gradient is instead the mean of those of the slices, so the next derivative is a mean of
Hessians plus a covariance of gradients. The slices run parallel to the face that the mass presses hardest on,
and move with it. The mass is then in so thin a layer that the covariance is small, and nothing cancels.

The chain rule is written out, since reverse mode takes several times as long to compile.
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
from jax_bvn._multivariate.quadrature.variables import Variables
from jax_bvn._numerics.arrays import zeros_like_all
from jax_bvn._numerics.rows import Kernel, map_rows, row_type
from jax_bvn._numerics.rules import custom_jvp, undefined_derivatives
from jax_bvn._numerics.xla_workarounds import materialise
from jax_bvn._univariate.interval import expm1
from jax_bvn._univariate.normal import log_pdf

_ORTHANT_PANELS, _BOX_PANELS, _NODES = 12, 18, 8
# Panels end where the log of the density has fallen this far, and this many widths from each narrow bump.
_FALLS, _REACHES = (3, 8, 16, 30), (-5, -1.5, 1.5, 5)
# With a smaller rate the mass does not hug the face.
_LEAST_RATE = 2


class _Face(NamedTuple):
    variable: Array
    inward: Array  # 1 from a lower limit, and -1 from an upper one
    rate: Array  # at which the least exponent grows inward


def _limits(box: Rectangle) -> tuple[Array, Array]:
    return jnp.stack([box.x_lower, box.y_lower]), jnp.stack([box.x_upper, box.y_upper])


def _pulls(box: Rectangle) -> Array:
    """Return the derivatives of the exponent at the mode, exactly 0 for a variable that no limit holds."""
    mode, rho, (lower, upper) = jnp.stack(box.mode()), box.rho[None], _limits(box)
    is_held = (mode == lower) | (mode == upper)
    both = jnp.where(is_singular(rho), 0.5 * mode, residual(mode[::-1], mode, rho) * inverse_sd(rho) ** 2)
    return jnp.where(is_held, jnp.where(is_held[::-1], both, mode), 0)


def _steepest_face(slices: Slices) -> _Face:
    """Return the face with the largest Lagrange multiplier at the most likely point of the box."""
    rolls, t = slices.rolls(), jnp.stack(slices.ends())
    box, rho = jax.tree.map(materialise, rolls.mended_at(t)[0]), rolls.leading_rho()[:, None]
    pulls = _pulls(box) * (rho * inverse_sd(rho))
    inward = np.array([1, -1][-len(t) :], t.dtype)[:, None, None]
    rates = materialise(jnp.where(box.is_empty(), 0, inward * (t - pulls[0] - pulls[1]))).reshape(
        -1, t.shape[-1]
    )
    place = jnp.argmax(rates, axis=0)
    return _Face(place % 3, jnp.where(place < len(rates) - 3, 1, -1).astype(t.dtype), rates.max(axis=0))


def _seen_from(face: _Face, box: Variables) -> tuple[tuple[Array, ...], Slices]:
    """Return where the face and the opposite one are, the other limits, the correlations; and the slices."""
    slices, lower, upper = Slices.of(box).led_by(face.variable).without_twins()
    faces = jnp.stack([lower, upper])
    return (
        jnp.where(face.inward[None] > 0, faces, faces[::-1]),
        jnp.stack(slices.ends())[:, 1:],
        slices.rho,
    ), slices


def _panel_edges(face: _Face, slices: Slices, start: Array) -> tuple[Array, Array]:
    """Return how deep the panels end, and whether one ends on a kink.

    The first panel and the last have no length, and so hold the slices at the two ends.
    """
    rate = jnp.maximum(face.rate, _LEAST_RATE)[None]
    falls, reaches = (np.array(values, rate.dtype)[:, None] for values in ((0, 0, *_FALLS), _REACHES))
    steps = 2 * falls / (rate + jnp.sqrt(rate * rate + 2 * falls))
    slices = slices._replace(rho=lax.stop_gradient(slices.rho), partial=lax.stop_gradient(slices.partial))
    centre, width, _ = (part[None, 1:] for part in bumps(slices))
    depth, width = face.inward[None, None] * (centre - start[None, None]), lax.stop_gradient(width)
    # The derivatives of the slices jump at a kink, so only an edge that moves with it sees its curvature.
    marks = jnp.where(width == 0, depth, lax.stop_gradient(depth) + reaches[..., None] * width)
    is_needed = (marks > 0) & (marks < steps[None, -1:]) & (5 * width < steps[None, -1:])
    marks = jnp.where(is_needed, marks, steps[None, -1:]).reshape(-1, *start.shape)
    count = _ORTHANT_PANELS if slices.lower is None else _BOX_PANELS
    edges = jnp.sort(jnp.concatenate([steps, marks]), axis=0)[: count + 1]
    return jnp.concatenate([edges, steps[-1:], steps[-1:]]), (is_needed & (width == 0)).any(axis=(0, 1))


def _on_slices(slices: Slices, t: Array) -> tuple[Array, Array]:
    """Return the log of the density, and its derivatives in t, ρ₂₃ and the four limits of X₂ and X₃."""
    (box, ratio), rho = slices.mended_at(t), slices.leading_rho()[:, None]
    logs, pull_back = jax.vjp(slices.log_mass_of, box._replace(rho=jnp.broadcast_to(box.rho, t.shape)))
    (in_box,), scales = pull_back(jnp.ones_like(t)), inverse_sd(rho)
    in_lower, in_upper = _limits(in_box)
    in_shift = materialise(in_lower + in_upper)
    if slices.lower is not None:
        # Undo the rounding of the width of a thin slice, across which the density is exponential.
        rate, (lower, upper) = abs(lax.stop_gradient(in_shift)) + 1, _limits(box)
        widths = slices.widths()[:, None], upper - lower
        true, rounded = (rate / expm1(jnp.minimum(rate * width, 30)) for width in widths)
        in_lower, in_upper = in_lower - (true - rounded), in_upper + (true - rounded)
    in_t, in_rho = -t - (rho * scales * in_shift).sum(axis=0), in_box.rho * scales[0] * scales[1]
    derivatives = jnp.concatenate([in_t[None], in_rho[None], in_lower * scales, in_upper * scales])
    return materialise(log_pdf(t) + logs + jnp.log(ratio)), materialise(derivatives)


def _integrals(panels: int) -> np.ndarray:
    """Return the matrix that integrates from the first edge to each node, if every panel is 2 long."""
    nodes, weights = legendre.leggauss(_NODES)
    basis = np.linalg.inv(legendre.legvander(nodes, _NODES - 1))
    within = legendre.legval(nodes, legendre.legint(basis, lbnd=-1)).T
    return np.kron(np.eye(panels), within) + np.kron(np.tri(panels, k=-1), np.tile(weights, (_NODES, 1)))


def _relative_logs(logs: Array, rises: Array, size: Array) -> Array:
    """Return `logs` less the first, with the digits that rounding at their `size` has lost.

    These come from integrating their derivatives, given as `rises` over half a panel.
    """
    rough, slack = logs - logs[:1], 4 * float(jnp.finfo(logs.dtype).eps) * size
    fine = jnp.matmul(_integrals(len(logs) // _NODES).astype(logs.dtype), rises, precision="highest")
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


def _of_rows(rows: Array) -> Array:
    """Return the derivatives of `packed` boxes, and four flags: they hold, a kink, twins, a thin box."""
    box = Variables.unpacked(3, rows)
    face = _steepest_face(lax.stop_gradient(Slices.of(box)))
    seen, pull_back, slices = jax.vjp(partial(_seen_from, face), box, has_aux=True)
    faces = seen[0]
    (edges, has_kink), length = _panel_edges(face, slices, faces[0]), abs(faces[1:] - faces[:1])
    is_cut = edges >= length
    edges, inward = jnp.where(is_cut, length, edges), face.inward[None]
    nodes, weights = np.tile(np.array(legendre.leggauss(_NODES), rows.dtype), len(edges) - 1)[..., None]
    first, half = (jnp.repeat(part, _NODES, axis=0) for part in (edges[:-1], 0.5 * jnp.diff(edges, axis=0)))

    logs, derivatives = _on_slices(slices, materialise(faces[:1] + inward * (first + half * (1 + nodes))))
    size = abs(logs[:1]) + abs(face.rate[None] * faces[:1])
    densities = jnp.exp(_relative_logs(logs, inward * half * derivatives[0], size))
    densities /= (densities * half * weights).sum(axis=0, keepdims=True)
    means = _mean(materialise(densities * half * weights), derivatives)

    in_opposite = jnp.where(is_cut[-1:], inward * densities[-1:], 0)
    in_faces, in_shifts = (
        jnp.concatenate([means[:1] - in_opposite, in_opposite]),
        derivatives[2:4] + derivatives[4:],
    )
    mixed = in_faces[:, None] * jnp.stack([in_shifts[:, 0], in_shifts[:, -1]])
    in_ends = means[2:].reshape(2, 2, -1)[-len(box.ends) :]
    (in_box,) = pull_back((in_faces, in_ends, _in_correlations(slices, faces, mixed, means[1])))

    holds = (face.rate > _LEAST_RATE) & jnp.isfinite(means[0])
    # Across a thin box `mixed` cancels, by up to (rate·length)². The closed forms lose only `size`.
    is_thin = (face.rate * length[0]) ** 2 * size[0] < 1
    flags = jnp.stack([holds, has_kink, is_singular(slices.leading_rho()).any(axis=0), is_thin], axis=1)
    return jnp.where(holds[:, None], jnp.concatenate([in_box.packed(), flags.astype(rows.dtype)], axis=1), 0)


def _with_jacobians(order: int, rows: Array) -> list[Array]:
    """Return `_of_rows` and its derivatives up to `order`, each with one more axis for the entries."""
    if order == 0:
        return [_of_rows(rows)]

    def moved(step: Array) -> tuple[Array, list[Array]]:
        results = _with_jacobians(order - 1, rows + step)
        return results[-1], results

    highest, lower = jax.jacfwd(moved, has_aux=True)(jnp.zeros_like(rows[0]))
    return [*lower, highest]


@partial(custom_jvp, nondiff_argnums=(0,))
def _of_batch(order: int, wanted: Array, rows: Array) -> list[Array]:
    """Whole Jacobians are small here. They compile once, and spare this kernel reverse mode."""
    width = rows.shape[-1]
    types = [row_type(rows, width + 4, *[width] * k) for k in range(order + 1)]
    kernel = Kernel(_with_jacobians, (order,), chunks.TAIL_GRADIENTS)
    return map_rows(kernel, wanted.ndim, (rows,), types, where=wanted)


@_of_batch.defjvp
def _of_batch_jvp(order: int, primals: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
    results, change = _of_batch(order + 1, *primals), tangents[1]
    products = [part * jnp.expand_dims(change, range(change.ndim - 1, part.ndim - 1)) for part in results[1:]]
    return results[:-1], [product.sum(axis=-1) for product in products]


@jax.jit
def _packed(box: Box) -> Array:
    zeros = zeros_like_all(*jax.tree.leaves(box[:2]), box.cov[..., 0])
    lower, upper = jax.tree.map(zeros.__add__, box[:2])
    return Variables.of(Box(lower, upper, box.cov + zeros[..., None])).packed()


@jax.jit
def _merged(gradient: Gradient, box: Box, rows: Array, results: Array) -> Gradient:
    width = rows.shape[-1]
    in_tail = Variables.unpacked(3, results[..., :width]).as_gradient()
    holds, has_kink, has_twins, is_thin = jnp.split(results[..., width:] > 0, 4, axis=-1)  # Each (..., 1).
    # The slices miss how a kink rounds off, and how twins part, as the matrix leaves the singular ones.
    zeros = jnp.zeros_like(in_tail["cov"])
    one = 1 + undefined_derivatives((has_kink | has_twins)[..., None], zeros, box.cov, elementwise=True).sum(
        (-2, -1)
    )
    merged = {
        name: jnp.where(holds, one[..., None] * in_tail[name], gradient[name])
        for name in gradient.keys() - {"cov"}
    }
    if "cov" in gradient:
        is_better = (holds & ~has_kink & ~is_thin)[..., None]
        in_cov = jnp.where(is_better, one[..., None, None] * in_tail["cov"], gradient["cov"])
        entries = jnp.unstack(rows[..., None, None, :], axis=-1)
        merged["cov"] = undefined_derivatives(has_kink[..., None], in_cov, entries, elementwise=True)
    return merged


def refined(gradient: Gradient, wanted: Array, box: Box) -> Gradient:
    """Return `gradient`, with that of the `wanted` boxes replaced if their mass hugs a face."""
    rows = _packed(box)
    return _merged(gradient, box, rows, *_of_batch(0, wanted, rows))
