"""The elementary functions of the t kernels: vector code, with derivatives that do not cancel."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from jax_bvn._numerics import elementary
from jax_bvn._numerics.elementary import polynomial
from jax_bvn._numerics.rules import custom_jvp

_ATANH_TERMS = {"float32": 6, "float64": 13}

exp = custom_jvp(elementary.exp)
exp.defjvps(lambda dz, value, _: dz * value)
log = custom_jvp(elementary.log)
log.defjvps(lambda dz, _, z: dz * (1 / z))


def is_small(q: Array) -> Array:
    """Tell where `log1p_ratio` holds."""
    return (q > -1 / 3) & (q < 0.5)


@partial(custom_jvp, nondiff_argnums=(0,))
def _polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    return polynomial(coefficients, x)


@_polynomial.defjvp
def _polynomial_jvp(coefficients: tuple[float, ...], primals: tuple[Array], tangents: tuple[Array]) -> Any:
    """The derivative is a polynomial of its own. XLA would cut one that shares terms into ten passes."""
    derivative = tuple(power * coefficient for power, coefficient in enumerate(coefficients))[1:]
    derivative += (0.0,) * (2 - len(derivative))  # `polynomial` needs two terms to give an array.
    return _polynomial(coefficients, *primals), _polynomial(derivative, *primals) * tangents[0]


def log1p_ratio(q: Array) -> Array:
    """Return log(1 + q)/q where `is_small(q)`, from log(1 + q) = 2·atanh(q/(2 + q))."""
    half, series = 1 / (2 + q), tuple(1 / (2 * n + 1) for n in range(_ATANH_TERMS[q.dtype.name]))
    return 2 * half * _polynomial(series, (q * half) ** 2)


def log1p(q: Array) -> Array:
    small = jnp.where(is_small(q), q, 0)
    return jnp.where(is_small(q), small * log1p_ratio(small), log(1 + q))
