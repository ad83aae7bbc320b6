"""Partly observed rows of the t copula. Given n exact variables, the others are a t with ν + n."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bvn._multivariate import dispatch
from jax_bvn._multivariate.arguments import Given
from jax_bvn._multivariate.box import RawBox
from jax_bvn._multivariate.conditional.conditioning import Layout, conditioned
from jax_bvn._multivariate.conditional.masks import Mask, by_size
from jax_bvn._multivariate.qmc.estimates import Job
from jax_bvn._numerics.arrays import float_dtype, infinity, nan_unless, promote, row_sums, stacked, unstacked
from jax_bvn._numerics.fusion import stored
from jax_bvn._student.density import log_pdf, log_peak
from jax_bvn._student.geometry import log_growth
from jax_bvn._student.limits import Limit, inverse, raised
from jax_bvn._student.quantile import from_normal
from jax_bvn.copula._functions.student import VAST
from jax_bvn.multivariate_normal import infinite_if_far, on_box


@jax.jit
def _in_one_unit(given: Given, df: Array, exact: Array) -> tuple[Given, Array]:
    """Return the quantiles with the excess of the largest exact one, and what that and the margins add."""
    dtype = float_dtype(*given.values(), df)
    ends = {name: given[name] for name in ("x", "lower_limit") if name in given}
    marks, df, *values = promote(exact.astype(dtype), jnp.expand_dims(df, -1), *ends.values())
    exact, inverse_df = marks > 0, inverse(df)
    # A lower limit that is ignored may be anything, and must not bring NaN into the gradient.
    values = [jnp.where(exact & (k > 0), 0, own) for k, own in enumerate(values)]
    scores = from_normal(stacked(*values), inverse_df[None])
    upper = unstacked(scores)[0]

    count = row_sums(marks)[..., None]
    is_infinite = (exact & jnp.isinf(upper.value)).any(axis=-1, keepdims=True)
    excess = jnp.where(exact, upper.excess, 0).max(axis=-1, keepdims=True)
    excess = jnp.where(
        is_infinite & (inverse_df > 0), VAST + scores.excess.max(axis=(0, -1))[..., None], excess
    )
    larger = jnp.maximum(scores.excess, excess[None])
    limits = Limit(scores.in_units_of(larger), larger - excess[None]).number()
    # With ν + n ≥ 1 there is no mass beyond the range of a float, but with less there may be much.
    limits = nan_unless(~(jnp.isinf(limits) & jnp.isfinite(scores.value) & (count == 0)[None]), limits)

    margins = jnp.where(exact, log_pdf(upper.tamed(), inverse_df) - upper.excess, 0)
    of_unit = excess * (count + 1 / jnp.where(excess > 0, inverse_df, 1))
    rest = jnp.where(is_infinite, 0, -row_sums(margins)[..., None] - of_unit)[..., 0]
    return dict(zip(ends, limits, strict=True)) | {"cov": given["cov"], "inverse_df": inverse_df}, rest


def _log_likelihood(job: Job, inverse_df: Array, box: RawBox, layout: Layout) -> Array:
    found = conditioned(box, layout)
    inverse_df = promote(inverse_df, box.upper)[0][..., 0]
    count = row_sums(layout.exact.astype(inverse_df.dtype))
    infinite = row_sums((found.log_margins == -jnp.inf).astype(count.dtype))
    square = stored(row_sums(found.whitened**2))
    widening = (1 + inverse_df * square) / (1 + count * inverse_df)
    rest = found.box._replace(cov=found.box.cov * widening[..., None, None])
    mass = dispatch.mass(True, job, None, rest, raised(inverse_df, count))

    fall = 0.5 * (1 + count * inverse_df) * log_growth(square, inverse_df)
    density = log_peak(box.upper.shape[-1], inverse_df, count) + found.log_determinant - fall
    # As m scores go to infinity together, the copula's density goes like their power (m - 1)·ν + m - n.
    is_peak = infinite - 1 > (count - infinite) * inverse_df
    limit = jnp.where(count == 1, 0, infinity(is_peak, density))
    limit = jnp.where(inverse_df > 0, nan_unless(~jnp.isnan(density), limit), row_sums(found.log_copula))
    return infinite_if_far(stored(mass + jnp.where(infinite > 0, limit, density)), found)


def log_likelihood(given: Given, df: Array, exact: Mask, is_missing: np.ndarray) -> Array:
    """Return `joint_logpdf`, for limits that are `given` as normal scores."""
    given, rest = _in_one_unit(given, df, exact)

    def of_rows(own: Given, layout: Layout) -> Array:
        return on_box(_log_likelihood, Job(None, False), 0, own["inverse_df"], own, layout)

    return by_size(of_rows, given, exact, is_missing) + rest
