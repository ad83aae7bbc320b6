"""The density of Student's t, and the series for its constant that the tail shares."""

import math
from fractions import Fraction
from functools import cache

import jax.numpy as jnp
from jax import Array

from jax_bvn._numerics.arrays import row_sums
from jax_bvn._numerics.jets import in_one_pass, with_jets
from jax_bvn._numerics.xla_workarounds import materialise
from jax_bvn._student.elementary import log, log1p
from jax_bvn._student.geometry import energy
from jax_bvn._student.limits import ScaledFloat, raised

# The expansion for large ν is taken at ν + 2·STEPS, to so many even powers.
STEPS = {"float32": 4, "float64": 12}
_ORDERS = {"float32": 4, "float64": 7}


def rising(x: float, count: int) -> float:
    return math.prod(x + k for k in range(count))


@cache
def _coefficients(order: int) -> list[float]:
    """Return c_n·(½)_n for (sinh(s/2)/(s/2))^(-½) = Σ c_n·sⁿ, by Miller's recurrence for a power."""
    base = [Fraction(1, 4**m * math.factorial(2 * m + 1)) for m in range(order + 1)]
    even = [Fraction(1)]
    for m in range(1, order + 1):
        even.append(sum((Fraction(k, 2) - m) * base[k] * even[m - k] for k in range(1, m + 1)) / Fraction(m))
    return [0 if n % 2 else float(even[n // 2]) * rising(0.5, n) for n in range(2 * order + 1)]


def remainders(inverse_df: Array) -> list[Array]:
    """Return b_j = Σ c_n·(½)_n·T^(j - n) over n > j, for T = ν/2 + STEPS - ¼.

    Γ(T + ¼)/Γ(T + ¾) is (1 + b₀)/√T.
    """
    name = inverse_df.dtype.name
    step, sums = 2 * raised(inverse_df, 2 * STEPS[name] - 0.5), [jnp.zeros_like(inverse_df)]
    for coefficient in _coefficients(_ORDERS[name])[:0:-1]:
        sums.append((sums[-1] + coefficient) * step)
    return sums[:0:-1]


def _constant(inverse_df: Array) -> Array:
    """Return the density at 0, Γ((ν + 1)/2)/(√(νπ)·Γ(ν/2))."""
    steps, s = STEPS[inverse_df.dtype.name], raised(inverse_df)
    # Each step down from ν + 2·STEPS brings (ν + 2k)/(ν + 2k + 1), and ν + n = (1 + (n - 1)·s)/s.
    above = math.prod(1 + (2 * k - 1) * s for k in range(1, steps))
    below = math.prod(1 + 2 * k * s for k in range(1, steps)) * (1 + remainders(inverse_df)[0])
    return (
        jnp.sqrt((0.5 + (steps - 0.25) * inverse_df) / math.pi)
        * (1 / (1 + inverse_df))
        * (above * (1 / below))
    )


constant = with_jets(in_one_pass(_constant))


def log_constant(inverse_df: Array) -> Array:
    return materialise(log(constant(inverse_df)))


def log_peak(size: int, inverse_df: Array, count: Array | None = None) -> Array:
    """Return the log density at 0 of `size` variables with a unit matrix, or of the first `count` of them."""
    known, inverse_df = (
        jnp.arange(size, dtype=inverse_df.dtype)[(None,) * inverse_df.ndim],
        inverse_df[..., None],
    )
    # Given k others, a variable is a t with ν + k.
    terms = log_constant(raised(inverse_df, known)) + 0.5 * log1p(known * inverse_df)
    return row_sums(terms if count is None else jnp.where(known < count[..., None], terms, 0))


def log_pdf(x: ScaledFloat, inverse_df: Array) -> Array:
    """Return the log density of the value of a finite `x`."""
    return log_constant(inverse_df) - 0.5 * (1 + inverse_df) * energy(x, inverse_df) + x.excess
