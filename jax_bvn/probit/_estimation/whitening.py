"""Orthonormal regressors, which make the search and its tolerances independent of the units of the data.

Let X be an equation's design, with a row for each observation, and W its weights, scaled to sum to 1. From
the QR decomposition √W X = Q R, the whitened design X R⁻¹ is orthonormal under W. Its coefficients are
γ = R β, so β = R⁻¹ γ. The diagonal of R also reveals collinear regressors.

An ordered equation has no intercept, but its cut points act as one. So a constant is put first in X and then
dropped from X R⁻¹, which centres the other regressors.

The code holds Xᵀ: a design has shape (regressors, rows).
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bvn._numerics.eager import namespace
from jax_bvn.probit._likelihood.model import Equation, Model


def triangular_factor(model: Model, side: int) -> Any:
    """Return R for one equation. If it has cut points, column 0 is for the constant."""
    equation = model.equations[side]
    weights = equation.normalised_weights(model.weights)
    if namespace(weights) is jnp:
        return _gram_schmidt_factor(_with_constant(equation) * jnp.sqrt(weights)[None, :])
    size = len(equation.design) + bool(equation.cuts)
    factor: Any = np.zeros((size, size))
    # Update R chunk by chunk: stack the next rows under it, and decompose again.
    for rows, part in model.parts():
        scaled = _with_constant(part.equations[side]) * np.sqrt(weights[rows])
        factor = np.linalg.qr(np.concatenate([factor.T, scaled], axis=1).T, mode="r")
    return factor


def _gram_schmidt_factor(design: Array) -> Array:
    """Return R by classical Gram-Schmidt, which needs only sums over the rows, so sharded rows stay in place.

    Projecting twice makes it as accurate as Householder's method.
    """
    if not len(design):
        return jnp.zeros((0, 0), design.dtype)
    scales = jnp.maximum(abs(design).max(axis=1), np.finfo(design.dtype).tiny)  # Squares must not overflow.

    def add_regressor(basis: Array, numbered: tuple[Array, Array]) -> tuple[Array, Array]:
        """Fill the next row of `basis`, which is Qᵀ with zeros from there on. Return it and a column of R."""
        position, regressor = numbered
        projection = basis @ regressor
        residual = regressor - projection @ basis
        correction = basis @ residual
        residual = residual - correction @ basis
        length = jnp.linalg.norm(residual)
        basis = basis.at[position].set(residual / jnp.where(length > 0, length, 1))
        return basis, (projection + correction).at[position].set(length)

    numbered = jnp.arange(len(design)), design / scales[:, None]
    return lax.scan(add_regressor, jnp.zeros_like(design), numbered)[1].T * scales[None, :]


def is_collinear(factor: Any) -> Any:
    """Tell which columns are, to rounding, combinations of the columns before them."""
    xp = namespace(factor)
    return abs(xp.diagonal(factor)) <= np.finfo(factor.dtype).eps ** (2 / 3) * xp.linalg.norm(factor, axis=0)


def whitened_design(equation: Equation, inverse_factor: Any) -> Any:
    """Return (X R⁻¹)ᵀ, without the constant that stands for the cut points."""
    return inverse_factor.T[bool(equation.cuts) :] @ _with_constant(equation)


def whitened_model(model: Model, inverse_factors: list[Any]) -> Model:
    """Return a copy of the model with both designs whitened."""
    pairs = zip(model.equations, inverse_factors, strict=True)
    equations = tuple(e._replace(design=whitened_design(e, inverse)) for e, inverse in pairs)
    return model._replace(equations=equations)


def to_original(model: Model, inverse_factors: list[Any]) -> Any:
    """Return the matrix that takes the parameters of the whitened model to those of the original."""
    xp = namespace(inverse_factors)
    dtype = inverse_factors[0].dtype
    blocks = []
    for equation, inverse in zip(model.equations, inverse_factors, strict=True):
        if cuts := equation.cuts:
            # Whitening centres the regressors, and the cut points take up the shift.
            shift = xp.tile(-inverse[:1, 1:], (cuts, 1))
            zeros = xp.zeros((len(equation.design), cuts), dtype)
            inverse = xp.block([[inverse[1:, 1:], zeros], [shift, xp.eye(cuts, dtype=dtype)]])
        blocks.append(inverse)
    blocks.append(xp.eye(model.correlation_count, dtype=dtype))  # The correlations are unchanged.
    # The block-diagonal matrix of those.
    return xp.block(
        [
            [a if i == j else xp.zeros((len(a), len(b)), dtype) for j, b in enumerate(blocks)]
            for i, a in enumerate(blocks)
        ]
    )


def _with_constant(equation: Equation) -> Any:
    """Return the design, with a row of ones on top if the equation has cut points."""
    if not equation.cuts:
        return equation.design
    xp = namespace(equation.design)
    return xp.concatenate([xp.ones_like(equation.offset)[None, :], equation.design])
