"""Distributions for NumPyro, which comes with the extra `numpyro`.

The classes work as NumPyro's own do: in plates, with `expand`, `mask` and `validate_args`, as pytrees, and in
`Predictive` and `log_likelihood`.
"""

try:
    import numpyro  # noqa: F401
except ImportError as error:
    raise ImportError(
        "jax_bvn.distributions needs NumPyro, which comes with the extra 'numpyro'. Run: pip install numpyro"
    ) from error

from jax_bvn.distributions._probit import MultivariateProbit
from jax_bvn.distributions._skew_normal import SkewNormal
from jax_bvn.distributions._truncated import TruncatedMultivariateNormal

__all__ = ["MultivariateProbit", "SkewNormal", "TruncatedMultivariateNormal"]
