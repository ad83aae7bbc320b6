"""Conversions between the copula's rho and its rank correlations. A value outside [-1, 1] gives NaN."""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jax_bvn._bivariate.geometry import nan_unless
from jax_bvn._numerics.arrays import as_operand, promote


def rho_to_tau(rho: ArrayLike) -> Array:
    """Return Kendall's tau, (2/π)·arcsin(rho).

    Examples
    --------
    >>> from jax_bvn import copula
    >>> print(f"{copula.rho_to_tau(0.5):.4f}")
    0.3333
    """
    rho = _checked(rho)
    return _with_exact_ends(rho, jnp.arcsin(rho) * (2 / math.pi))


def tau_to_rho(tau: ArrayLike) -> Array:
    """Return the rho that has this Kendall's tau, sin(π·tau/2)."""
    tau = _checked(tau)
    return _with_exact_ends(tau, jnp.sin(tau * (math.pi / 2)))


def rho_to_spearman(rho: ArrayLike) -> Array:
    """Return Spearman's rho, (6/π)·arcsin(rho/2).

    Examples
    --------
    >>> from jax_bvn import copula
    >>> print(f"{copula.rho_to_spearman(0.5):.4f}")
    0.4826
    """
    rho = _checked(rho)
    return _with_exact_ends(rho, jnp.arcsin(rho / 2) * (6 / math.pi))


def spearman_to_rho(spearman: ArrayLike) -> Array:
    """Return the rho that has this Spearman's rho, 2·sin(π·spearman/6)."""
    spearman = _checked(spearman)
    return _with_exact_ends(spearman, 2 * jnp.sin(spearman * (math.pi / 6)))


def _checked(correlation: ArrayLike) -> Array:
    (value,) = promote(as_operand(correlation))
    return nan_unless(abs(value) <= 1, value)


def _with_exact_ends(given: Array, converted: Array) -> Array:
    """Undo the rounding of π at ±1, where a miss can be an invalid correlation. Keep the slope."""
    return converted + lax.stop_gradient(jnp.where(abs(given) == 1, given - converted, 0))
