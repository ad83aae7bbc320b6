"""Owen's T, Φ₂ and log Φ₂ to a chosen number of bits of relative accuracy, in the tails too.

This module needs mpmath, which comes with the extra `precision`. At thousands of bits it pays to install
gmpy2 as well. The functions run outside JAX. Given traced arguments, they raise a `TypeError` that names the
function to use instead.
"""

try:
    import mpmath  # noqa: F401
except ImportError as error:
    raise ImportError(
        "jax_bvn.precise needs mpmath, which comes with the extra 'precision'. Run: pip install mpmath"
    ) from error

from jax_bvn.precise._functions import cdf, logcdf, owens_t

__all__ = ["cdf", "logcdf", "owens_t"]
