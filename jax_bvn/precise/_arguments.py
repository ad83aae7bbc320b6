"""Reading a caller's numbers exactly, and mapping a function over sequences of them.

Each argument becomes a `Fraction`. It is rounded only once the working precision is known, so that a decimal
string such as "0.1" is right to any number of bits.
"""

import math
from collections.abc import Callable
from decimal import Decimal, InvalidOperation
from fractions import Fraction
from numbers import Rational
from typing import Any, TypeAlias

import mpmath
import numpy as np

# An argument with no rounding in it. Only ±inf is a float, so `isinstance(z, float)` tests for infinity.
Exact: TypeAlias = Fraction | float

# A huge or tiny argument costs working precision in proportion to its exponent, so that is limited.
MAX_DECIMAL_EXPONENT = 1000
# Arguments of these types skip NumPy's broadcasting.
_SCALARS = (float, int, str, mpmath.mpf)


def broadcast_map(function: Callable[..., Any], **arguments: Any) -> Any:
    """Apply `function` to the exact values of the arguments. Sequences broadcast, and give nested lists."""

    def on_scalars(*values: Any) -> Any:
        return function(*map(_exact, arguments, values))

    if all(isinstance(value, _SCALARS) for value in arguments.values()):
        return on_scalars(*arguments.values())
    arrays = [
        np.array(value.tolist() if hasattr(value, "tolist") else value, object)
        for value in arguments.values()
    ]
    try:
        points = np.broadcast(*arrays)
    except ValueError:
        shapes = ", ".join(
            f"{name} has shape {array.shape}" for name, array in zip(arguments, arrays, strict=True)
        )
        raise ValueError(f"The arguments do not broadcast: {shapes}. Give them matching lengths.") from None
    return np.array([on_scalars(*point) for point in points], object).reshape(points.shape).tolist()


def _exact(name: str, value: Any) -> Exact:
    """Convert one number of any supported type. `name` is that of its argument, for error messages."""
    if isinstance(value, float) and math.isfinite(value):
        return Fraction(value)
    if getattr(value, "shape", None) == ():  # A NumPy or JAX scalar.
        value = value.item()
    if isinstance(value, str):
        try:
            value = Decimal(value)
        except InvalidOperation:
            raise ValueError(
                f"{name} = {value!r} is not a decimal number. Write it like '-2.1e-3'."
            ) from None

    if isinstance(value, Decimal):
        if not value.is_finite():
            return _infinity(name, math.nan if value.is_nan() else float(value))
        _check_exponent(name, value.adjusted() if value else 0)
        return Fraction(value)
    if isinstance(value, Rational):
        exact = Fraction(int(value.numerator), int(value.denominator))
    elif hasattr(value, "_mpf_"):  # A real number of any mpmath context.
        if not mpmath.isfinite(value):
            return _infinity(name, float(value))
        negative, mantissa, exponent, bit_count = value._mpf_
        # log₁₀ 2 is 0.30103. The product is in integers, since the exponent may be too large for a float.
        _check_exponent(name, (exponent + bit_count) * 30103 // 100_000)
        return int(-mantissa if negative else mantissa) * Fraction(2) ** int(exponent)
    elif isinstance(value, float | np.floating):
        if not np.isfinite(value):
            return _infinity(name, float(value))
        exact = Fraction(*value.as_integer_ratio())
    else:
        raise TypeError(
            f"{name} holds a value of type {type(value).__name__}. Pass real numbers, decimal strings, "
            "mpmath real numbers, or rectangular sequences of them."
        )
    _check_exponent(name, int(binary_exponent(exact) * math.log10(2)))
    return exact


def binary_exponent(value: Exact) -> int:
    """log₂|value| to within 1, or 0 for 0 and ±inf."""
    if isinstance(value, float) or not value:
        return 0
    return value.numerator.bit_length() - value.denominator.bit_length()


def _infinity(name: str, value: float) -> float:
    """Pass on ±inf, and refuse NaN."""
    if math.isnan(value):
        raise ValueError(f"{name} is NaN. Remove or replace missing values first.")
    return value


def _check_exponent(name: str, exponent: int) -> None:
    if abs(exponent) > MAX_DECIMAL_EXPONENT:
        raise ValueError(
            f"{name} is past the size limit, 1e-{MAX_DECIMAL_EXPONENT} to 1e{MAX_DECIMAL_EXPONENT}. "
            "Pass 0 or ±inf for the limiting value."
        )
