"""The normal mass of a box in 1 to 200 dimensions, as `scipy.stats.multivariate_normal` spells it."""

from jax_bvn.multivariate_normal._functions import ccdf, cdf, logccdf, logcdf, logcdf_with_error

__all__ = ["ccdf", "cdf", "logccdf", "logcdf", "logcdf_with_error"]
