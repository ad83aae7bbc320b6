"""Correlated binary or ordinal outcomes, with the latent normal variables integrated out."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import array_equiv, lazy_property, validate_sample

from jax_bvn import multivariate_normal
from jax_bvn._multivariate.arguments import read_standard, with_rank
from jax_bvn._multivariate.box import correlations, unit_or_nan
from jax_bvn._multivariate.options import read_options
from jax_bvn._numerics.arrays import ArrayLike, as_operand, nan_unless, over_batch
from jax_bvn._numerics.linalg import inverse_cholesky, matmul, pivoted_cholesky
from jax_bvn._univariate.normal import ndtr
from jax_bvn.distributions._parameters import dimension, for_each_variable, read_parameters
from jax_bvn.probit import multivariate_loglik

# Up to this dimension the default method is a quadrature for most rows, and is faster than GHK.
_MOST_BY_DEFAULT = 4
# The δ of `_away_from_singular`: for GHK, an eigenvalue of 0 is raised to this.
_LEAST_EIGENVALUE = {"float32": 2e-3, "float64": 1e-5}


class _Outcomes(constraints.Constraint):
    """Vectors of whole numbers from 0 to `highest`, with NaN for a missing one."""

    is_discrete, event_dim = True, 1

    def __init__(self, highest: Array | int) -> None:
        self.highest = highest

    def __call__(self, value: Any) -> Array:
        y = jnp.asarray(as_operand(value), float)
        return (jnp.isnan(y) | ((y == jnp.round(y)) & (y >= 0) & (y <= self.highest))).all(axis=-1)

    def feasible_like(self, prototype: Any) -> Array:
        return jnp.zeros_like(prototype)

    def eq(self, other: object, static: bool = False) -> Any:
        return isinstance(other, _Outcomes) and array_equiv(self.highest, other.highest, static=static)

    def tree_flatten(self) -> Any:
        return (self.highest,), (("highest",), {})


class _Cutpoints(constraints.Constraint):
    """A matrix whose rows increase. Those of outcomes with fewer levels end in infinities."""

    event_dim = 2

    def __call__(self, cutpoints: Any) -> Array:
        later, earlier = cutpoints[..., 1:], cutpoints[..., :-1]
        increases = (later > earlier) | ((later == np.inf) & (earlier == np.inf))
        return increases.all(axis=(-2, -1)) & (cutpoints > -np.inf).all(axis=(-2, -1))

    def feasible_like(self, prototype: Any) -> Array:
        return jnp.zeros_like(prototype) + np.arange(prototype.shape[-1])

    def tree_flatten(self) -> Any:
        return (), ((), {})


class _unless_given(lazy_property):
    """A parameter computed from another unless given. Caching it would change the pytree's structure."""

    def __get__(self, instance: Any, _: Any = None) -> Any:
        return self if instance is None else self.wrapped(instance)


def _padded(cutpoints: Any) -> Any:
    """Stack a list of vectors, and fill up the shorter ones with infinities."""
    if not isinstance(cutpoints, list | tuple) or not any(np.ndim(as_operand(row)) for row in cutpoints):
        return cutpoints
    rows = [jnp.atleast_1d(as_operand(row)) * 1.0 for row in cutpoints]
    if any(row.ndim > 1 for row in rows):
        return cutpoints
    longest = max(map(len, rows))
    return jnp.stack([jnp.pad(row, (0, longest - len(row)), constant_values=np.inf) for row in rows])


class MultivariateProbit(Distribution):
    """Two or more outcomes, each of which counts the cut points below its latent variable.

    The latent variables are normal, with the mean `loc`, variances 1 and the given correlations. Without
    `cutpoints` an outcome is 1 if its latent variable is positive, and else 0. In `log_prob`, NaN is a
    missing outcome.

    Parameters
    ----------
    loc : array_like, shape (..., d)
        Linear predictors.
    correlation_matrix, correlation_cholesky : array_like, shape (..., d, d)
        The correlations, or their lower Cholesky factor, as from `LKJCholesky`. Give one of the two.
    cutpoints : array_like, shape (k,) or (..., d, k), optional
        Increasing cut points, for the levels 0 to k: one vector for all outcomes, or one for each. For
        outcomes with fewer levels than others, pass a list of vectors, or end their rows in `inf`.
    method : {"auto", None, "ghk"}
        As in `multivariate_normal.cdf`. "auto" is None up to d = 4, and "ghk" beyond.
    points, key : optional
        As in `multivariate_normal.cdf`. For "ghk" the defaults are 64 and `jax.random.key(0)`. The key must
        not change during a chain.
    validate_args : bool, optional
        Whether to check the parameters and the values, as in NumPyro.

    Notes
    -----
    With "ghk" the likelihood is an estimate, and the fixed key makes it one smooth function throughout a
    chain. To see what its error does to a posterior, run again with another key. The rows of one `log_prob`
    have independent errors. Rows that go one at a time, through `vmap` or `scan`, need a key each.

    A chain may start at a nearly singular matrix, where rounding alone would bring NUTS to a halt. So with
    "ghk" the eigenvalues of the matrix are raised smoothly, to at least 0.002 in float32 and 1e-5 in float64.
    An eigenvalue of five times that changes by under 1%. If your posterior has eigenvalues under 0.01, as
    correlations over 0.99 give, use float64.

    Examples
    --------
    >>> outcomes = MultivariateProbit([0.0, 0.0], [[1, 0.5], [0.5, 1]])
    >>> print(jnp.exp(outcomes.log_prob([[1, 1], [0, float("nan")]])).round(3))
    [0.333 0.5  ]
    """

    arg_constraints = {  # noqa: RUF012
        "loc": constraints.real_vector,
        "correlation_matrix": constraints.corr_matrix,
        "correlation_cholesky": constraints.corr_cholesky,
        "cutpoints": _Cutpoints(),
    }
    pytree_data_fields = (*arg_constraints, "key")
    pytree_aux_fields = "method", "points", "_is_binary"

    def __init__(
        self,
        loc: ArrayLike,
        correlation_matrix: ArrayLike | None = None,
        correlation_cholesky: ArrayLike | None = None,
        *,
        cutpoints: ArrayLike | None = None,
        method: str | None = "auto",
        points: int | None = None,
        key: Array | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if (correlation_matrix is None) == (correlation_cholesky is None):
            raise ValueError("Pass exactly one of correlation_matrix and correlation_cholesky.")
        if method not in ("auto", None, "ghk"):
            raise ValueError(f'method must be "auto", None or "ghk", but got {method!r}.')
        name = "correlation_matrix" if correlation_cholesky is None else "correlation_cholesky"
        matrix = correlation_matrix if correlation_cholesky is None else correlation_cholesky
        size = dimension(name, matrix, least=2)
        batch_shape, (loc, cuts, matrix) = read_parameters(
            loc=(loc, 1),
            cutpoints=(0.0 if cutpoints is None else _padded(cutpoints), 2),
            **{name: (matrix, 2)},
        )
        if not cuts.shape[-1]:
            raise ValueError("cutpoints is empty. Outcomes with k + 1 levels need k cut points.")
        self.loc = for_each_variable("loc", loc, size)
        self.cutpoints = for_each_variable("cutpoints", cuts, size, axis=-2)
        setattr(self, name, matrix)
        self.method = method if method != "auto" else "ghk" if size > _MOST_BY_DEFAULT else None
        self.points, self.key = read_options(points, None, {})[0].points, key
        self._is_binary = cutpoints is None
        super().__init__(batch_shape, (size,), validate_args=validate_args)

    @_unless_given
    def correlation_matrix(self) -> Array:
        """The correlations of the latent variables."""
        return matmul(self.correlation_cholesky, self.correlation_cholesky.mT)

    @_unless_given
    def correlation_cholesky(self) -> Array:
        """The lower Cholesky factor of `correlation_matrix`."""
        return jnp.linalg.cholesky(self.correlation_matrix)

    @constraints.dependent_property(is_discrete=True, event_dim=1)
    def support(self) -> constraints.Constraint:
        """Vectors of levels, counted from 0, with NaN for a missing outcome."""
        return _Outcomes(1 if self._is_binary else (self.cutpoints < np.inf).sum(axis=-1))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw levels. They are -1 where the parameters are invalid and were not checked."""
        noise = jax.random.normal(key, self.shape(sample_shape), self.loc.dtype)
        return _levels(self.loc, self.correlation_matrix, self.cutpoints, noise)

    @validate_sample
    def log_prob(self, value: Any) -> Array:
        """Return the log-probability of the levels on the last axis of `value`, which count from 0.

        NaN is a missing outcome, and is integrated out. To leave out a whole row, use `mask`.
        """
        key = jax.random.key(0) if self.key is None and self.method == "ghk" else self.key
        options: dict[str, Any] = {"method": self.method, "points": self.points, "key": key}
        corr = self.correlation_matrix
        if self.method == "ghk" and self.event_shape[0] > 2:
            corr = _away_from_singular(corr)
        if self._is_binary:
            return multivariate_loglik(self.loc, value, corr, **options)
        given = read_standard(corr, y=value)
        lower, upper = _limits(self.loc, jnp.asarray(given["y"], self.loc.dtype), self.cutpoints)
        corr = unit_or_nan(given["corr"])
        return multivariate_normal.logcdf(upper, cov=corr, lower_limit=lower, **options)

    @property
    def mean(self) -> Array:
        """The expected level of each outcome. For a binary one, that is the probability of a 1."""
        return jnp.broadcast_to(ndtr(self.loc[..., None] - self.cutpoints).sum(axis=-1), self.shape())

    @property
    def variance(self) -> Array:
        # The events of passing the cut points j ≤ k have the covariance P(below j)·P(above k).
        """The variance of each outcome's level."""
        distances = self.loc[..., None] - self.cutpoints
        below, above = ndtr(-distances), ndtr(distances)
        return jnp.broadcast_to((above * (2 * below.cumsum(axis=-1) - below)).sum(axis=-1), self.shape())


@jax.jit
def _away_from_singular(corr: Array) -> Array:
    """Raise each eigenvalue λ by δ/(1 + λ/4δ)⁴. That is under 1% of it from λ = 5δ, and 1e-6 from 50δ.

    A chain starts at a nearly singular matrix, whose rounding moves the log-likelihood by about rows·ε/λ².
    Once that passes 1, NUTS shrinks its steps until it stands still. A hard floor would be a kink.
    """
    least, eye = _LEAST_EIGENVALUE[corr.dtype.name], jnp.eye(corr.shape[-1], dtype=corr.dtype)

    def raised(corr: Array) -> Array:
        factor = inverse_cholesky(eye + corr / (4 * least))
        inverse = matmul(factor.T, factor)
        square = matmul(inverse, inverse)
        is_valid = pivoted_cholesky(lax.stop_gradient(corr))[1]
        return nan_unless(is_valid, correlations(corr + least * matmul(square, square))[0])

    return over_batch(raised, corr.ndim - 2)(unit_or_nan(corr))


@jax.jit
def _levels(loc: Array, corr: Array, cutpoints: Array, noise: Array) -> Array:
    """Return outcomes, or -1 for invalid parameters. A draw from an LKJ prior may be singular by rounding."""
    factor, is_valid = over_batch(pivoted_cholesky, corr.ndim - 2)(unit_or_nan(corr))
    latent = loc + matmul(factor, noise[..., None])[..., 0]
    is_valid = (is_valid & _Cutpoints()(cutpoints))[..., None] & ~jnp.isnan(latent)
    return jnp.where(is_valid, (latent[..., None] > cutpoints).sum(axis=-1), -1)


@jax.jit
def _limits(loc: Array, y: Array, cutpoints: Array) -> list[Array]:
    """Return the limits of the latent errors that give the levels `y`. They are NaN for an invalid level."""
    rank = max(y.ndim, loc.ndim, cutpoints.ndim - 1)
    loc, y, cutpoints = with_rank(loc, rank), with_rank(y, rank), with_rank(cutpoints, rank + 1)
    is_valid = _Outcomes((cutpoints < np.inf).sum(axis=-1))(y) & _Cutpoints()(cutpoints)
    is_missing = jnp.isnan(y)
    level = jnp.where(is_missing, 0, y).astype(np.int32)[..., None]
    edges = jnp.pad(cutpoints, [(0, 0)] * rank + [(1, 1)], constant_values=(-np.inf, np.inf))
    lower, upper = (jnp.take_along_axis(edges, level + side, axis=-1, mode="clip")[..., 0] for side in (0, 1))
    loc = nan_unless(is_valid[..., None], jnp.where(is_missing, 0, loc))
    return [jnp.where(is_missing, far, edge) - loc for far, edge in ((-np.inf, lower), (np.inf, upper))]
