"""The bivariate normal integral and Owen's T for JAX."""

from jax_bvn._functions import cdf, logcdf, logpdf, logsf, owens_t, pdf, sf

__all__ = ["cdf", "logcdf", "logpdf", "logsf", "owens_t", "pdf", "sf"]
