"""Batches of standardised boxes: the choice of a method, and the edge cases."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

import jax_bvn._functions as standard
import jax_bvn._student.boxes as student
from jax_bvn._multivariate.box import RawBox
from jax_bvn._multivariate.complement import exit_box, reaches
from jax_bvn._multivariate.qmc import estimates
from jax_bvn._multivariate.qmc.estimates import Job
from jax_bvn._multivariate.qmc.lattice import random_shifts
from jax_bvn._multivariate.qmc.t_scale import farthest, with_infinities
from jax_bvn._multivariate.quadrature import plackett, trivariate
from jax_bvn._multivariate.quadrature.variables import Variables
from jax_bvn._numerics.arrays import nan_unless, select, zeros_like_all
from jax_bvn._numerics.linalg import lacks_rank, slack
from jax_bvn._numerics.logsumexp import log_rest, log_sum
from jax_bvn._numerics.rules import undefined_slopes
from jax_bvn._univariate.interval import log_interval
from jax_bvn._univariate.normal import huge

_Estimates = tuple[Array, Array | bool]


def _rho(corr: Array) -> Array:
    """Return the correlation of a pair. That of a singular matrix may have rounded to either side of ±1."""
    rho = corr[..., 0, 1]
    is_line = (abs(rho) >= 1 - 2 * float(jnp.finfo(rho.dtype).eps)) & (abs(rho) <= 1 + slack(rho, 2))
    return jnp.where(is_line, jnp.sign(rho), rho)


def _bivariate(is_log: bool, lower: Array | None, upper: Array, corr: Array) -> Array:
    """Return the masses of boxes in two dimensions, or their logs."""
    x, y, rho = upper[..., 0], upper[..., 1], _rho(corr)
    if lower is None:
        return (standard.logcdf if is_log else standard.cdf)(x, y, rho)
    return (standard.log_rectangle if is_log else standard.rectangle)(lower[..., 0], x, lower[..., 1], y, rho)


def _sampled(job: Job, box: Variables, shifts: Array) -> Array:
    return estimates.log_masses(job, *box.arrays(), shifts)


def _by_dimension(
    job: Job, lower: Array | None, upper: Array, corr: Array, shifts: Array, inverse_df: Array | None
) -> _Estimates:
    size = upper.shape[-1]
    if inverse_df is not None:
        return estimates.log_masses(job, lower, upper, corr, shifts, inverse_df), False
    if size == 1:
        return log_interval(jnp.full_like(upper, -jnp.inf) if lower is None else lower, upper), True
    if size == 3:
        return trivariate.log_mass(Variables.of(lower, upper, corr))[..., None], True
    if size == 4:
        return plackett.or_else(partial(_sampled, job), Variables.of(lower, upper, corr), shifts, len(shifts))
    return estimates.log_masses(job, lower, upper, corr, shifts), False


def _with_edges(
    job: Job, lower: Array | None, upper: Array, corr: Array, shifts: Array, inverse_df: Array | None = None
) -> _Estimates:
    if upper.shape[-1] == 2:
        return _bivariate(True, lower, upper, corr)[..., None], True
    zero = zeros_like_all(*jax.tree.leaves((lower, upper, corr[..., 0])))
    far = huge(upper)
    if inverse_df is not None:
        zero = zeros_like_all(zero, inverse_df[..., None])
        far, inverse_df = farthest(upper), inverse_df + zero[..., 0]
    lower, upper = jax.tree.map(lambda end: jnp.clip(end, -far, far) + zero, (lower, upper))
    is_empty = (upper <= (-far if lower is None else lower)).any(axis=-1, keepdims=True)
    harmless = None if lower is None else jnp.where(is_empty, -1, lower), jnp.where(is_empty, 1, upper)
    values, is_exact = _by_dimension(job, *harmless, corr + zero[..., None], shifts, inverse_df)
    values -= lax.stop_gradient(jnp.maximum(values, 0))  # Rounding may pass 1.

    # This is 0, or NaN with a NaN gradient in every argument.
    total = sum(jax.tree.leaves((lower, upper)), corr.sum(axis=-1)).sum(axis=-1, keepdims=True)
    total = total if inverse_df is None else total + inverse_df[..., None]
    flag = nan_unless(~jnp.isnan(total + values[..., :1]), jnp.zeros_like(total)) * total
    return jnp.where(is_empty, 0 if job.is_outside else -jnp.inf, values) + flag, is_exact | is_empty[..., 0]


def _by_exits(job: Job, lower: Array | None, upper: Array, corr: Array, shifts: Array) -> _Estimates:
    """Return the log of the mass outside from one batch of boxes: the exits, or the inside if it will do."""
    zero = zeros_like_all(*jax.tree.leaves((lower, upper, corr[..., 0])))
    lower, upper = jax.tree.map(lambda end: (end + zero)[..., None, :], (lower, upper))
    reach, corr = reaches(lower, upper), corr[..., None, :, :]
    is_close = (reach > 1).all(axis=-1, keepdims=True)  # Otherwise 1 - P is at least 0.15.
    numbers = jnp.arange(reach.shape[-1], dtype=jnp.int32).reshape(*[1] * (reach.ndim - 2), -1, 1)
    *limits, signed = exit_box(lower, upper, corr, numbers)
    inside = [lower, jnp.where(numbers == 0, upper, -jnp.inf)]
    lower, upper = select(is_close, limits, inside)
    corr = jnp.where(is_close[..., None], signed, corr)
    values, is_exact = _with_edges(job._replace(is_outside=False), lower, upper, corr, shifts)
    total = log_sum(jnp.moveaxis(values, -2, 0))
    is_exact = is_exact if isinstance(is_exact, bool) else is_exact.all(axis=-1)
    return jnp.where(is_close[..., 0], total, log_rest(total)), is_exact


def _without_rank_slopes(corr: Array) -> Array:
    """The estimate for a singular matrix cannot follow a change that raises its rank."""
    return undefined_slopes(lacks_rank(corr)[..., None, None], corr, corr, elementwise=True)


def log_masses(job: Job, lower: Array | None, upper: Array, corr: Array, shifts: Array) -> _Estimates:
    """Return on a last axis the log of each mass, from each of the `shifts` if it is sampled, and where not.

    The batch axes of the arguments must have one rank.
    """
    size = upper.shape[-1]
    corr = _without_rank_slopes(corr) if size > 3 else corr
    return (_by_exits if job.is_outside and size <= 4 else _with_edges)(job, lower, upper, corr, shifts)


def _student_log_mass(job: Job, key: Array | None, box: RawBox, inverse_df: Array) -> Array:
    size = box.upper.shape[-1]
    lower, upper, corr = box.standard(float(jnp.finfo(box.upper.dtype).max))
    if size <= 2:
        return student.log_mass(lower, upper, _rho(corr) if size == 2 else None, inverse_df)
    lower, upper = with_infinities((lower, upper), inverse_df)
    shifts = random_shifts(key, 1, upper, extra=1)
    return _with_edges(job, lower, upper, _without_rank_slopes(corr), shifts, inverse_df)[0][..., 0]


def mass(is_log: bool, job: Job, key: Array | None, box: RawBox, inverse_df: Array | None = None) -> Array:
    """Return one estimate of each mass, or its log.

    With `inverse_df`, which has the rank of the batch axes, it is the mass inside the box of a Student's t.
    """
    if inverse_df is not None:
        value = _student_log_mass(job, key, box, inverse_df)
        return value if is_log else jnp.exp(value)
    lower, upper, corr = box.standard()
    if upper.shape[-1] == 2 and not job.is_outside:
        return _bivariate(is_log, lower, upper, corr)
    value = log_masses(job, lower, upper, corr, random_shifts(key, 1, upper))[0][..., 0]
    return value if is_log else jnp.exp(value)
