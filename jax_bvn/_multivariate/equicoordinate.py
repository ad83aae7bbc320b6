"""The equicoordinate quantile of the normal and of Student's t: the limit c at which P(c) = q.

P(c) is the probability that every Xᵢ ≤ c, or with both tails that every |Xᵢ| ≤ c. No box is likelier than one
of its margins, and by Bonferroni's inequality 1 - P is at most the sum of the k = d or 2d tails. So with F
the distribution function of a standardised margin, and |μᵢ| for μᵢ if both tails count,

    max(μᵢ + σᵢ·F⁻¹(q))  ≤  c  ≤  max(μᵢ - σᵢ·F⁻¹((1 - q)/k)).

Between these bounds `roots.Search` solves logit P(c) = logit q, in about six evaluations of P. The logit is
log P for a small q and -log(1 - P) close to 1, and `dispatch` gives both with all their digits. The
search moves on a logarithmic `_Axis`, on which the logit of a heavy tail or of a small box is a line.

No derivative passes through the search. For the other arguments θ, the implicit function theorem gives

    dc = (dq/P - ∂log P/∂θ·dθ) / (∂log P/∂c).
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._multivariate import dispatch
from jax_bvn._multivariate.arguments import as_dtype, promoted, with_rank
from jax_bvn._multivariate.box import Box, correlations, nonzero_tangents
from jax_bvn._multivariate.options import Options
from jax_bvn._multivariate.qmc.lattice import random_shifts
from jax_bvn._multivariate.qmc.t_scale import farthest
from jax_bvn._numerics.arrays import float_dtype, infinity, nan_unless, zeros_like_all
from jax_bvn._numerics.batches import no_rows
from jax_bvn._numerics.eager import by_rows, is_concrete, on_host
from jax_bvn._numerics.logsumexp import log1mexp
from jax_bvn._numerics.roots import Search
from jax_bvn._numerics.rules import custom_jvp, undefined_derivatives
from jax_bvn._student.quantile import quantile
from jax_bvn._univariate.normal import SQRT_2PI
from jax_bvn._univariate.quantile import normal_score

# A sampled logit errs by far more than this, so a smaller residual would gain nothing.
_SAMPLED_TOLERANCE = 1e-9
# If no float c comes this close to the logit of q, the derivative at c says little of that at the true root.
_LARGEST_RESIDUAL = 0.05

_BoxLimits = tuple[Array | None, Array]  # The lower and upper limits of a `Box`.


class _QuantileEquation(NamedTuple):
    """P(c) = q for each row, without its edge cases. The batch axes are in front, and broadcast."""

    q: Array  # (...): strictly between 0 and 1, or NaN.
    mean: Array  # (..., d): finite, and measured from the same origin as c.
    scale: Array  # (..., d)
    corr: Array  # (..., d, d)
    inverse_df: Array | None  # (...), or None for the normal.
    is_limited: Array  # (..., d): the variables that c applies to.


class _Axis(NamedTuple):
    """The search's coordinate x. With both tails c = unit·eˣ, and otherwise c = ±unit·(e^|x| - 1)."""

    unit: Array
    horizon: Array  # A larger |c| counts as infinite, since the samplers would soon take it so.
    lower: Array  # The bounds on the root, as coordinates.
    upper: Array

    @classmethod
    def of_positive(cls, lower: Array, upper: Array, horizon: Array) -> "_Axis":
        """Return the axis for both tails. Its unit is the geometric mean of the bounds, so eˣ is finite."""
        tiny = float(jnp.finfo(lower.dtype).tiny)
        lower, upper = (jnp.clip(end, tiny, 2 * horizon) for end in (lower, upper))
        unit = jnp.sqrt(lower) * jnp.sqrt(upper)
        return cls(unit, horizon, jnp.log(lower / unit), jnp.log(upper / unit))

    @classmethod
    def of_signed(cls, lower: Array, upper: Array, horizon: Array, unit: Array) -> "_Axis":
        """Return the axis for one tail, which is linear within a `unit` of 0."""
        ends = (jnp.sign(c) * jnp.log1p(jnp.minimum(abs(c), 2 * horizon) / unit) for c in (lower, upper))
        return cls(unit, horizon, *ends)

    def limit_at(self, is_both: bool, x: Array) -> Array:
        return self.unit * (jnp.exp(x) if is_both else jnp.sign(x) * jnp.expm1(abs(x)))


class _FixedVariables(NamedTuple):
    """What `_with_edges` needs besides the root."""

    origin: Array  # (...): where c is measured from.
    is_fixed: Array  # (..., d): the variables that have no variance, or an infinite mean.


def ppf(tail: str, options: Options, key: Array | None, q: Array, box: Box, df: Array | None = None) -> Array:
    """Return the quantile for the law of a `box` from `arguments.read`, whose limits are ignored."""
    if not (isinstance(tail, str) and tail in ("lower", "both")):
        raise ValueError(
            f'tail must be "lower" or "both", but got {tail!r}. For the limit that all variables exceed with '
            'probability q, use "lower" with the means negated, and negate the result.'
        )
    is_both, dtype = tail == "both", float_dtype(*jax.tree.leaves((q, box, df)))
    options = options._replace(side="both")

    def compute(q: Array, box: Box, df: Array | None, key: Array | None) -> Array:
        q, box = as_dtype(q, dtype), promoted(box, dtype, df)
        rank = max(q.ndim, box.rank)
        q, box = with_rank(q, rank), jax.tree.map(lambda a: with_rank(a, a.ndim + rank - box.rank), box)
        equation, axis, edges = by_rows(partial(_without_edges, is_both), rank, q, box)
        root = _root(is_both, options, equation, axis, key)
        return by_rows(partial(_with_edges, is_both), rank, root, q, box, edges)

    return on_host(compute, q, box, df, key)


# The edge cases, and the bracket.


@partial(jax.jit, static_argnums=0)
def _without_edges(is_both: bool, q: Array, box: Box) -> tuple[_QuantileEquation, _Axis, _FixedVariables]:
    """Set up the equation. A fixed variable would make P jump, so it is left out and only bounds the result.

    Where q is 0 or 1 or all variables are fixed, a harmless equation is solved, which still shows whether the
    matrix is valid.
    """
    assert box.mean is not None
    corr, scale, is_constant = correlations(box.cov)
    is_fixed = is_constant | jnp.isinf(box.mean)
    q = jnp.where((q == 0) | (q == 1), 0.25, nan_unless((q >= 0) & (q <= 1), q))
    scale = nan_unless(jnp.isfinite(scale), scale)
    is_limited = ~is_fixed | is_fixed.all(axis=-1, keepdims=True)
    equation = _QuantileEquation(q, jnp.where(is_fixed, 0, box.mean), scale, corr, box.inverse_df, is_limited)
    origin, axis = _bracket(is_both, lax.stop_gradient(equation))
    return equation._replace(mean=equation.mean - origin[..., None]), axis, _FixedVariables(origin, is_fixed)


@partial(jax.jit, static_argnums=0)
def _with_edges(is_both: bool, root: Array, q: Array, box: Box, edges: _FixedVariables) -> Array:
    """Raise the root to the fixed variables, and give q of 0 and 1 the ends of the range."""
    assert box.mean is not None
    fixed = jnp.where(edges.is_fixed, abs(box.mean) if is_both else box.mean, -jnp.inf)
    floor = fixed.max(axis=-1)
    limit = jnp.maximum(jnp.where(edges.is_fixed.all(axis=-1), -jnp.inf, edges.origin + root), floor)

    # The limit that a constant sets moves as the square root of its variance, which has no derivative at 0.
    sets_limit = jnp.isfinite(fixed) & (fixed == limit[..., None])
    variances, zeros = jnp.diagonal(box.cov, axis1=-2, axis2=-1), jnp.zeros_like(sets_limit, limit.dtype)
    limit += undefined_derivatives(sets_limit, zeros, variances, elementwise=True).sum(axis=-1)

    least = jnp.full_like(limit, 0 if is_both else -jnp.inf)
    if is_both:  # Likewise, the limit of a small box grows as a root of q.
        least = undefined_derivatives(q == 0, least, q, elementwise=True)
    is_valid = ~jnp.isnan(root) & ~jnp.isnan(floor)
    limit = jnp.where(q == 0, least, jnp.where(q == 1, jnp.inf, limit))
    return jnp.where(is_valid, limit, root + floor)


def _bracket(is_both: bool, equation: _QuantileEquation) -> tuple[Array, _Axis]:
    """Return an origin for c, and the axis that holds the bounds of the module's docstring."""
    q, mean, scale, corr, inverse_df, is_limited = equation
    mean, info = abs(mean) if is_both else mean, jnp.finfo(q.dtype)

    def largest(values: Array, among: Array = is_limited) -> Array:
        return jnp.where(among, values, -jnp.inf).max(axis=-1)

    # 1 - q is exact only from ½ on. The upper bound for ½ holds for a smaller q too.
    alpha, tail_count = 1 - jnp.maximum(q, 0.5), corr.shape[-1] * (2 if is_both else 1)
    levels = jnp.stack([q, alpha / tail_count])  # One kernel serves both.
    scores = normal_score(levels) if inverse_df is None else quantile(levels, inverse_df[None]).number()
    scores = jnp.clip(scores, -farthest(q), farthest(q))[..., None]
    lowers, uppers = scale * scores[0], -scale * scores[1]  # For each variable, measured from its mean.

    reach = 0.1 * farthest(q) * -largest(-scale) + (largest(mean) if is_both else 0)
    horizon = jnp.minimum(reach, 0.1 * float(info.max))
    if is_both:
        # The bound of a margin may be negative. But no density exceeds the peak of the normal, 1/(σ·√2π).
        lower = jnp.maximum(largest(mean + lowers), 0.5 * SQRT_2PI * q * largest(scale))
        return jnp.zeros_like(horizon), _Axis.of_positive(lower, largest(mean + uppers), horizon)

    # The scales may differ by many powers of ten, so the axis follows the variable that sets the lower bound.
    index = jnp.argmax(jnp.where(is_limited, mean + lowers, -jnp.inf), axis=-1, keepdims=True)
    sets_bound = with_rank(jnp.arange(corr.shape[-1], dtype=index.dtype), index.ndim) == index
    origin, unit = largest(mean, sets_bound), largest(scale, sets_bound)
    lower, upper = (largest((mean - origin[..., None]) + ends) for ends in (lowers, uppers))
    return origin, _Axis.of_signed(lower, upper, horizon, unit)


@partial(jax.jit, static_argnums=0)
def _standard_limits(is_both: bool, equation: _QuantileEquation, limit: Array) -> _BoxLimits:
    """Return the lower and upper limits of the standardised box at c = `limit`."""

    def of_sign(sign: int) -> Array:
        score = (sign * limit[..., None] - equation.mean) / equation.scale
        return jnp.where(equation.is_limited, score, sign * jnp.inf)

    return of_sign(-1) if is_both else None, of_sign(1)


def _log_mass(
    options: Options, equation: _QuantileEquation, limits: _BoxLimits, key: Array | None
) -> dispatch.LogMasses:
    lower, upper = limits
    return dispatch.log_masses(options, Box(lower, upper, equation.corr, None, equation.inverse_df), key, 1)


# The search. Outside `jit` it is a Python loop over passes that each compile for a few lengths.


@partial(custom_jvp, nondiff_argnums=(0, 1))
def _root(
    is_both: bool, options: Options, equation: _QuantileEquation, axis: _Axis, key: Array | None
) -> Array:
    """Return the c that solves the equation, or ±inf if that is beyond the horizon."""
    solve = _solve if is_concrete((equation, axis, key)) else _solve_in_one_program
    return solve(is_both, options, equation, axis, key)


def _solve(
    is_both: bool, options: Options, equation: _QuantileEquation, axis: _Axis, key: Array | None
) -> Array:
    rank = equation.q.ndim

    def step(search: Search) -> Search:
        limits = by_rows(partial(_trial_limits, is_both), rank, equation, axis, search)
        return by_rows(_advance, rank, search, equation.q, _log_mass(options, equation, limits, key))

    def is_unfinished(search: Search) -> Array:
        return ~search.is_done.all()

    search = by_rows(_start, rank, equation, axis)
    if is_concrete((equation, axis, key)):
        while is_unfinished(search):
            search = step(search)
    else:
        # Under `shard_map` each device may have its own key, and then the loop's carry must vary by device.
        never = jnp.zeros_like(random_shifts(key, 1, 1, axis.unit.dtype)[0, 0], bool)
        search = jax.tree.map(lambda part: jnp.where(never, part, part), search)
        search = lax.while_loop(is_unfinished, step, search)
    return by_rows(partial(_result, is_both), rank, axis, search.trial)


_solve_in_one_program = jax.jit(_solve, static_argnums=(0, 1))


@jax.jit
def _start(equation: _QuantileEquation, axis: _Axis) -> Search:
    zeros = zeros_like_all(*axis, no_rows(equation.q.ndim, equation).astype(axis.unit.dtype))
    return Search.between(axis.lower + zeros, axis.upper + zeros)


@partial(jax.jit, static_argnums=0)
def _trial_limits(is_both: bool, equation: _QuantileEquation, axis: _Axis, search: Search) -> _BoxLimits:
    """Return the box to try next. A finished row gets one that is cheap, as its mass is far from 0 and 1."""
    lower, upper = _standard_limits(is_both, equation, axis.limit_at(is_both, search.trial))
    is_done = search.is_done[..., None]
    return None if lower is None else jnp.where(is_done, -2, lower), jnp.where(is_done, 0, upper)


def _residual(log_mass: Array, q: Array) -> Array:
    """Return logit P - logit q."""
    return (log_mass - jnp.log(q)) - (log1mexp(log_mass) - jnp.log1p(-q))


@jax.jit
def _advance(search: Search, q: Array, masses: dispatch.LogMasses) -> Search:
    rounding = 2 * float(jnp.finfo(q.dtype).eps) * (1 - jnp.log(q * (1 - q)))
    tolerance = jnp.where(masses.is_exact, rounding, jnp.maximum(rounding, _SAMPLED_TOLERANCE))
    return search.advance(_residual(masses.logs[..., 0], q), tolerance)


@partial(jax.jit, static_argnums=0)
def _result(is_both: bool, axis: _Axis, x: Array) -> Array:
    limit = axis.limit_at(is_both, x)
    return jnp.where(abs(limit) > axis.horizon, infinity(limit > 0, limit), limit)


@partial(_root.defjvp, symbolic_zeros=True)
def _root_jvp(is_both: bool, options: Options, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Apply the implicit function theorem. One linearisation of log P gives both of its derivatives."""
    (equation, axis, key), moves = primals, nonzero_tangents(tangents[0])
    root = on_host(partial(_root, is_both, options), *primals)  # Outside `jit` the primals are concrete.
    d_q, is_infinite = moves.pop("q", None), jnp.isinf(root)
    moves.pop("is_limited", None)  # Inside a `scan`, even booleans have a tangent.

    def log_mass(limit: Array, fields: dict[str, Array]) -> Array:
        moved = equation._replace(**fields)
        return _log_mass(options, moved, _standard_limits(is_both, moved, limit), key).logs[..., 0]

    limit, fields = jnp.where(is_infinite, 1, root), {name: getattr(equation, name) for name in moves}
    value, linear = jax.linearize(log_mass, limit, fields)
    # The derivative in c is taken along a step of c's own size, so that its square cannot underflow.
    step = lax.stop_gradient(abs(limit) + (0 if is_both else axis.unit))
    rise = jnp.where(is_infinite, 1, linear(step, jax.tree.map(jnp.zeros_like, fields)))
    shortfall = -linear(jnp.zeros_like(limit), moves) if moves else jnp.zeros_like(limit)
    if d_q is not None:
        shortfall += d_q * jnp.exp(-jnp.where(is_infinite, 0, value))
    is_root = (rise > 0) & (abs(_residual(*lax.stop_gradient((value, equation.q)))) < _LARGEST_RESIDUAL)
    # An infinite quantile has derivative 0, as that of a margin has.
    return root, shortfall * jnp.where(is_infinite, 0, step / nan_unless(is_root | is_infinite, rise))
