"""The bivariate normal integral and Owen's T for JAX."""

from jax_bvn._functions import cdf, log_rectangle, logcdf, logpdf, logsf, owens_t, pdf, rectangle, sf

__all__ = ["cdf", "log_rectangle", "logcdf", "logpdf", "logsf", "owens_t", "pdf", "rectangle", "sf"]
