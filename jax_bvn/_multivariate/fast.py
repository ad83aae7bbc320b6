"""The fast rule for three and four dimensions: signed sums of orthants, and the test that certifies them."""

from collections.abc import Callable
from itertools import accumulate, combinations
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bvn._bivariate.geometry import inverse_spread
from jax_bvn._multivariate.plackett import Estimate, orthant
from jax_bvn._multivariate.variables import Variables
from jax_bvn._numerics.arrays import select
from jax_bvn._numerics.fusion import stored
from jax_bvn._numerics.rows import RowFunction, on_rows
from jax_bvn._numerics.rules import custom_jvp
from jax_bvn._univariate.normal import log_pdf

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
def _rule(primals: tuple[Array, Variables], tangents: tuple[Array, Variables]) -> tuple[Array, Array]:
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
