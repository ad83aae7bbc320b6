"""Orthonormal regressors, which make the search and its tolerances blind to the units of the data."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bvn._numerics.eager import namespace
from jax_bvn.probit._likelihood.model import Equation, Model


def triangular_factor(model: Model, which: int) -> Any:
    """Return R of the QR decomposition of one weighted design. Cut points add a constant as column 0."""
    whole = model.equations[which]
    shares = whole.normalised_weights(model.weights)
    if namespace(shares) is jnp:
        return _by_gram_schmidt(_with_constant(whole) * jnp.sqrt(shares)[None, :])
    size = len(whole.design) + bool(whole.cuts)
    factor: Any = np.zeros((size, size))
    for rows, part in model.parts():
        scaled = _with_constant(part.equations[which]) * np.sqrt(shares[rows])
        factor = np.linalg.qr(np.concatenate([factor.T, scaled], axis=1).T, mode="r")
    return factor


def _by_gram_schmidt(design: Array) -> Array:
    """Return R from sums over the rows alone, so that sharded rows stay where they are.

    Projecting twice makes it as accurate as Householder's method.
    """
    if not len(design):
        return jnp.zeros((0, 0), design.dtype)
    scales = jnp.maximum(abs(design).max(axis=1), np.finfo(design.dtype).tiny)  # Squares must not overflow.

    def add_regressor(basis: Array, numbered: tuple[Array, Array]) -> tuple[Array, Array]:
        position, regressor = numbered
        first = basis @ regressor
        second = basis @ (regressor := regressor - first @ basis)
        length = jnp.linalg.norm(regressor := regressor - second @ basis)
        basis = basis.at[position].set(regressor / jnp.where(length > 0, length, 1))
        return basis, (first + second).at[position].set(length)

    numbered = jnp.arange(len(design)), design / scales[:, None]
    return lax.scan(add_regressor, jnp.zeros_like(design), numbered)[1].T * scales[None, :]


def is_collinear(factor: Any) -> Any:
    """Tell which columns are, to rounding, combinations of the columns before them."""
    xp = namespace(factor)
    return abs(xp.diagonal(factor)) <= np.finfo(factor.dtype).eps ** (2 / 3) * xp.linalg.norm(factor, axis=0)


def whitened_design(equation: Equation, inverse_factor: Any) -> Any:
    return inverse_factor.T[bool(equation.cuts) :] @ _with_constant(equation)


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
    blocks.append(xp.eye(1, dtype=dtype))
    return xp.block(
        [
            [a if i == j else xp.zeros((len(a), len(b)), dtype) for j, b in enumerate(blocks)]
            for i, a in enumerate(blocks)
        ]
    )


def _with_constant(equation: Equation) -> Any:
    if not equation.cuts:
        return equation.design
    xp = namespace(equation.design)
    return xp.concatenate([xp.ones_like(equation.offset)[None, :], equation.design])
