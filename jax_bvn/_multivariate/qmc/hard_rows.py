"""The fallback sampler, for a box that is too steep for `tilted`, is singular, or has a mass close to 1.

It is a loop over *parts*. First comes the inside of the box, with its variables folded as in `near_singular`.
If its mass turns out to be close to 1, it is discarded, and the exits (see `complement`) are summed instead.
A `while_loop` has no reverse mode, so each part returns its gradient with its value.

Second derivatives are estimated separately. Folding leaves a kink in the integrand, whose second derivative
is a delta function that no point hits. So for them a variable is folded only if no lattice could resolve it.
They are repeated on shifted lattices until their standard error is small, and are NaN if it stays large.
Third derivatives are NaN.

The functions up to `_on_single_row` are for a batch, and the rest for one box. There, vectors have the
variables on their first axis, and the points of one block of the lattice on their second.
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
from jax_bvn._multivariate.qmc.near_singular import STEEP, Folded, FoldingPlan, walk
from jax_bvn._multivariate.qmc.t_scale import Scale, ScaleProposal
from jax_bvn._multivariate.qmc.tilted import Route
from jax_bvn._multivariate.qmc.truncated_normal import Interval
from jax_bvn._numerics.arrays import nan_unless, select
from jax_bvn._numerics.batches import in_every_row
from jax_bvn._numerics.linalg import is_singular_factor, pivoted_cholesky
from jax_bvn._numerics.logsumexp import log1mexp, log_sum
from jax_bvn._numerics.rows import Kernel, map_rows, row_type
from jax_bvn._numerics.rules import custom_jvp, undefined_derivatives

# How many points of a lattice are processed at a time.
_BLOCK = 256
# The loop's counter is the number of an exit from 0 on, or one of these. The inside is sampled folded, and
# again unfolded if that gave 0 although the matrix has full rank.
_FOLDED, _UNFOLDED, _DONE = -2, -1, 1000

# Second derivatives fold only variables that are steeper than this. A correlation of 0.995 has steepness 10.
_STEEP_FOR_HESSIAN = 30
# If the matrix is singular and a scaled Cholesky entry exceeds this, the Hessian estimate is noise whatever
# its standard error, so it is NaN.
_LARGEST_COEFFICIENT = 12
# The fewest points of a lattice for second derivatives. With fewer, they would mostly be NaN.
_HESSIAN_POINTS = 2**14
# The error allowed in a Hessian, relative to its largest entry, and the most shifts to reach it with.
_HESSIAN_TOLERANCE, _MOST_SHIFTS = 0.015, 32


class HardRowSettings(NamedTuple):
    """The static arguments of this sampler."""

    points: int
    is_outside: bool  # Whether to return log(1 - P).
    exits_from: float  # If the inside has more mass than this, the exits are summed instead.
    # At d = 4 `tilted` has not seen the rows. One no steeper than its limit takes only its number of points.
    if_ordinary: tilted.TiltedSettings | None = None
    wrt: tuple[str, ...] = ()  # The fields of the box in which the gradient is wanted.
    is_for_hessian: bool = False


class _MassAndGradient(NamedTuple):
    """The log of a mass, and its gradient."""

    log_mass: Array
    gradient: Any

    @classmethod
    def of_empty_set(cls, dtype: np.dtype, like: Any) -> "_MassAndGradient":
        return cls(jnp.array(-jnp.inf, dtype), jax.tree.map(jnp.zeros_like, like))

    def plus(self, other: "_MassAndGradient") -> "_MassAndGradient":
        """Return the estimate of the sum of two masses. The gradient of its log is a weighted mean."""
        is_empty, other_is_empty = self.log_mass == -jnp.inf, other.log_mass == -jnp.inf
        log_ratio = jnp.where(is_empty | other_is_empty, 0, other.log_mass - self.log_mass)
        fraction = jnp.where(other_is_empty, 0, jnp.where(is_empty, 1, jax.nn.sigmoid(log_ratio)))
        gradient = jax.tree.map(lambda a, b: a + fraction * (b - a), self.gradient, other.gradient)
        return _MassAndGradient(log_sum(jnp.stack([self.log_mass, other.log_mass])), gradient)


def resample(settings: HardRowSettings, box: Box, route: Route, scale: Scale, shifts: Array) -> Array:
    """Return the log of each hard box's mass, (..., shifts), estimated once for each row of `shifts`.

    All estimates of a box get the derivatives of the first. For any other box the result is 0 with gradient
    0, so that it can be added to that of `tilted`. It still has the box's Hessian if the `route` asks for it.
    """
    return _map_over_rows(settings, box, route, scale, shifts)[0].log_mass


@partial(custom_jvp, nondiff_argnums=(0,))
def _map_over_rows(
    settings: HardRowSettings, box: Box, route: Route, scale: Scale, shifts: Array
) -> tuple[_MassAndGradient, Array]:
    """Return the estimates with their gradients in `settings.wrt`, and where the matrix is singular."""
    types = _MassAndGradient(row_type(box.upper, len(shifts)), box.row_types(settings.wrt)), row_type(bool)
    kernel = Kernel(_on_single_row, (_with_each_shift, settings), chunks.HARD_ROWS)
    return map_rows(kernel, box.rank, ((box, route, scale),), types, shared=(shifts,), where=route.is_hard)


@partial(_map_over_rows.defjvp, symbolic_zeros=True)
def _map_over_rows_jvp(settings: HardRowSettings, primals: Any, tangents: Any) -> tuple[Any, Any]:
    """Give the log its tangent from the gradient, and the gradient its tangent from the Hessian.

    The rule calls the function again with more fields in `wrt`. So `settings.wrt` is empty for a first
    derivative, and is not when that derivative is differentiated in turn.
    """
    (box, route, *_), wrt = primals, nonzero_tangents(tangents[0])
    names = tuple(sorted({*settings.wrt, *wrt}))
    (logs, gradient), lacks_rank = _map_over_rows(settings._replace(wrt=names), *primals)
    # The estimate for a singular matrix cannot follow a change that raises its rank.
    log_tangent = directional_derivative(box, gradient, wrt, lacks_rank[..., None, None])
    log_tangent = log_tangent[..., None] + jnp.zeros_like(logs)
    result = _MassAndGradient(logs, {name: gradient[name] for name in settings.wrt}), lacks_rank
    flag_tangent = zero_from_primal(lacks_rank, symbolic_zeros=True)
    if not settings.wrt:
        return result, (_MassAndGradient(log_tangent, {}), flag_tangent)

    hessian_product = _hessian_times(settings._replace(wrt=names), wrt, gradient, *primals)
    # The product is NaN too for a tangent that may raise the rank. Its derivatives, the third ones, are NaN.
    zeros = jax.tree.map(jnp.zeros_like, gradient)
    zero_or_nan = directional_derivative(box, zeros, wrt, lacks_rank[..., None, None])
    one = 1 + _zero_without_derivatives(route.needs_hessian, box)

    def with_nan_guards(part: Array) -> Array:
        row_axes = range(box.rank, part.ndim)
        return part * jnp.expand_dims(one, row_axes) + jnp.expand_dims(zero_or_nan, row_axes)

    gradient_tangent = {name: with_nan_guards(hessian_product[name]) for name in settings.wrt}
    return result, (_MassAndGradient(log_tangent, gradient_tangent), flag_tangent)


def _hessian_times(
    settings: HardRowSettings,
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
        rows, types = (lax.stop_gradient((box, route, scale)),), box.row_types(settings.wrt)
        return map_rows(
            kernel, box.rank, rows, types, shared=(shifts[0],), directions=(direction,), where=route.is_hard
        )

    # JAX workaround: to be transposed, every part of the direction must depend on a tangent, even if it is 0.
    some = next(iter(tangents.values()))
    zero = 0 * some.sum(range(box.rank, some.ndim))
    direction = {
        name: jnp.zeros_like(part) + tangents.get(name, jnp.expand_dims(zero, range(box.rank, part.ndim)))
        for name, part in like.items()
    }
    # JAX workaround: it cannot transpose the loop in `product`. But the Hessian is symmetric, so
    # `custom_linear_solve(symmetric=True)` supplies the transpose. No system is solved.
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


def _on_single_row(function: Callable[..., Any], settings: HardRowSettings, *arguments: Any) -> Any:
    """Call `function` on a chunk of one row, without the row axis. Under `vmap` its loops would be far
    larger.

    The arguments are (box, route, scale), perhaps a direction, and the shifts, which have no row axis.
    """
    *rows, shifts = arguments
    row, *direction = jax.tree.map(lambda part: part[0], rows)
    return jax.tree.map(lambda part: part[None], function(settings, *row, *direction, shifts))


def _with_each_shift(
    settings: HardRowSettings, box: Box, route: Route, scale: Scale, shifts: Array
) -> tuple[_MassAndGradient, Array]:
    """Return one box's log mass for each shift, the gradient for the first, and whether it is singular."""
    factor, is_valid = pivoted_cholesky(box.cov)
    estimate = partial(_estimate, settings, box, route, scale, factor, is_valid)
    if len(shifts) == 1:
        logs, gradient = estimate(shifts[0])
        return _MassAndGradient(logs[None], gradient), is_singular_factor(factor)
    logs, gradients = lax.map(estimate, shifts)
    return _MassAndGradient(logs, jax.tree.map(lambda part: part[0], gradients)), is_singular_factor(factor)


def _estimate(
    settings: HardRowSettings,
    box: Box,
    route: Route,
    scale: Scale,
    factor: Array,
    is_valid: Array,
    shift: Array,
) -> _MassAndGradient:
    """Loop over the parts of one box, and return the log of the mass inside or outside it.

    `factor` is any A with A·Aᵀ = `box.cov`. The result is NaN unless the matrix `is_valid`.
    """
    exit_total = exit_count(box, scale.infinite(box.upper))
    empty = _MassAndGradient.of_empty_set(shift.dtype, box.fields(settings.wrt))

    def advance(state: tuple[Array, _MassAndGradient]) -> tuple[Array, _MassAndGradient]:
        part, total = state
        total = total.plus(_sample_part(settings, box, scale, factor, shift, part))
        needs_unfolding = (part == _FOLDED) & (total.log_mass == -jnp.inf) & ~is_singular_factor(factor)
        is_close = (part < 0) & (total.log_mass > math.log(settings.exits_from))
        # After the inside: start on the exits, or try unfolded, or stop. After an exit: take the next.
        next_part = jnp.where(is_close, 0, jnp.where(needs_unfolding | (part >= 0), part + 1, _DONE))
        return next_part, select(is_close, empty, total)

    # On a mesh, a device that has run out of hard rows is handed others, and must not spend time on them.
    first_part = jnp.where(route.is_hard & is_valid, jnp.where(route.is_close, 0, _FOLDED), _DONE)
    start = first_part.astype(np.int32), empty
    last_part, (log_mass, gradient) = lax.while_loop(lambda state: state[0] < exit_total, advance, start)

    def wanted_side(log_mass: Array) -> Array:
        # The loop has summed the outside unless it ended with `_DONE`.
        return jnp.where((last_part < _DONE) == settings.is_outside, log_mass, log1mexp(log_mass))

    log_mass, derivative = jax.jvp(wanted_side, (log_mass,), (jnp.ones_like(log_mass),))
    return _MassAndGradient(
        nan_unless(is_valid, log_mass), jax.tree.map(lambda part: derivative * part, gradient)
    )


def _sample_part(
    settings: HardRowSettings, box: Box, scale: Scale, factor: Array, shift: Array, part: Array
) -> _MassAndGradient:
    """Sample one part: the inside if `part` is negative, and else the exit of that number.

    An exit needs no tilt, since no weight exceeds the mass beyond the one limit that it passes.
    """
    is_inside, infinite = part < 0, scale.infinite(box.upper)

    def box_of_part(box: Box) -> tuple[Box, Array]:
        outside, signs = exit_box(box, part)  # The inside has no limit passed, and so all signs 1.
        limits = jax.tree.map(lambda limit: jnp.clip(limit, -infinite, infinite), outside[:2])
        lower, upper = select(is_inside, box[:2], limits)
        return outside._replace(lower=lower, upper=upper), signs

    def limits_of(box: Box) -> Interval:
        return Interval.of(jnp.full_like(box.upper, -infinite) if box.lower is None else box.lower, box.upper)

    # Plan the order, the folds and the tilt. The integral does not depend on them, so they are constants.
    fixed, signs = box_of_part(lax.stop_gradient(box))
    scale = select(is_inside, scale, scale.for_tail(limits_of(fixed), fixed.inverse_df))
    limits = Interval(*scale.as_normal(scale.centred(limits_of(fixed))))
    folding_threshold = jnp.where(
        part == _UNFOLDED, jnp.inf, _STEEP_FOR_HESSIAN if settings.is_for_hessian else STEEP
    )
    plan = near_singular.plan(
        limits, factor * signs[:, None], is_inside, folding_threshold.astype(factor.dtype)
    )
    is_pivot, tilt = plan.is_pivot[plan.draws()], plan.tilt()[plan.draws()]
    coordinates = plan.coordinates()

    def integrand_of(moved: Gradient) -> dict[str, Any]:
        moved_box = box_of_part(box._replace(**moved))[0]
        folded = Folded.of(scale.centred(limits_of(moved_box)), plan.factor_of(moved_box.cov), plan)
        return folded._asdict() | {"proposal": scale.proposal(moved_box)}

    # The gradient is taken in two stages: in the integrand's arrays for each block, then once back to the
    # box.
    integrand, vjp = jax.vjp(integrand_of, box.fields(settings.wrt))
    # Differentiate only what is needed: the gradient in the coefficients costs as much as all the rest.
    wrt = settings.wrt
    is_wanted = {"limits": wrt, "coefficients": "cov" in wrt, "proposal": "inverse_df" in wrt}
    variables = {name: value for name, value in integrand.items() if is_wanted[name]}

    def log_weights(uniforms: Array, limits: Interval, coefficients: Array, proposal: ScaleProposal) -> Array:
        limits, tilts, scale_log_weights = proposal.draw(limits, tilt, uniforms)
        folded, normal_uniforms = Folded(limits, coefficients), uniforms[-box.size :][coordinates]
        return (
            scale_log_weights
            + walk(folded, is_pivot, tilts, normal_uniforms, settings.is_for_hessian).log_weights
        )

    def estimate_block(uniforms: Array, rule_weights: Array) -> _MassAndGradient:
        def log_mass(moved: dict[str, Any]) -> Array:
            return log_sum(log_weights(uniforms, **(integrand | moved)) + jnp.log(rule_weights))

        return _MassAndGradient(*jax.value_and_grad(log_mass)(variables))

    # Give each exit a different shift. With the same one, their errors would add up.
    shift = (shift + jnp.maximum(part, 0).astype(shift.dtype) * jnp.roll(shift, 1)) % 1
    lattices = _lattices(settings, box, len(shift), is_inside, plan, limits)
    log_mass, gradient = _over_blocks(
        lattices, shift, estimate_block, _MassAndGradient.of_empty_set(shift.dtype, variables)
    )
    if settings.is_for_hessian:
        largest = Folded(integrand["limits"], integrand["coefficients"]).largest_coefficient()
        is_resolved = ~is_singular_factor(factor) | (largest < _LARGEST_COEFFICIENT)
        # In the correlations, the second derivative at a kink can come wholly from points too rare to be
        # drawn.
        is_resolved &= plan.is_pivot.all() | ("cov" not in wrt)
        gradient = jax.tree.map(partial(nan_unless, is_resolved), gradient)
    return _MassAndGradient(log_mass, *vjp(jax.tree.map(jnp.zeros_like, integrand) | gradient))


def _lattices(
    settings: HardRowSettings, box: Box, axes: int, is_inside: Array, plan: FoldingPlan, limits: Interval
) -> list[tuple[Array, Lattice]]:
    """Return lattices, each with a condition. The first whose condition holds is the one to use."""
    block, choices = min(_BLOCK, settings.points), []
    exits = box.size * (1 if box.lower is None else 2)
    each_exit = max(settings.points // (exits * block), 1) * block  # The exits share the points.
    if ordinary := settings.if_ordinary:
        is_ordinary = is_inside & (plan.steepness(limits) <= ordinary.steepest)
        choices.append((is_ordinary, Lattice.of(axes, ordinary.points, block)))
    for is_part, points in (is_inside, settings.points), (~is_inside, each_exit):
        # Second derivatives take the smooth map where it pays, unless a fold has left a kink.
        if settings.is_for_hessian and (smooth := Lattice.of(axes, points, block)).is_smooth:
            choices.append((is_part & plan.is_pivot.all(), smooth))
        choices.append((is_part, Lattice.of(axes, points, block, has_kinks=True)))
    return choices


def _over_blocks(
    choices: list[tuple[Array, Lattice]],
    shift: Array,
    estimate_block: Callable[..., _MassAndGradient],
    empty: _MassAndGradient,
) -> _MassAndGradient:
    """Sum the estimates of all blocks of the first lattice among the `choices` whose condition holds."""
    conditions, lattices = zip(*choices, strict=True)
    choice = jnp.argmax(jnp.stack(conditions))
    branches = [
        lambda number, lattice=lattice: lattice.points(lattice.block_at(number), shift)
        for lattice in lattices
    ]

    def add(number: Array, total: _MassAndGradient) -> _MassAndGradient:
        return total.plus(estimate_block(*lax.switch(choice, branches, number)))

    counts = jnp.array([len(lattice.blocks()[0]) for lattice in lattices], np.int32)
    return lax.fori_loop(jnp.int32(0), counts[choice], add, empty)


class _Replicates(NamedTuple):
    """Running statistics of a Hessian-vector product over several shifts, by Welford's recurrence."""

    steps: Array  # The shifts, and the one step with the probe.
    shifts: Array  # How many are in the mean.
    mean: Array
    squares: Array  # The sum of squared deviations from the mean.
    largest_entry: Array  # Of the whole Hessian, as far as it is known.


def _hessian_product(
    settings: HardRowSettings, box: Box, route: Route, scale: Scale, direction: Gradient, shift: Array
) -> Gradient:
    """Return the Hessian of one box's log mass times a direction, averaged over shifts of the lattice.

    Shifts are added until the error is within `_HESSIAN_TOLERANCE`. If that fails the result is NaN.
    """
    settings = settings._replace(points=max(settings.points // 2, _HESSIAN_POINTS), is_for_hessian=True)
    factor, is_valid = pivoted_cholesky(box.cov)
    (point, unflatten), vector = ravel_pytree(box.fields(settings.wrt)), ravel_pytree(direction)[0]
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
        # Put a floor under the magnitude. A Hessian that is nearly 0, as in the correlations of variables
        # that do not matter, need not have a small relative error.
        magnitude = jnp.maximum(
            jnp.where(is_probe, 0.5 * abs(product).max(), 0), 0.1 * jnp.minimum(-log_mass, 1)
        )
        # The step with the probe only sets that magnitude, and stays out of the statistics.
        shifts = state.shifts + jnp.where(is_probe, 0, 1)
        deviation = jnp.where(is_probe, 0, product - state.mean)
        mean, squares = state.mean + deviation / shifts, state.squares + deviation**2 * (1 - 1 / shifts)
        return _Replicates(
            state.steps + 1, shifts, mean, squares, jnp.maximum(state.largest_entry, magnitude)
        )

    def excess_error(state: _Replicates, final_count: Array | int) -> Array:
        """Return the error to expect after `final_count` shifts, less what is allowed."""
        error = jnp.sqrt(state.squares.max() / ((state.shifts - 1) * final_count))
        quantile = 2.5 + 12 / (final_count - 1) ** 2  # That of Student's t, roughly.
        magnitude = jnp.maximum(abs(state.mean).max(), state.largest_entry * abs(vector).max())
        return quantile * error - _HESSIAN_TOLERANCE * magnitude

    def is_unfinished(state: _Replicates) -> Array:
        # Give up early if even three times the most shifts would not reach the tolerance.
        is_hopeless = (state.shifts >= 6) & (excess_error(state, 3 * _MOST_SHIFTS) > 0)
        is_needed = (excess_error(state, state.shifts) > 0) & ~is_hopeless & (state.shifts < _MOST_SHIFTS)
        # All directions of a `vmap` take the same steps, so that they share the work on the box.
        return (state.steps < 2) | ~in_every_row(~is_needed)

    zeros = jnp.zeros_like(vector)
    state = lax.while_loop(is_unfinished, add, _Replicates(jnp.int32(0), zeros[0], zeros, zeros, zeros[0]))
    return unflatten(nan_unless(excess_error(state, state.shifts) <= 0, state.mean))
