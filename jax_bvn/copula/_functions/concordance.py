"""Conversions between the copula's rho and its rank correlations. A value outside [-1, 1] gives NaN."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._numerics.arrays import ArrayLike, elementwise, nan_unless


def _conversion(formula: Callable[[Array], Array]) -> Callable[..., Array]:
    """Compile a formula that maps [-1, 1] onto itself, and make it exact at both ends."""

    def convert(correlation: Array) -> Array:
        converted = formula(nan_unless(abs(correlation) <= 1, correlation))
        # The rounding of π can put the image of ±1 beyond ±1, which is no valid correlation. The correction
        # counts as a constant, so that the derivative stays that of the formula.
        return converted + lax.stop_gradient(jnp.where(abs(correlation) == 1, correlation - converted, 0))

    return elementwise(convert)


@_conversion
def _rho_to_tau(rho: Array) -> Array:
    return jnp.arcsin(rho) * (2 / math.pi)


@_conversion
def _tau_to_rho(tau: Array) -> Array:
    return jnp.sin(tau * (math.pi / 2))


@_conversion
def _rho_to_spearman(rho: Array) -> Array:
    return jnp.arcsin(rho / 2) * (6 / math.pi)


@_conversion
def _spearman_to_rho(spearman: Array) -> Array:
    return 2 * jnp.sin(spearman * (math.pi / 6))


def rho_to_tau(rho: ArrayLike) -> Array:
    """Return Kendall's tau, (2/π)·arcsin(rho), of the Gaussian copula or of any t copula.

    Parameters
    ----------
    rho : array_like
        The copula's correlation. A value outside [-1, 1] gives NaN.

    Examples
    --------
    >>> from jax_bvn import copula
    >>> print(f"{copula.rho_to_tau(0.5):.4f}")
    0.3333
    """
    return _rho_to_tau(rho)


def tau_to_rho(tau: ArrayLike) -> Array:
    """Return the correlation, sin(π·tau/2), of the Gaussian or t copula that has this Kendall's tau.

    Parameters
    ----------
    tau : array_like
        Kendall's tau. A value outside [-1, 1] gives NaN.

    Examples
    --------
    >>> from jax_bvn import copula
    >>> print(f"{copula.tau_to_rho(0.5):.4f}")
    0.7071
    """
    return _tau_to_rho(tau)


def rho_to_spearman(rho: ArrayLike) -> Array:
    """Return Spearman's rho, (6/π)·arcsin(rho/2), of the Gaussian copula. That of a t copula differs.

    Parameters
    ----------
    rho : array_like
        The copula's correlation. A value outside [-1, 1] gives NaN.

    Examples
    --------
    >>> from jax_bvn import copula
    >>> print(f"{copula.rho_to_spearman(0.5):.4f}")
    0.4826
    """
    return _rho_to_spearman(rho)


def spearman_to_rho(spearman: ArrayLike) -> Array:
    """Return the correlation, 2·sin(π·spearman/6), of the Gaussian copula that has this Spearman's rho.

    Parameters
    ----------
    spearman : array_like
        Spearman's rho. A value outside [-1, 1] gives NaN.

    Examples
    --------
    >>> from jax_bvn import copula
    >>> print(f"{copula.spearman_to_rho(0.5):.4f}")
    0.5176
    """
    return _spearman_to_rho(spearman)
