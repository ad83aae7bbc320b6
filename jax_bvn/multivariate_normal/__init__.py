"""The normal law in 1 to 200 dimensions: the mass of a box, as SciPy spells it, and partly observed rows."""

from jax_bvn.multivariate_normal._censored import censored_logpdf, sample_truncated, truncated_moments
from jax_bvn.multivariate_normal._functions import ccdf, cdf, logccdf, logcdf, logcdf_with_error

__all__ = [
    "ccdf",
    "cdf",
    "censored_logpdf",
    "logccdf",
    "logcdf",
    "logcdf_with_error",
    "sample_truncated",
    "truncated_moments",
]
