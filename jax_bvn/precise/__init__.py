"""Owen's T, Φ₂ and log Φ₂ to a chosen number of bits of relative accuracy, on mpmath."""

try:
    import mpmath  # noqa: F401
except ImportError as error:
    raise ImportError(
        "jax_bvn.precise needs mpmath, which comes with the extra 'precision'. Run: pip install mpmath"
    ) from error

from jax_bvn.precise._functions import cdf, logcdf, owens_t

__all__ = ["cdf", "logcdf", "owens_t"]
