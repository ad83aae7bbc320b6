"""The normal law cut to a box, and the map onto that box that lets NUTS sample from it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import Distribution, biject_to, constraints
from numpyro.distributions.transforms import Transform
from numpyro.distributions.util import array_equiv, validate_sample

from jax_bvn import multivariate_normal
from jax_bvn._numerics.arrays import ArrayLike, as_operand
from jax_bvn._numerics.tracing import is_known
from jax_bvn.distributions._parameters import dimension, for_each_variable, read_parameters


class _HasLimits:
    """What the constraint and its transform share. Any of the limits may be infinite."""

    def __init__(self, low: Array, high: Array) -> None:
        self.low, self.high = low, high

    def eq(self, other: Any, static: bool = False) -> Any:
        if type(other) is not type(self):
            return False
        return array_equiv(self.low, other.low, static) & array_equiv(self.high, other.high, static)

    def tree_flatten(self) -> Any:
        return (self.low, self.high), (("low", "high"), {})


class _InBox(_HasLimits, constraints.Constraint):
    event_dim = 1

    def __call__(self, value: Any) -> Array:
        x = jnp.asarray(as_operand(value))
        return ((x >= self.low) & (x <= self.high) & jnp.isfinite(x)).all(axis=-1)

    def feasible_like(self, prototype: Any) -> Array:
        return _OntoBox(self.low, self.high)(jnp.zeros(jnp.shape(prototype), self.low.dtype))


class _OntoBox(_HasLimits, Transform):
    """The logistic function between two limits, the exponential from one, and the identity without any."""

    domain = constraints.real_vector

    @property
    def codomain(self) -> constraints.Constraint:
        return _InBox(self.low, self.high)

    def _parts(self) -> tuple[Array, Array, Array, Array]:
        """Return the masks of two finite limits and of one, and the start and the step of the map.

        The map is start + step·f(x). The step is the width, or ±1 away from a single limit.
        """
        has_low, has_high = jnp.isfinite(self.low), jnp.isfinite(self.high)
        low, high = jnp.where(has_low, self.low, 0), jnp.where(has_high, self.high, 0)
        step = jnp.where(has_low & has_high, high - low, jnp.where(has_high, -1, 1))
        return has_low & has_high, has_low != has_high, jnp.where(has_low, low, high), step

    def __call__(self, x: Any) -> Array:
        has_two, has_one, start, step = self._parts()
        exponential = jnp.exp(jnp.where(has_one, x, 0))
        y = start + step * jnp.where(has_two, jax.nn.sigmoid(x), jnp.where(has_one, exponential, x))
        return jnp.where(y > self.high, self.high, y)  # Rounding may pass it.

    def _inverse(self, y: Any) -> Array:
        has_two, has_one, start, step = self._parts()
        u = (y - start) / step
        logit = jnp.log(jnp.where(has_two | has_one, u, 1)) - jnp.log1p(-jnp.where(has_two, u, 0))
        return jnp.where(has_two | has_one, logit, u)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        has_two, has_one, _, step = self._parts()
        log_logistic_derivative = jnp.log(abs(step)) + jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x)
        return jnp.where(has_two, log_logistic_derivative, jnp.where(has_one, x, 0)).sum(axis=-1)

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return jnp.broadcast_shapes(shape, self.low.shape, self.high.shape)

    inverse_shape = forward_shape


biject_to.register(_InBox, lambda box: _OntoBox(box.low, box.high))


class TruncatedMultivariateNormal(Distribution):
    """A normal vector, given that it lies between `low` and `high`.

    It can be observed, or be a prior that NUTS samples.

    Parameters
    ----------
    loc : array_like, shape (..., d)
        The mean before truncation.
    covariance_matrix : array_like, shape (..., d, d)
        The covariance before truncation.
    low, high : array_like, shape (..., d), optional
        The limits, or one for all variables. Any of them may be infinite, as they are by default.
    validate_args : bool, optional
        Whether to check the parameters and the values, as in NumPyro.

    Notes
    -----
    The normalising constant comes from `multivariate_normal.logcdf` and the moments from `truncated_moments`,
    and they have the accuracy of those functions.

    The draws come from `sample_truncated`, and are exact. They are made by rejection, so no gradient passes
    through them, and `has_rsample` is false. In a variational guide, use a loss with a score-function term,
    such as `TraceGraph_ELBO`.

    Examples
    --------
    >>> positive = TruncatedMultivariateNormal([0.0, 0.0], [[1, 0.5], [0.5, 1]], low=0)
    >>> print(f"{jnp.exp(positive.log_prob([0.0, 0.0])):.4f}")  # 3·φ₂(0, 0)
    0.5513
    """

    arg_constraints = {  # noqa: RUF012
        "loc": constraints.real_vector,
        "covariance_matrix": constraints.positive_definite,
        "low": constraints.dependent(is_discrete=False, event_dim=1),
        "high": constraints.dependent(is_discrete=False, event_dim=1),
    }
    pytree_aux_fields = "_has_low", "_has_high"

    def __init__(
        self,
        loc: ArrayLike,
        covariance_matrix: ArrayLike,
        *,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        size = dimension("covariance_matrix", covariance_matrix, least=1)
        batch_shape, (self.covariance_matrix, *vectors) = read_parameters(
            covariance_matrix=(covariance_matrix, 2),
            loc=(loc, 1),
            low=(-np.inf if low is None else low, 1),
            high=(np.inf if high is None else high, 1),
        )
        self.loc, self.low, self.high = (
            for_each_variable(*named, size) for named in zip(("loc", "low", "high"), vectors, strict=True)
        )
        self._has_low, self._has_high = low is not None, high is not None
        super().__init__(batch_shape, (size,), validate_args=validate_args)
        if self._validate_args and is_known((self.low, self.high)) and not (self.low < self.high).all():
            raise ValueError("TruncatedMultivariateNormal got invalid limits: low must be less than high.")

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> constraints.Constraint:
        """The box between `low` and `high`."""
        return _InBox(self.low, self.high)

    def _box(self) -> tuple[int, tuple[Array, Array, Array, Array | None]]:
        """Return a sign, and the arguments (x, mean, cov, lower_limit) of the box for the vector times it.

        A box with only lower limits is mirrored, since an orthant costs less.
        """
        if self._has_low and not self._has_high:
            return -1, (-self.low, -self.loc, self.covariance_matrix, None)
        return 1, (self.high, self.loc, self.covariance_matrix, self.low if self._has_low else None)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw exactly, by rejection. No gradient passes through the draws."""
        sign, box = self._box()
        shape = (*sample_shape, *self.batch_shape)
        return sign * multivariate_normal.sample_truncated(key, *lax.stop_gradient(box), shape=shape)

    @validate_sample
    def log_prob(self, value: Any) -> Array:
        """Return the normalised log density, which is -inf outside the box."""
        x, (upper, mean, cov, lower) = jnp.asarray(as_operand(value)), self._box()[1]
        log_density = multivariate_normal.censored_logpdf(x, self.loc, cov, exact=True)
        log_mass = multivariate_normal.logcdf(upper, mean, cov, lower_limit=lower)
        return jnp.where(((x < self.low) | (x > self.high)).any(axis=-1), -np.inf, log_density - log_mass)

    @property
    def mean(self) -> Array:
        """The mean after truncation."""
        sign, box = self._box()
        return jnp.broadcast_to(sign * multivariate_normal.truncated_moments(*box)[0], self.shape())

    @property
    def variance(self) -> Array:
        """The variance of each variable after truncation."""
        cov = multivariate_normal.truncated_moments(*self._box()[1])[1]
        return jnp.broadcast_to(jnp.diagonal(cov, axis1=-2, axis2=-1), self.shape())
