"""The series of Komelj (2023) as published, with iteration counts, truncation bounds and brackets.

These are for studying the methods. Their error is absolute, a few machine epsilons, so a smaller value has no
correct digits. For ordinary work use `jax_bvn.cdf` and `jax_bvn.owens_t`, which are faster.

Arguments broadcast, `eps` included. Dtypes, infinities, ρ = ±1 and NaN are treated as by `jax_bvn.cdf`. Under
`jit`, `method` and `max_steps` must be static, while `eps` may be traced. The derivatives are those of the
exact function, however early the sum stopped.

Each trip of a `while_loop` adds one term, until every element has stopped. So on sharded arguments, each trip
takes an all-reduce. Equation numbers are those of the paper, doi:10.4236/ajcm.2023.134026.
"""

from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._bivariate.cdf import cdf_gradient
from jax_bvn._bivariate.geometry import is_valid
from jax_bvn._bivariate.owens_t import owens_t_gradient
from jax_bvn._numerics.arrays import ArrayLike, as_operand, mesh_of, promote
from jax_bvn._numerics.rules import custom_jvp, dot, undefined_derivatives
from jax_bvn._paper import integrals
from jax_bvn._paper.arithmetic import JaxArithmetic, SeriesValue

__all__ = ["Bracket", "Result", "cdf", "cdf_bracket", "owens_t", "owens_t_bracket"]

_BOUNDED_METHODS = ("recursion1", "recursion2", "unified")
_MAX_STEPS = 10_000
# Φ(-40) underflows in float64, so an argument beyond it is as good as infinite.
_FAR = 40.0
# Each end of a bracket moves out by this many machine epsilons, for rounding, which the paper leaves aside.
_ROUNDING_ALLOWANCE = 4


class Result(NamedTuple):
    """The value of a series, and how its summation went, element by element.

    Attributes
    ----------
    value : Array
        The truncated sum. Its derivatives are those of the exact function.
    iterations : Array
        The number of terms after the first. Where Φ₂ takes several series, that of the longest.
    bound : Array or None
        The bound of eq. 31 or 36 on the truncation error. It leaves out rounding. Its derivatives are NaN.
        None for the tetrachoric and Vasicek series, for which the paper gives none.
    capped : Array
        True where the sum was cut off at `max_steps`.
    """

    value: Array
    iterations: Array
    bound: Array | None
    capped: Array


class Bracket(NamedTuple):
    """An interval around the true value, element by element.

    Attributes
    ----------
    lower, upper : Array
        The ends, each moved out by four machine epsilons for rounding. That allowance is tested, not proved.
        Their derivatives are those of the exact function.
    iterations, capped : Array
        As in `Result`. A capped bracket is wider, but still holds.
    """

    lower: Array
    upper: Array
    iterations: Array
    capped: Array


def owens_t(
    h: ArrayLike,
    a: ArrayLike,
    *,
    method: integrals.OwensTMethod = "recursion2",
    eps: ArrayLike | None = None,
    max_steps: int = _MAX_STEPS,
) -> Result:
    """Owen's T function by one of the paper's series.

    Parameters
    ----------
    h, a : array_like
        Real arguments, which broadcast. NaN gives NaN in that element.
    method : str
        The series to sum:

        - `"recursion1"`: eq. 40b, and 40d for |a| > 1, with the bound of eq. 36.
        - `"recursion2"`: eq. 40a, and 40c for |a| > 1, with the bound of eq. 31.
        - `"tetrachoric"`: eq. 9, which is slow for a large |a|.
        - `"tetrachoric_accelerated"`: the same, with eq. 18 for |a| > 1.
        - `"vasicek"`: Vasicek's series in powers of 1/(1 + a²), which is slow for a small |a|.
        - `"vasicek_accelerated"`: the same, through eq. 17 for |a| < 1.
    eps : array_like, optional
        Stop as soon as the truncation bound is under this. Only for methods that have a bound.
        With or without it, a sum stops once a term no longer changes it.
    max_steps : int
        The most iterations that an element may take.

    Returns
    -------
    Result
        The value, its number of iterations, its truncation bound, and whether it was cut off.

    Notes
    -----
    Each element stops by itself: when its bound is under `eps`, when a term no longer changes its sum, or
    after `max_steps`. In the second case the bound still holds, but it may be above `eps`, since eq. 31 is
    far from tight.

    The bound covers truncation only. Rounding adds a few machine epsilons, and more over thousands of terms:
    Vasicek's series is 1e-13 off after 200,000.

    Examples
    --------
    >>> from jax_bvn import series
    >>> result = series.owens_t(2.0, 0.5, method="recursion1", eps=1e-4)
    >>> print(f"{result.value:.5f} ± {result.bound:.5f} after {result.iterations} iterations")
    0.00858 ± 0.00005 after 3 iterations
    """
    integrals.check_method(method, integrals.OWENS_T_METHODS)
    return _result(_OWENS_T, (h, a), method, eps, max_steps)


def cdf(
    x: ArrayLike,
    y: ArrayLike,
    rho: ArrayLike,
    *,
    method: integrals.CdfMethod = "recursion2",
    eps: ArrayLike | None = None,
    max_steps: int = _MAX_STEPS,
) -> Result:
    """Φ₂(x, y; ρ) by one of the paper's series.

    Eq. 13 writes Φ₂ with two values of Owen's T. Where the density φ₂ is above 1, eq. 41 first splits Φ₂
    in two.

    Parameters
    ----------
    x, y, rho : array_like
        Real arguments, which broadcast. NaN or |ρ| > 1 gives NaN in that element.
    method : str
        Any method of `owens_t`, or `"unified"` for the single series in the first line of eq. 37. That one
        has the bound of eq. 31 on each of its halves, and is slow for |ρ| near 1.
    eps, max_steps
        As for `owens_t`. `eps` applies to Φ₂ as a whole, and is shared among its series.

    Returns
    -------
    Result
        The value, its number of iterations, its truncation bound, and whether it was cut off.

    Examples
    --------
    >>> from jax_bvn import series
    >>> print(f"{series.cdf(0.5, -1.0, 0.3, method='unified').value:.5f}")
    0.13326
    """
    integrals.check_method(method, integrals.CDF_METHODS)
    return _result(_CDF, (x, y, rho), method, eps, max_steps)


def owens_t_bracket(
    h: ArrayLike, a: ArrayLike, *, eps: ArrayLike | None = None, max_steps: int = _MAX_STEPS
) -> Bracket:
    """Enclose Owen's T between Recursions 1 and 2, which approach it from opposite sides.

    Parameters
    ----------
    h, a, max_steps
        As for `owens_t`.
    eps : array_like, optional
        Stop as soon as the recursions are closer than this. By default, run until neither moves.

    Returns
    -------
    Bracket
        The two ends, the number of iterations, and whether the sums were cut off.

    Examples
    --------
    >>> from jax_bvn import series
    >>> bracket = series.owens_t_bracket(2.0, 0.5, eps=1e-3)
    >>> print(f"{bracket.lower:.4f} to {bracket.upper:.4f}")
    0.0084 to 0.0087
    """
    return _bracket(_OWENS_T, (h, a), eps, max_steps)


def cdf_bracket(
    x: ArrayLike, y: ArrayLike, rho: ArrayLike, *, eps: ArrayLike | None = None, max_steps: int = _MAX_STEPS
) -> Bracket:
    """Enclose Φ₂(x, y; ρ), by taking the proper end of `owens_t_bracket` for each value of T in it.

    Parameters
    ----------
    x, y, rho, max_steps
        As for `cdf`.
    eps : array_like, optional
        As for `owens_t_bracket`, and applies to Φ₂ as a whole.

    Returns
    -------
    Bracket
        The two ends, the number of iterations, and whether the sums were cut off.

    Examples
    --------
    >>> from jax_bvn import series
    >>> bracket = series.cdf_bracket(0.5, -1.0, 0.3, eps=1e-3)
    >>> print(bracket.lower < 0.133256 < bracket.upper)
    True
    """
    return _bracket(_CDF, (x, y, rho), eps, max_steps)


# The series themselves are in `_paper/`. What follows checks the options, compiles a sum, and gives its value
# the closed-form derivatives of T or Φ₂, since reverse mode cannot pass through a `while_loop`.


class _Integral(NamedTuple):
    """What differs between T and Φ₂."""

    is_valid: Callable[..., Array]  # Of the arguments.
    sum_series: Callable[..., SeriesValue]  # Of (ops, method, *arguments, eps).
    gradient: Callable[..., tuple[Array, ...]]  # Of the arguments.
    value_range: tuple[float, float]


def _sum_owens_t(ops: JaxArithmetic, method: str, h: Array, a: Array, eps: Array) -> SeriesValue:
    """Sum a series for T, with h and k = ah capped so that their squares are finite."""
    h = jnp.minimum(jnp.abs(h), _FAR)
    k = jnp.where(jnp.isinf(a), _FAR, jnp.minimum(h * jnp.abs(jnp.nan_to_num(a)), _FAR**2))
    return integrals.owens_t(ops, method, h, k, a, eps)


def _sum_cdf(ops: JaxArithmetic, method: str, x: Array, y: Array, rho: Array, eps: Array) -> SeriesValue:
    """Sum a series for Φ₂, with x and y made finite."""
    # Products of tiny arguments can underflow. Replacing them by 0 changes Φ₂ by less than rounding.
    negligible = float(jnp.finfo(x.dtype).eps) ** 2
    x, y = (jnp.where(jnp.abs(z) < negligible, 0, jnp.clip(z, -_FAR, _FAR)) for z in (x, y))
    return integrals.cdf(ops, method, x, y, rho, eps)


_OWENS_T = _Integral(
    lambda h, a: ~jnp.isnan(h) & ~jnp.isnan(a), _sum_owens_t, owens_t_gradient, (-0.25, 0.25)
)
_CDF = _Integral(lambda x, y, rho: is_valid(rho, x, y), _sum_cdf, cdf_gradient, (0.0, 1.0))


def _result(function: _Integral, arguments: tuple[Any, ...], method: str, eps: Any, max_steps: int) -> Result:
    if eps is not None and method not in _BOUNDED_METHODS:
        raise ValueError(
            f"eps needs a truncation bound, and the paper gives none for method {method!r}. "
            "Leave eps out, limit the work with max_steps, or use 'recursion1' or 'recursion2'."
        )
    return _compiled_result(function, method, *_operands(arguments, eps, max_steps))


def _bracket(function: _Integral, arguments: tuple[Any, ...], eps: Any, max_steps: int) -> Bracket:
    return _compiled_bracket(function, *_operands(arguments, eps, max_steps))


def _operands(arguments: tuple[Any, ...], eps: Any, max_steps: int) -> tuple[list[Any], Any, Any]:
    """Return the arguments, eps and max_steps as operands, so that a new option compiles nothing."""
    if not isinstance(max_steps, Integral) or not 0 < max_steps < 2**31:
        raise ValueError(f"max_steps must be a Python integer from 1 to 2**31 - 1, but got {max_steps!r}.")
    eps = 0.0 if eps is None else as_operand(eps)
    # The options are meant to be Python numbers, so a user's `jax.transfer_guard` should not report them.
    with jax.transfer_guard("allow"):
        options = jnp.asarray(eps), jnp.asarray(int(max_steps))
    return [as_operand(value) for value in arguments], *options


@partial(jax.jit, static_argnums=(0, 1))
def _compiled_result(
    function: _Integral, method: str, arguments: list[Any], eps: Array, max_steps: int
) -> Result:
    summed = _sum(function, method, arguments, eps, max_steps)
    bound = None
    if method in _BOUNDED_METHODS:
        bound, *point = promote(summed.bound, *arguments)
        bound = undefined_derivatives(True, bound, point, elementwise=True)
    return Result(
        _clip_and_attach_gradient(function, summed.value, arguments), summed.iterations, bound, summed.capped
    )


@partial(jax.jit, static_argnums=0)
def _compiled_bracket(function: _Integral, arguments: list[Any], eps: Array, max_steps: int) -> Bracket:
    # eps limits the width of the bracket, and the series' bound is its radius.
    middle, iterations, radius, capped = _sum(function, "bracket", arguments, eps / 2, max_steps)
    radius += _ROUNDING_ALLOWANCE * jnp.finfo(radius.dtype).eps
    lower, upper = (
        _clip_and_attach_gradient(function, end, arguments) for end in (middle - radius, middle + radius)
    )
    return Bracket(lower, upper, iterations, capped)


def _sum(function: _Integral, method: str, arguments: list[Any], eps: Array, max_steps: int) -> SeriesValue:
    """Sum the series, with no derivatives. An invalid element runs on zeros, so that it ends at once."""
    with mesh_of(arguments):
        arguments = promote(*arguments)
        *arguments, eps = lax.stop_gradient(promote(*arguments, jnp.asarray(eps, arguments[0].dtype)))
        valid = function.is_valid(*arguments) & ~jnp.isnan(eps)
        harmless = [jnp.where(valid, argument, 0) for argument in arguments]
        value, iterations, bound, capped = function.sum_series(
            JaxArithmetic(max_steps), method, *harmless, eps
        )
        return SeriesValue(
            jnp.where(valid, value, jnp.nan),
            jnp.where(valid, iterations, 0),
            jnp.where(valid, bound, jnp.nan),
            capped & valid,
        )


def _clip_and_attach_gradient(function: _Integral, value: Array, arguments: list[Any]) -> Array:
    """Keep a value in the function's range, and give it the function's derivatives."""
    *arguments, value = promote(*arguments, jnp.clip(value, *function.value_range))
    return _with_gradient(function.gradient, value, *arguments)


@partial(custom_jvp, nondiff_argnums=(0,))
def _with_gradient(gradient: Callable[..., tuple[Array, ...]], value: Array, *arguments: Array) -> Array:
    """Return `value`, as a function of the `arguments` whose gradient is `gradient(*arguments)`."""
    return value


@partial(_with_gradient.defjvp, symbolic_zeros=True)
def _with_gradient_jvp(
    gradient: Callable[..., tuple[Array, ...]], primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    value, *arguments = primals
    tangent = dot(gradient(*arguments), tangents[1:])
    # If eps is an array, the value can have more axes than the arguments, and the tangent must match it.
    return _with_gradient(gradient, *primals), jnp.zeros_like(value) + tangent
