"""The `Box`: the event lower < X ≤ upper, for a normal or Student's t vector X.

Standardising it gives the limits (limit - mean)/√diag(cov) and a correlation matrix, which all methods take.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jax_bvn._numerics.arrays import infinity, nan_unless
from jax_bvn._numerics.linalg import slack
from jax_bvn._numerics.rows import row_type
from jax_bvn._numerics.rules import undefined_derivatives
from jax_bvn._univariate.normal import standardise

# How far the diagonal of a correlation matrix may be from 1.
_DIAGONAL_ERROR = 1e-3

# A gradient with respect to some fields of a `Box`, or tangents of those fields, by field name.
Gradient = dict[str, Array]


class Box(NamedTuple):
    """A batch of boxes. All fields have the same number of batch axes in front, which broadcast."""

    lower: Array | None  # (..., d), or None for an orthant, which costs less.
    upper: Array  # (..., d)
    cov: Array  # (..., d, d)
    mean: Array | None = None  # (..., d), or None once standardised. Then `cov` holds correlations.
    inverse_df: Array | None = None  # (...): 1/ν for Student's t, or None for the normal.

    @property
    def size(self) -> int:
        """The dimension, d."""
        return self.upper.shape[-1]

    @property
    def rank(self) -> int:
        """The number of batch axes."""
        return self.upper.ndim - 1

    def standardised(self) -> "Box":
        """Return the same event with mean 0 and variances 1. A constant gets infinite limits."""
        if (mean := self.mean) is None:
            return self
        corr, scale, is_constant = correlations(self.cov)
        # Limits beyond `far` get no derivatives. The t's tails never underflow, so there every finite limit
        # keeps its derivatives.
        far = None if self.inverse_df is None else float(jnp.finfo(corr.dtype).max)

        def z_score(limit: Array) -> Array:
            z = standardise(limit, mean, scale, far=far)
            return jnp.where(is_constant & ~jnp.isnan(z), infinity(z >= 0, z), z)

        return Box(jax.tree.map(z_score, self.lower), z_score(self.upper), corr, None, self.inverse_df)

    def fields(self, names: Any) -> Gradient:
        """Return the named fields as a dict."""
        return {name: getattr(self, name) for name in names}

    def row_types(self, names: Any) -> dict[str, jax.ShapeDtypeStruct]:
        """Return the types of one row of a gradient in these fields."""
        return {name: row_type(part, *part.shape[self.rank :]) for name, part in self.fields(names).items()}


def correlations(cov: Array) -> tuple[Array, Array, Array]:
    """Return the correlations, the standard deviations, and which variables are constant.

    The matrix is averaged with its transpose. A constant, whose variance is 0 or negative by rounding, gets
    the standard deviation 1 and is independent of the others. If it has a covariance beyond rounding, that
    correlation is set to 2, which makes the matrix invalid.
    """
    cov, size = 0.5 * (cov + cov.mT), cov.shape[-1]
    variances = jnp.diagonal(cov, axis1=-2, axis2=-1)
    # XLA workaround (jaxlib 0.10 to 0.12): a reduction over a short axis is slow.
    largest = reduce(jnp.maximum, jnp.unstack(variances, axis=-1)) if size <= 4 else variances.max(axis=-1)
    rounding = min(slack(cov, size), 1e6 * float(jnp.finfo(cov.dtype).eps)) * largest[..., None]
    is_constant = (variances <= 0) & (variances >= -rounding)
    scale = jnp.sqrt(jnp.where(is_constant, 1, variances))

    def as_column_and_row(values: Array) -> tuple[Array, Array]:
        return values[..., :, None], values[..., None, :]

    corr = cov / jnp.multiply(*as_column_and_row(scale))
    # A tiny variance may be real. But a tiny covariance that implies an impossible correlation is rounding.
    has_constant = jnp.logical_or(*as_column_and_row(is_constant))
    is_impossible = has_constant | (abs(corr) > 1 + slack(cov, size))
    is_rounding = (
        is_impossible
        & (abs(cov) <= rounding[..., None])
        & jnp.logical_or(*as_column_and_row(variances <= rounding))
    )
    eye = jnp.eye(size, dtype=cov.dtype)[(None,) * (cov.ndim - 2)]
    return jnp.where(is_rounding, eye, jnp.where(has_constant, 2, corr)), scale, is_constant


@jax.jit
def unit_or_nan(corr: Array) -> Array:
    """Return a correlation matrix with its diagonal rescaled to 1, or NaN if it is too far from 1."""
    is_unit = (abs(jnp.diagonal(corr, axis1=-2, axis2=-1) - 1) <= _DIAGONAL_ERROR).all(axis=-1)
    return correlations(nan_unless(is_unit[..., None, None], corr))[0]


def break_ties(values: Array) -> Array:
    """Add a small, different amount to each value on the last axis, before they are ranked.

    An estimate jumps where the order of the variables changes. This moves the jumps away from exact ties,
    which are common.
    """
    steps = (np.sqrt(np.arange(values.shape[-1])) / 1000).astype(values.dtype)
    return values + steps[(None,) * (values.ndim - 1)]


def nonzero_tangents(tangent: NamedTuple) -> Gradient:
    """Return the tangents that are not symbolic zeros. The gradient is needed only in those fields."""
    fields = tangent._asdict().items()
    return {name: part for name, part in fields if part is not None and not isinstance(part, SymbolicZero)}


@jax.jit
def directional_derivative(
    box: Box, gradient: Gradient, tangents: Gradient, is_undefined: Array | None = None
) -> Array:
    """Return Σ gradient·tangent for each row.

    `is_undefined` broadcasts to `cov`, and marks the entries in which there is no derivative. A tangent in
    one of those gives NaN, and so does the derivative of the result in one.
    """
    terms = (gradient[name] * tangent for name, tangent in tangents.items())
    total = reduce(jnp.add, (term.sum(range(box.rank, term.ndim)) for term in terms))
    if is_undefined is None:
        return total

    def zero_with_nan_derivatives(cov: Array) -> Array:
        zeros = jnp.zeros_like(is_undefined, cov.dtype) + jnp.zeros_like(cov)
        return undefined_derivatives(is_undefined, zeros, cov, elementwise=True).sum(axis=(-2, -1))

    # The JVP of that zero makes the first derivative NaN, and the factor 1 + 0 the second.
    if "cov" in tangents:
        total += jax.jvp(zero_with_nan_derivatives, (box.cov,), (tangents["cov"],))[1]
    return total * (1 + zero_with_nan_derivatives(box.cov))
