"""Conversions between the copula's rho and its rank correlations. A value outside [-1, 1] gives NaN."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._numerics.arrays import ArrayLike, elementwise, nan_unless


def _conversion(formula: Callable[[Array], Array]) -> Callable[..., Array]:
    def convert(given: Array) -> Array:
        converted = formula(nan_unless(abs(given) <= 1, given))
        # Undo the rounding of π at ±1, where a miss can be an invalid correlation. Keep the slope.
        return converted + lax.stop_gradient(jnp.where(abs(given) == 1, given - converted, 0))

    return elementwise(convert)


_rho_to_tau = _conversion(lambda rho: jnp.arcsin(rho) * (2 / math.pi))
_tau_to_rho = _conversion(lambda tau: jnp.sin(tau * (math.pi / 2)))
_rho_to_spearman = _conversion(lambda rho: jnp.arcsin(rho / 2) * (6 / math.pi))
_spearman_to_rho = _conversion(lambda spearman: 2 * jnp.sin(spearman * (math.pi / 6)))


def rho_to_tau(rho: ArrayLike) -> Array:
    """Return Kendall's tau, (2/π)·arcsin(rho).

    Examples
    --------
    >>> from jax_bvn import copula
    >>> print(f"{copula.rho_to_tau(0.5):.4f}")
    0.3333
    """
    return _rho_to_tau(rho)


def tau_to_rho(tau: ArrayLike) -> Array:
    """Return the rho that has this Kendall's tau, sin(π·tau/2)."""
    return _tau_to_rho(tau)


def rho_to_spearman(rho: ArrayLike) -> Array:
    """Return Spearman's rho, (6/π)·arcsin(rho/2).

    Examples
    --------
    >>> from jax_bvn import copula
    >>> print(f"{copula.rho_to_spearman(0.5):.4f}")
    0.4826
    """
    return _rho_to_spearman(rho)


def spearman_to_rho(spearman: ArrayLike) -> Array:
    """Return the rho that has this Spearman's rho, 2·sin(π·spearman/6)."""
    return _spearman_to_rho(spearman)
