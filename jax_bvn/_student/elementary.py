"""exp, log and log1p for the t kernels: vector code, with derivatives that do not cancel.

The t kernels are differentiated in ν by forward mode. So the `exp` and `log` of `_numerics` get the exact
derivative rules here, and log(1 + q)/q is a series that stays smooth through q = 0, where ν is infinite.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from jax_bvn._numerics import elementary
from jax_bvn._numerics.elementary import polynomial
from jax_bvn._numerics.rules import custom_jvp

# Terms of the series for atanh z, at |z| < 1/5.
_ATANH_TERMS = {"float32": 6, "float64": 13}


@custom_jvp
def exp(z: Array) -> Array:
    """Return e^z for z < 709."""
    return elementary.exp(z)


@custom_jvp
def log(z: Array) -> Array:
    """Return log z for finite z ≥ 0, or NaN."""
    return elementary.log(z)


exp.defjvps(lambda dz, value, _: dz * value)
log.defjvps(lambda dz, _, z: dz * (1 / z))


def log1p(q: Array) -> Array:
    """Return log(1 + q)."""
    small = jnp.where(is_small(q), q, 0)
    return jnp.where(is_small(q), small * log1p_ratio(small), log(1 + q))


def is_small(q: Array) -> Array:
    """Tell where `log1p_ratio` is accurate, which is where |q/(2 + q)| < 1/5."""
    return (q > -1 / 3) & (q < 0.5)


def log1p_ratio(q: Array) -> Array:
    """Return log(1 + q)/q where `is_small(q)`, from log(1 + q) = 2·atanh(q/(2 + q))."""
    reciprocal = 1 / (2 + q)
    atanh_coefficients = tuple(1 / (2 * n + 1) for n in range(_ATANH_TERMS[q.dtype.name]))
    return 2 * reciprocal * _polynomial(atanh_coefficients, (q * reciprocal) ** 2)


@partial(custom_jvp, nondiff_argnums=(0,))
def _polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """Evaluate a polynomial whose derivative is evaluated as a separate polynomial.

    XLA workaround (jaxlib 0.10 to 0.12): the automatic derivative shares terms with the value, and XLA would
    cut it into ten passes over memory.
    """
    return polynomial(coefficients, x)


@_polynomial.defjvp
def _polynomial_jvp(coefficients: tuple[float, ...], primals: tuple[Array], tangents: tuple[Array]) -> Any:
    derivative = tuple(power * coefficient for power, coefficient in enumerate(coefficients))[1:]
    derivative += (0.0,) * (2 - len(derivative))  # `polynomial` needs two terms to give an array.
    return _polynomial(coefficients, *primals), _polynomial(derivative, *primals) * tangents[0]
