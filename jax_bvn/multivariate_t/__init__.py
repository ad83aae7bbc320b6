"""Student's t in 1 to 200 dimensions, as SciPy spells it, with real and differentiable degrees of freedom."""

from jax_bvn.multivariate_t._functions import cdf, logcdf, logpdf

__all__ = ["cdf", "logcdf", "logpdf"]
