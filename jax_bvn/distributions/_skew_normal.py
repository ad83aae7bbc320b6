"""Azzalini's skew normal."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from jax_bvn import skew_normal
from jax_bvn._numerics.arrays import ArrayLike
from jax_bvn.distributions._parameters import read_parameters


class SkewNormal(Distribution):
    """The skew normal, whose density is 2·φ(z)·Φ(alpha·z)/scale at z = (x - loc)/scale.

    It has the accuracy of `jax_bvn.skew_normal`.

    Parameters
    ----------
    alpha : array_like
        Shape. A positive one makes the right tail the long one.
    loc, scale : array_like
        Location and scale, which are not the mean and the standard deviation unless `alpha` is 0.
    validate_args : bool, optional
        Whether to check the parameters and the values, as in NumPyro.

    Examples
    --------
    >>> print(f"{SkewNormal(1.0).cdf(0.0):.3f}")
    0.250
    """

    arg_constraints = {"alpha": constraints.real, "loc": constraints.real, "scale": constraints.positive}  # noqa: RUF012
    reparametrized_params = list(arg_constraints)  # noqa: RUF012
    support = constraints.real

    def __init__(
        self, alpha: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1, *, validate_args: bool | None = None
    ) -> None:
        batch_shape, parameters = read_parameters(alpha=(alpha, 0), loc=(loc, 0), scale=(scale, 0))
        self.alpha, self.loc, self.scale = parameters
        super().__init__(batch_shape, validate_args=validate_args)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw values. They are reparameterised, so gradients pass through them."""
        return self.loc + self.scale * skew_normal.sample(key, self.alpha, self.shape(sample_shape))

    @validate_sample
    def log_prob(self, value: Any) -> Array:
        """Return the log density."""
        return skew_normal.logpdf(value, self.alpha, self.loc, self.scale)

    def cdf(self, value: Any) -> Array:
        """Return P(X ≤ `value`)."""
        return skew_normal.cdf(value, self.alpha, self.loc, self.scale)

    def icdf(self, q: Any) -> Array:
        """Return the value at which `cdf` is `q`."""
        return skew_normal.ppf(q, self.alpha, self.loc, self.scale)

    def _standard_mean(self) -> Array:
        return math.sqrt(2 / math.pi) * jnp.sin(jnp.arctan(self.alpha))  # alpha/√(1 + alpha²), for any size

    @property
    def mean(self) -> Array:
        """The mean, loc + scale·δ·√(2/π), where δ = alpha/√(1 + alpha²)."""
        return jnp.broadcast_to(self.loc + self.scale * self._standard_mean(), self.batch_shape)

    @property
    def variance(self) -> Array:
        """The variance, scale²·(1 - 2δ²/π), with δ as in `mean`."""
        return jnp.broadcast_to(self.scale**2 * (1 - self._standard_mean() ** 2), self.batch_shape)
