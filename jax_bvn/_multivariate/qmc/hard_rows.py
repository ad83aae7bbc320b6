"""The second sampler, for a box that is steep or singular, or whose mass is close to 1.

It is a loop over parts: the inside of the box, with its variables folded as in `near_singular`, and then its
exits (see `complement`) if the inside turns out to be close to 1. Such a loop has no reverse mode, so each
part brings its own gradient.

Second derivatives are an estimate of their own. A fold leaves a kink, whose curvature no point shows, so they
fold only what no lattice could resolve. They are repeated on shifted lattices until their spread is small,
and are NaN if it does not get so. Third derivatives are NaN.

Below `log_masses`, every function is for one box. Vectors have the variables on their first axis, and the
points of one block of the lattice on their second.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal
from jax.flatten_util import ravel_pytree

from jax_bvn._multivariate import chunks
from jax_bvn._multivariate.box import Box, Gradient, directional_derivative, nonzero_tangents
from jax_bvn._multivariate.complement import exit_box, exit_count
from jax_bvn._multivariate.qmc import near_singular, tilted
from jax_bvn._multivariate.qmc.lattice import Lattice, random_shifts
from jax_bvn._multivariate.qmc.near_singular import STEEP, Folded, Plan, walk
from jax_bvn._multivariate.qmc.t_scale import Proposal, Scale
from jax_bvn._multivariate.qmc.tilted import Route
from jax_bvn._multivariate.qmc.truncated_normal import Interval
from jax_bvn._numerics.arrays import nan_unless, select
from jax_bvn._numerics.batches import in_every_row
from jax_bvn._numerics.linalg import is_singular, pivoted_cholesky
from jax_bvn._numerics.logsumexp import log1mexp, log_sum
from jax_bvn._numerics.rows import Kernel, map_rows, row_type
from jax_bvn._numerics.rules import custom_jvp, undefined_derivatives

_BLOCK = 256
# The parts before the exits. The inside is taken unfolded if folding has lost a mass that cannot be 0.
_FOLDED, _UNFOLDED, _DONE = -2, -1, 1000

# Second derivatives fold only variables that are steeper than this. A correlation of 0.995 has steepness 10.
_STEEP_FOR_HESSIAN = 30
# If the matrix is singular and a scaled Cholesky entry exceeds this, they are noise whatever their spread.
_LARGEST_COEFFICIENT = 12
# The fewest points of one of their lattices. With less, they would mostly be NaN.
_HESSIAN_POINTS = 2**14
# The error allowed in them, over the largest entry of the Hessian, and the most shifts to reach it with.
_HESSIAN_TOLERANCE, _MOST_SHIFTS = 0.015, 32


class Settings(NamedTuple):
    points: int
    is_outside: bool
    exits_from: float  # The probability from which the inside is given up for the exits.
    # For a row that the first sampler has not seen, but could take.
    if_ordinary: tilted.Settings | None = None
    moving: tuple[str, ...] = ()  # The fields of the box in which the gradient is wanted.
    is_for_hessian: bool = False


class _Estimate(NamedTuple):
    """The log of a mass, and its gradient."""

    log_mass: Array
    gradient: Any

    @classmethod
    def of_nothing(cls, dtype: np.dtype, like: Any) -> "_Estimate":
        return cls(jnp.array(-jnp.inf, dtype), jax.tree.map(jnp.zeros_like, like))

    def plus(self, other: "_Estimate") -> "_Estimate":
        """Return the estimate of the sum of two masses."""
        is_first, is_void = self.log_mass == -jnp.inf, other.log_mass == -jnp.inf
        gap = jnp.where(is_first | is_void, 0, other.log_mass - self.log_mass)
        fraction = jnp.where(is_void, 0, jnp.where(is_first, 1, jax.nn.sigmoid(gap)))
        gradient = jax.tree.map(lambda a, b: a + fraction * (b - a), self.gradient, other.gradient)
        return _Estimate(log_sum(jnp.stack([self.log_mass, other.log_mass])), gradient)


def log_masses(settings: Settings, box: Box, route: Route, scale: Scale, shifts: Array) -> Array:
    """Estimate each hard box from each row of `shifts`. All estimates have the derivatives of the first.

    For any other box the result is 0 with gradient 0, but has the box's Hessian if the `route` asks for it.
    """
    return _of_batch(settings, box, route, scale, shifts)[0].log_mass


@partial(custom_jvp, nondiff_argnums=(0,))
def _of_batch(
    settings: Settings, box: Box, route: Route, scale: Scale, shifts: Array
) -> tuple[_Estimate, Array]:
    """Return the estimates, and where the matrix is singular."""
    types = _Estimate(row_type(box.upper, len(shifts)), box.row_types(settings.moving)), row_type(bool)
    kernel = Kernel(_on_single_row, (_with_each_shift, settings), chunks.HARD_ROWS)
    return map_rows(kernel, box.rank, ((box, route, scale),), types, shared=(shifts,), where=route.is_hard)


@partial(_of_batch.defjvp, symbolic_zeros=True)
def _of_batch_jvp(settings: Settings, primals: Any, tangents: Any) -> tuple[Any, Any]:
    (box, route, *_), moving = primals, nonzero_tangents(tangents[0])
    names = tuple(sorted({*settings.moving, *moving}))
    (logs, gradient), lacks_rank = _of_batch(settings._replace(moving=names), *primals)
    # The estimate for a singular matrix cannot follow a change that raises its rank.
    change = directional_derivative(box, gradient, moving, lacks_rank[..., None, None])
    change = change[..., None] + jnp.zeros_like(logs)
    result = _Estimate(logs, {name: gradient[name] for name in settings.moving}), lacks_rank
    no_change = zero_from_primal(lacks_rank, symbolic_zeros=True)
    if not settings.moving:
        return result, (_Estimate(change, {}), no_change)

    curvature = _hessian_times(settings._replace(moving=names), moving, gradient, *primals)
    # That must be NaN along a change of rank too, and has no derivatives of its own.
    zeros = jax.tree.map(jnp.zeros_like, gradient)
    zero_or_nan = directional_derivative(box, zeros, moving, lacks_rank[..., None, None])
    one = 1 + _zero_without_derivatives(route.needs_hessian, box)

    def guarded(part: Array) -> Array:
        row_axes = range(box.rank, part.ndim)
        return part * jnp.expand_dims(one, row_axes) + jnp.expand_dims(zero_or_nan, row_axes)

    change_of_gradient = {name: guarded(curvature[name]) for name in settings.moving}
    return result, (_Estimate(change, change_of_gradient), no_change)


def _hessian_times(
    settings: Settings,
    tangents: Gradient,
    like: Gradient,
    box: Box,
    route: Route,
    scale: Scale,
    shifts: Array,
) -> Gradient:
    """Return the Hessian of each row that needs it times the `tangents`, shaped `like` its gradient."""
    route = route._replace(is_hard=route.needs_hessian)

    def product(_: Any, direction: Gradient) -> Gradient:
        kernel = Kernel(_on_single_row, (_hessian_product, settings), chunks.HARD_ROWS)
        rows, types = (lax.stop_gradient((box, route, scale)),), box.row_types(settings.moving)
        return map_rows(
            kernel, box.rank, rows, types, shared=(shifts[0],), directions=(direction,), where=route.is_hard
        )

    # To be transposed, every part of the direction must depend on a tangent, even one that is 0.
    some = next(iter(tangents.values()))
    zero = 0 * some.sum(range(box.rank, some.ndim))
    direction = {
        name: jnp.zeros_like(part) + tangents.get(name, jnp.expand_dims(zero, range(box.rank, part.ndim)))
        for name, part in like.items()
    }
    # JAX cannot transpose the loop. The Hessian is symmetric, so `custom_linear_solve` can supply that.
    return lax.custom_linear_solve(lambda x: x, direction, product, symmetric=True)


def _zero_without_derivatives(where: Array, box: Box) -> Array:
    """Return 0 for each row, with NaN for its derivatives in any part of the box, `where` asked."""
    parts = [
        part.reshape(*part.shape[: box.rank], math.prod(part.shape[box.rank :]))
        for part in jax.tree.leaves(box)
    ]
    zeros = jnp.zeros_like(where, box.upper.dtype)[..., None]
    terms = (
        undefined_derivatives(where[..., None], zeros + jnp.zeros_like(a), a, elementwise=True) for a in parts
    )
    return reduce(jnp.add, (term.sum(axis=-1) for term in terms))


def _on_single_row(function: Callable[..., Any], settings: Settings, *arguments: Any) -> Any:
    """Take the row axis off all arguments but the shifts. Under `vmap` the loops would be far larger."""
    *rows, shifts = arguments
    row, *direction = jax.tree.map(lambda part: part[0], rows)
    return jax.tree.map(lambda part: part[None], function(settings, *row, *direction, shifts))


def _with_each_shift(
    settings: Settings, box: Box, route: Route, scale: Scale, shifts: Array
) -> tuple[_Estimate, Array]:
    factor, is_valid = pivoted_cholesky(box.cov)
    estimate = partial(_estimate, settings, box, route, scale, factor, is_valid)
    if len(shifts) == 1:
        logs, gradient = estimate(shifts[0])
        return _Estimate(logs[None], gradient), is_singular(factor)
    logs, gradients = lax.map(estimate, shifts)
    return _Estimate(logs, jax.tree.map(lambda part: part[0], gradients)), is_singular(factor)


def _estimate(
    settings: Settings, box: Box, route: Route, scale: Scale, factor: Array, is_valid: Array, shift: Array
) -> _Estimate:
    """Return the log of the mass inside or outside, given any `factor` A of the matrix A·Aᵀ."""
    exits = exit_count(box, scale.infinite(box.upper))
    nothing = _Estimate.of_nothing(shift.dtype, box.fields(settings.moving))

    def advance(state: tuple[Array, _Estimate]) -> tuple[Array, _Estimate]:
        part, total = state
        total = total.plus(_of_part(settings, box, scale, factor, shift, part))
        is_lost = (part == _FOLDED) & (total.log_mass == -jnp.inf) & ~is_singular(factor)
        is_close = (part < 0) & (total.log_mass > math.log(settings.exits_from))
        following = jnp.where(is_close, 0, jnp.where(is_lost | (part >= 0), part + 1, _DONE))
        return following, select(is_close, nothing, total)

    # On a mesh, a device that has run out of hard rows is handed others, and must not spend time on them.
    first = jnp.where(route.is_hard & is_valid, jnp.where(route.is_close, 0, _FOLDED), _DONE).astype(np.int32)
    last, (log_mass, gradient) = lax.while_loop(lambda state: state[0] < exits, advance, (first, nothing))

    def wanted_side(log_mass: Array) -> Array:
        return jnp.where((last < _DONE) == settings.is_outside, log_mass, log1mexp(log_mass))

    log_mass, rate = jax.jvp(wanted_side, (log_mass,), (jnp.ones_like(log_mass),))
    return _Estimate(nan_unless(is_valid, log_mass), jax.tree.map(lambda part: rate * part, gradient))


def _of_part(
    settings: Settings, box: Box, scale: Scale, factor: Array, shift: Array, part: Array
) -> _Estimate:
    """Sample the inside, or an exit. That needs no tilt: no weight exceeds the mass beyond its one limit."""
    is_inside, infinite = part < 0, scale.infinite(box.upper)

    def box_of_part(box: Box) -> tuple[Box, Array]:
        outside, signs = exit_box(box, part)  # The inside has no limit passed, and so all signs 1.
        limits = jax.tree.map(lambda limit: jnp.clip(limit, -infinite, infinite), outside[:2])
        lower, upper = select(is_inside, box[:2], limits)
        return outside._replace(lower=lower, upper=upper), signs

    def limits_of(box: Box) -> Interval:
        return Interval.of(jnp.full_like(box.upper, -infinite) if box.lower is None else box.lower, box.upper)

    fixed, signs = box_of_part(lax.stop_gradient(box))
    scale = select(is_inside, scale, scale.for_tail(limits_of(fixed), fixed.inverse_df))
    limits = Interval(*scale.as_normal(scale.centred(limits_of(fixed))))
    steep = jnp.where(part == _UNFOLDED, jnp.inf, _STEEP_FOR_HESSIAN if settings.is_for_hessian else STEEP)
    plan = near_singular.plan(limits, factor * signs[:, None], is_inside, steep.astype(factor.dtype))
    is_pivot, tilt = plan.is_pivot[plan.draws()], plan.tilt()[plan.draws()]
    coordinates = plan.coordinates()

    def integrand_of(moved: Gradient) -> dict[str, Any]:
        moved_box = box_of_part(box._replace(**moved))[0]
        folded = Folded.of(scale.centred(limits_of(moved_box)), plan.factor_of(moved_box.cov), plan)
        return folded._asdict() | {"proposal": scale.proposal(moved_box)}

    integrand, pull_back = jax.vjp(integrand_of, box.fields(settings.moving))
    # The gradient in the coefficients costs as much as all the rest.
    moving = settings.moving
    is_moving = {"limits": moving, "coefficients": "cov" in moving, "proposal": "inverse_df" in moving}
    point = {name: value for name, value in integrand.items() if is_moving[name]}

    def log_weights(uniforms: Array, limits: Interval, coefficients: Array, proposal: Proposal) -> Array:
        limits, tilts, of_scale = proposal.draw(limits, tilt, uniforms)
        folded, rest = Folded(limits, coefficients), uniforms[-box.size :][coordinates]
        return of_scale + walk(folded, is_pivot, tilts, rest, settings.is_for_hessian).log_weights

    def of_block(uniforms: Array, rule: Array) -> _Estimate:
        def log_mass(moved: dict[str, Any]) -> Array:
            return log_sum(log_weights(uniforms, **(integrand | moved)) + jnp.log(rule))

        return _Estimate(*jax.value_and_grad(log_mass)(point))

    # With one shift, the errors of the exits would add up.
    shift = (shift + jnp.maximum(part, 0).astype(shift.dtype) * jnp.roll(shift, 1)) % 1
    lattices = _lattices(settings, box, len(shift), is_inside, plan, limits)
    log_mass, gradient = _over_blocks(lattices, shift, of_block, _Estimate.of_nothing(shift.dtype, point))
    if settings.is_for_hessian:
        largest = Folded(integrand["limits"], integrand["coefficients"]).largest_coefficient()
        is_resolved = ~is_singular(factor) | (largest < _LARGEST_COEFFICIENT)
        # In the matrix, the curvature of a kink is so large that points too rare to be drawn can hold it all.
        is_resolved &= plan.is_pivot.all() | ("cov" not in moving)
        gradient = jax.tree.map(partial(nan_unless, is_resolved), gradient)
    return _Estimate(log_mass, *pull_back(jax.tree.map(jnp.zeros_like, integrand) | gradient))


def _lattices(
    settings: Settings, box: Box, axes: int, is_inside: Array, plan: Plan, limits: Interval
) -> list[tuple[Array, Lattice]]:
    """Return lattices, each with a condition. The first whose condition holds is the one to use."""
    block, choices = min(_BLOCK, settings.points), []
    exits = box.size * (1 if box.lower is None else 2)
    each_exit = max(settings.points // (exits * block), 1) * block  # The exits share the points.
    if ordinary := settings.if_ordinary:
        is_ordinary = is_inside & (plan.steepness(limits) <= ordinary.steepest)
        choices.append((is_ordinary, Lattice.of(axes, ordinary.points, block)))
    for is_part, points in (is_inside, settings.points), (~is_inside, each_exit):
        if settings.is_for_hessian and (smooth := Lattice.of(axes, points, block)).is_smooth:
            choices.append((is_part & plan.is_pivot.all(), smooth))
        choices.append((is_part, Lattice.of(axes, points, block, has_kinks=True)))
    return choices


def _over_blocks(
    choices: list[tuple[Array, Lattice]], shift: Array, of_block: Callable[..., _Estimate], nothing: _Estimate
) -> _Estimate:
    conditions, lattices = zip(*choices, strict=True)
    choice = jnp.argmax(jnp.stack(conditions))
    branches = [lambda number, rule=rule: rule.points(rule.block_at(number), shift) for rule in lattices]

    def add(number: Array, total: _Estimate) -> _Estimate:
        return total.plus(of_block(*lax.switch(choice, branches, number)))

    counts = jnp.array([len(rule.blocks()[0]) for rule in lattices], np.int32)
    return lax.fori_loop(jnp.int32(0), counts[choice], add, nothing)


class _Replicates(NamedTuple):
    """The products of the Hessian with one direction, from several shifts, by Welford's recurrence."""

    steps: Array
    shifts: Array  # How many are in the mean.
    mean: Array
    squares: Array  # The sum of squared deviations from the mean.
    largest_entry: Array  # Of the whole Hessian, as far as it is known.


def _hessian_product(
    settings: Settings, box: Box, route: Route, scale: Scale, direction: Gradient, shift: Array
) -> Gradient:
    """Return the Hessian times a direction, or NaN unless that can be had to `_HESSIAN_TOLERANCE`."""
    settings = settings._replace(points=max(settings.points // 2, _HESSIAN_POINTS), is_for_hessian=True)
    factor, is_valid = pivoted_cholesky(box.cov)
    (point, unflatten), vector = ravel_pytree(box.fields(settings.moving)), ravel_pytree(direction)[0]
    # A product may be small by chance, though the Hessian is not. So if the first two shifts disagree, the
    # third step multiplies by this vector instead, which shows about how large the entries are.
    probe = np.cos(np.arange(len(vector)) ** 2.0).astype(vector.dtype)
    offsets = jnp.asarray(random_shifts(None, _MOST_SHIFTS + 1, len(shift), shift.dtype))

    def add(state: _Replicates) -> _Replicates:
        def gradient(point: Array) -> tuple[Array, Array]:
            moved, new_shift = box._replace(**unflatten(point)), (shift + offsets[state.steps]) % 1
            estimate = _estimate(settings, moved, route, scale, factor, is_valid, new_shift)
            return ravel_pytree(estimate.gradient)[0], estimate.log_mass

        is_probe = state.steps == 2
        _, product, log_mass = jax.jvp(
            gradient, (point,), (jnp.where(is_probe, probe, vector),), has_aux=True
        )
        # A Hessian that is next to nothing, as in the correlations of variables that do not matter, need not
        # have a small relative error.
        size = jnp.maximum(jnp.where(is_probe, 0.5 * abs(product).max(), 0), 0.1 * jnp.minimum(-log_mass, 1))
        shifts = state.shifts + jnp.where(is_probe, 0, 1)
        deviation = jnp.where(is_probe, 0, product - state.mean)
        mean, squares = state.mean + deviation / shifts, state.squares + deviation**2 * (1 - 1 / shifts)
        return _Replicates(state.steps + 1, shifts, mean, squares, jnp.maximum(state.largest_entry, size))

    def excess(state: _Replicates, final_count: Array | int) -> Array:
        """Return the error to expect after `final_count` shifts, less what is allowed."""
        error = jnp.sqrt(state.squares.max() / ((state.shifts - 1) * final_count))
        quantile = 2.5 + 12 / (final_count - 1) ** 2  # That of Student's t, roughly.
        size = jnp.maximum(abs(state.mean).max(), state.largest_entry * abs(vector).max())
        return quantile * error - _HESSIAN_TOLERANCE * size

    def is_unfinished(state: _Replicates) -> Array:
        is_hopeless = (state.shifts >= 6) & (excess(state, 3 * _MOST_SHIFTS) > 0)
        is_needed = (excess(state, state.shifts) > 0) & ~is_hopeless & (state.shifts < _MOST_SHIFTS)
        # All directions of a `vmap` take the same steps, so that they share the work on the box.
        return (state.steps < 2) | ~in_every_row(~is_needed)

    zeros = jnp.zeros_like(vector)
    state = lax.while_loop(is_unfinished, add, _Replicates(jnp.int32(0), zeros[0], zeros, zeros, zeros[0]))
    return unflatten(nan_unless(excess(state, state.shifts) <= 0, state.mean))
