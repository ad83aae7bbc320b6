"""The t copula's log-likelihood of rows in which some variables are exact and the others censored.

With x the t quantiles of a row, and n exact variables at a squared Mahalanobis distance r², it is

    log f(exact x) - Σ log f(xᵢ) over the exact variables + log P(box of the others | exact x).

Given the exact variables, the others are a t with ν + n degrees of freedom. Its location is the normal's
conditional mean, and its shape matrix the normal's conditional covariance times (ν + r²)/(ν + n).

The last axis holds the variables, and leading axes the rows.
"""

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
from jax_bvn._student.density import log_pdf, log_pdf_of_distance
from jax_bvn._student.quantile import quantile_of_normal_score
from jax_bvn._student.scaled_float import ScaledFloat, inverse_df_plus
from jax_bvn.copula._functions.student import INFINITE_LOG_SCALE


def log_likelihood_of_scores(
    options: Options, box: Box, exact: Mask, is_missing: np.ndarray, key: Array | None
) -> Array:
    """Return `joint_logpdf`, for a box whose limits are normal scores."""
    box, exact = aligned(box, exact)
    scores = jax.tree.leaves((box.upper, box.lower))  # Without the lower limits if they are None.
    (upper, *lower), log_correction = by_rows(_scaled_quantiles, box.rank, scores, box.inverse_df, exact)
    box = box._replace(lower=lower[0] if lower else None, upper=upper)
    return log_likelihood(_condition_on_exact, options, is_missing, box, exact, key) + log_correction


@jax.jit
def _scaled_quantiles(scores: list[Array], inverse_df: Array, exact: Array) -> tuple[list[Array], Array]:
    """Turn normal scores into t quantiles that fit in floats, and return a term of the log-likelihood too.

    `scores` holds the upper limits, and then the lower ones if there are any.

    A row is divided by e^L, where L is the largest log scale among its exact variables. If L > 0 the row is
    in the power-law region, so this leaves the conditional mass as it is, and multiplies the joint density by
    e^((ν + n)·L). The returned term undoes that, and subtracts the log densities of the exact margins.
    """
    indicators, inverse_df = exact.astype(inverse_df.dtype), inverse_df[..., None]
    # An exact variable's lower limit is ignored. It may be anything, and must not make the gradient NaN.
    scores = [jnp.where(exact & (k > 0), 0, score) for k, score in enumerate(scores)]
    quantiles = quantile_of_normal_score(stacked(*scores), inverse_df[None])  # First axis: upper, lower.
    upper = unstacked(quantiles)[0]

    exact_count = row_sums(indicators)[..., None]
    has_infinite = (exact & jnp.isinf(upper.value)).any(axis=-1, keepdims=True)
    log_scale = jnp.where(exact, upper.log_scale, 0).max(axis=-1, keepdims=True)
    # Beside an infinite exact variable, every finite limit is 0, unless the copula is Gaussian.
    log_scale = jnp.where(
        has_infinite & (inverse_df > 0),
        INFINITE_LOG_SCALE + quantiles.log_scale.max(axis=(0, -1))[..., None],
        log_scale,
    )
    larger = jnp.maximum(quantiles.log_scale, log_scale[None])
    limits = ScaledFloat(quantiles.value_at_scale(larger), larger - log_scale[None]).number()
    # A censoring limit may still overflow. With ν + n ≥ 1 there is no mass beyond the range of a float, so
    # ±inf is right. With no exact variable there may be much, so the row is NaN.
    is_unusable = jnp.isinf(limits) & jnp.isfinite(quantiles.value) & (exact_count == 0)[None]
    limits = nan_unless(~is_unusable, limits)

    log_margins = jnp.where(exact, log_pdf(upper.finite_or_zero(), inverse_df) - upper.log_scale, 0)
    log_rescaling = log_scale * (exact_count + 1 / jnp.where(log_scale > 0, inverse_df, 1))
    log_correction = jnp.where(has_infinite, 0, -row_sums(log_margins)[..., None] - log_rescaling)[..., 0]
    return list(jnp.unstack(limits)), log_correction


@jax.jit
def _condition_on_exact(box: Box, partition: Partition) -> Split:
    """Return the joint log density of the exact variables, and the box of the others given them."""
    normal, inverse_df = conditioned(box, partition), box.inverse_df
    assert inverse_df is not None
    exact_count = row_sums(partition.exact.astype(inverse_df.dtype))
    infinite_count = row_sums((normal.log_margins == -jnp.inf).astype(exact_count.dtype))
    squared_distance = materialise(row_sums(normal.whitened**2))
    widening = (1 + inverse_df * squared_distance) / (1 + exact_count * inverse_df)
    censored_box = normal.box._replace(
        cov=normal.box.cov * widening[..., None, None], inverse_df=inverse_df_plus(inverse_df, exact_count)
    )
    log_density = log_pdf_of_distance(
        box.upper.shape[-1], exact_count, squared_distance, normal.log_determinant, inverse_df
    )

    # If m of the n exact variables are infinite, the limit of the copula's density takes the place of the
    # joint density. As they grow together it goes like |x|^((m - 1)·ν + m - n), and for n = 1 it is 1.
    is_pole = infinite_count - 1 > (exact_count - infinite_count) * inverse_df
    limit = jnp.where(exact_count == 1, 0, infinity(is_pole, log_density))
    limit = jnp.where(inverse_df > 0, nan_unless(~jnp.isnan(log_density), limit), row_sums(normal.log_copula))
    return Split(jnp.where(infinite_count > 0, limit, log_density), infinite_count > 0, censored_box)
