"""Partly observed rows of the t copula. Given n exact variables, the others are a t with ν + n."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bvn._multivariate.box import Box
from jax_bvn._multivariate.conditional.conditioning import Partition, conditioned
from jax_bvn._multivariate.conditional.likelihood import Split, log_likelihood
from jax_bvn._multivariate.conditional.masks import Mask, aligned
from jax_bvn._multivariate.options import Options
from jax_bvn._numerics.arrays import infinity, nan_unless, row_sums, stacked, unstacked
from jax_bvn._numerics.eager import by_rows
from jax_bvn._numerics.xla_workarounds import materialise
from jax_bvn._student.density import log_pdf, log_peak
from jax_bvn._student.geometry import log_growth
from jax_bvn._student.limits import ScaledFloat, raised
from jax_bvn._student.quantile import from_normal
from jax_bvn.copula._functions.student import VAST


@jax.jit
def _in_one_unit(ends: list[Array], inverse_df: Array, exact: Array) -> tuple[list[Array], Array]:
    """Return the quantiles with the excess of the largest exact one, and what that and the margins add.

    The `ends` are normal scores: the upper limits, and then the lower ones if there are any.
    """
    marks, inverse_df = exact.astype(inverse_df.dtype), inverse_df[..., None]
    # A lower limit that is ignored may be anything, and must not bring NaN into the gradient.
    values = [jnp.where(exact & (k > 0), 0, own) for k, own in enumerate(ends)]
    scores = from_normal(stacked(*values), inverse_df[None])
    upper = unstacked(scores)[0]

    count = row_sums(marks)[..., None]
    is_infinite = (exact & jnp.isinf(upper.value)).any(axis=-1, keepdims=True)
    excess = jnp.where(exact, upper.excess, 0).max(axis=-1, keepdims=True)
    excess = jnp.where(
        is_infinite & (inverse_df > 0), VAST + scores.excess.max(axis=(0, -1))[..., None], excess
    )
    larger = jnp.maximum(scores.excess, excess[None])
    limits = ScaledFloat(scores.in_units_of(larger), larger - excess[None]).number()
    # With ν + n ≥ 1 there is no mass beyond the range of a float, but with less there may be much.
    limits = nan_unless(~(jnp.isinf(limits) & jnp.isfinite(scores.value) & (count == 0)[None]), limits)

    margins = jnp.where(exact, log_pdf(upper.tamed(), inverse_df) - upper.excess, 0)
    of_unit = excess * (count + 1 / jnp.where(excess > 0, inverse_df, 1))
    rest = jnp.where(is_infinite, 0, -row_sums(margins)[..., None] - of_unit)[..., 0]
    return list(jnp.unstack(limits)), rest


@jax.jit
def _split(box: Box, layout: Partition) -> Split:
    given, inverse_df = conditioned(box, layout), box.inverse_df
    assert inverse_df is not None
    count = row_sums(layout.exact.astype(inverse_df.dtype))
    infinite = row_sums((given.log_margins == -jnp.inf).astype(count.dtype))
    square = materialise(row_sums(given.whitened**2))
    widening = (1 + inverse_df * square) / (1 + count * inverse_df)
    rest = given.box._replace(
        cov=given.box.cov * widening[..., None, None], inverse_df=raised(inverse_df, count)
    )

    fall = 0.5 * (1 + count * inverse_df) * log_growth(square, inverse_df)
    density = log_peak(box.upper.shape[-1], inverse_df, count) + given.log_determinant - fall
    # As m scores go to infinity together, the copula's density goes like their power (m - 1)·ν + m - n.
    is_peak = infinite - 1 > (count - infinite) * inverse_df
    limit = jnp.where(count == 1, 0, infinity(is_peak, density))
    limit = jnp.where(inverse_df > 0, nan_unless(~jnp.isnan(density), limit), row_sums(given.log_copula))
    return Split(jnp.where(infinite > 0, limit, density), infinite > 0, rest)


def log_likelihood_of_scores(
    options: Options, box: Box, exact: Mask, is_missing: np.ndarray, key: Array | None
) -> Array:
    """Return `joint_logpdf`, for a box whose limits are normal scores."""
    box, exact = aligned(box, exact)
    ends = jax.tree.leaves((box.upper, box.lower))
    (upper, *lower), rest = by_rows(_in_one_unit, box.rank, ends, box.inverse_df, exact)
    box = box._replace(lower=lower[0] if lower else None, upper=upper)
    return log_likelihood(_split, options, is_missing, box, exact, key) + rest
