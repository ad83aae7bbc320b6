"""T and Φ₂ from the series of `recursions.py`, by the identities in Komelj (2023).

    Φ₂(x, y; ρ) = (Φ(x) + Φ(y))/2 - T(x, r_x) - T(y, r_y) - β                   eq. 13
    r_x = (y - ρx)/(x·√(1 - ρ²)), and r_y with x and y swapped                  eq. 14
    T(h, r) = U - T(rh, 1/r), with U = (Φ(h) + Φ(rh))/2 - Φ(h)·Φ(rh)            eq. 15

β is ½ if x and y differ in sign, and otherwise 0. The reflection of eq. 15, for h, r ≥ 0, takes r to the side
of 1 on which a series converges fast.

Arguments are finite. Both sides of a `where` are evaluated, so the unused side gets harmless values.
"""

from collections.abc import Callable, Collection
from typing import Literal, NamedTuple, get_args

from jax_bvn._paper import recursions
from jax_bvn._paper.arithmetic import Arithmetic, Number, SeriesValue
from jax_bvn._paper.recursions import TArguments


class _SeriesForT(NamedTuple):
    """A series for T, and the test of where eq. 15 is applied before it."""

    series: Callable[[Arithmetic, TArguments, Number], SeriesValue]
    reflects: Callable[[TArguments], Number]


def _r_above_one(point: TArguments) -> Number:
    return point.rise > point.run


def _r_below_one(point: TArguments) -> Number:
    return point.rise < point.run


# The two unaccelerated series reflect only at the one r, ∞ or 0, where they fail and T has a closed form.
_METHODS = {
    "recursion1": _SeriesForT(recursions.recursion1, _r_above_one),
    "recursion2": _SeriesForT(recursions.recursion2, _r_above_one),
    "tetrachoric": _SeriesForT(recursions.tetrachoric, lambda point: point.run == 0),
    "tetrachoric_accelerated": _SeriesForT(recursions.tetrachoric, _r_above_one),
    "vasicek": _SeriesForT(recursions.vasicek, lambda point: point.rise == 0),
    "vasicek_accelerated": _SeriesForT(recursions.vasicek, _r_below_one),
    "bracket": _SeriesForT(recursions.both_recursions, _r_above_one),
}

# The methods that a caller may name. "bracket" is reached only through the functions `series.*_bracket`.
OwensTMethod = Literal[
    "recursion1", "recursion2", "tetrachoric", "tetrachoric_accelerated", "vasicek", "vasicek_accelerated"
]
CdfMethod = Literal[OwensTMethod, "unified"]
OWENS_T_METHODS, CDF_METHODS = get_args(OwensTMethod), get_args(CdfMethod)


def check_method(method: object, valid: Collection[str]) -> None:
    """Raise unless `method` is one of `valid`."""
    if not isinstance(method, str) or method not in valid:
        raise ValueError(
            f"Unknown method {method!r} for this function. Use one of: {', '.join(map(repr, valid))}."
        )


def owens_t(ops: Arithmetic, method: str, h: Number, k: Number, a: Number, eps: Number) -> SeriesValue:
    """T(h, a), given k = ah too. Only `a` may be infinite. T is even in h and odd in a."""
    point = TArguments(abs(h), abs(k), ops.minimum(abs(a), 1), 1 / ops.maximum(abs(a), 1))
    summed = _owens_t_at(ops, method, point, eps)
    return summed._replace(value=_sign(ops, a) * summed.value)


def cdf(ops: Arithmetic, method: str, x: Number, y: Number, rho: Number, eps: Number) -> SeriesValue:
    """Φ₂(x, y; ρ), by eq. 3 where |ρ| = 1, by eq. 41 where φ₂ > 1, and by eq. 13 elsewhere."""
    sign, degenerate = _sign(ops, rho), abs(rho) == 1
    limit = ops.where(rho > 0, ops.ndtr(ops.minimum(x, y)), ops.maximum(ops.ndtr(x) - ops.ndtr(-y), 0))
    x, y, rho = (ops.where(degenerate, 0, value) for value in (x, y, rho))

    # The density φ₂ = e⁻ᑫ/(2πs) exceeds 1 only next to ρ = ±1. There eq. 41 splits Φ₂ into two values of Φ₂
    # with a correlation close to 0, each of which gets half of the tolerance.
    s = ops.sqrt((1 - rho) * (1 + rho))
    split = ops.exp(-_t_arguments(ops, x, y, rho)[0].q) > 2 * ops.pi * s
    z = (x - sign * y) / ops.sqrt(2 * (1 - abs(rho)))
    split_rho = -ops.sqrt((1 - abs(rho)) / 2)
    eps = ops.where(split, eps / 2, eps)

    def split_or(half: tuple[Number, ...], whole: tuple[Number, ...]) -> SeriesValue:
        """Φ₂ at the arguments `half` where eq. 41 applies, and at `whole` elsewhere."""
        x, y, rho = (ops.where(split, *pair) for pair in zip(half, whole, strict=True))
        return _from_two_t_values(ops, method, x, y, rho, eps)

    first = split_or((z, sign * y, split_rho), (x, y, rho))
    # Without a split the second value goes unused, so it is taken at the origin, where a series ends at once.
    second = split_or((-z, x, split_rho), (0 * x, 0 * x, 0 * x))
    joined = (1 - sign) / 2 * ops.ndtr(x) + sign * (first.value + second.value)
    return _combine(ops, ops.where(degenerate, limit, ops.where(split, joined, first.value)), first, second)


def _from_two_t_values(
    ops: Arithmetic, method: str, x: Number, y: Number, rho: Number, eps: Number
) -> SeriesValue:
    """Eq. 13, with its two values of T summed apart or, by eq. 37, together."""
    points, signs = zip(_t_arguments(ops, x, y, rho), _t_arguments(ops, y, x, rho), strict=True)
    if method == "unified":
        both = recursions.unified(ops, points, signs, eps)
    else:
        t_x, t_y = (_owens_t_at(ops, method, point, eps / 2) for point in points)
        both = _combine(ops, signs[0] * t_x.value + signs[1] * t_y.value, t_x, t_y)
    beta = (1 - _sign(ops, x) * _sign(ops, y)) / 4
    value = (ops.ndtr(x) + ops.ndtr(y)) / 2 - beta - both.value
    at_origin = ops.atan2(ops.sqrt((1 - rho) * (1 + rho)), -rho) / (2 * ops.pi)  # ¼ + arcsin(ρ)/2π
    return both._replace(value=ops.where((x == 0) & (y == 0), at_origin, value))


def _t_arguments(ops: Arithmetic, x: Number, y: Number, rho: Number) -> tuple[TArguments, Number]:
    """The arguments of T(|x|, |r_x|) and the sign of r_x, by eq. 14. At the origin r_x is taken as 0."""
    s = ops.sqrt((1 - rho) * (1 + rho))
    rise = y - rho * x
    run = ops.where((x == 0) & (y == 0), s, abs(x) * s)
    larger = ops.maximum(abs(rise), run)
    point = TArguments(abs(x), abs(rise) / s, abs(rise) / larger, run / larger)
    return point, _sign(ops, rise) * _sign(ops, x)


def _owens_t_at(ops: Arithmetic, method: str, point: TArguments, eps: Number) -> SeriesValue:
    """T for h, r ≥ 0, through eq. 15 where the method calls for it."""
    series, reflects = _METHODS[method]
    reflect = reflects(point)
    reflected = TArguments(point.k, point.h, point.run, point.rise)
    chosen = TArguments(*(ops.where(reflect, *pair) for pair in zip(reflected, point, strict=True)))
    summed = series(ops, chosen, eps)
    # U (Theorem 4) has the same form in Φ(-h) and Φ(-k), which are small and so carry less rounding error.
    tail_h, tail_k = ops.ndtr(-point.h), ops.ndtr(-point.k)
    u = (tail_h + tail_k) / 2 - tail_h * tail_k
    return summed._replace(value=ops.where(reflect, u - summed.value, summed.value))


def _combine(ops: Arithmetic, value: Number, first: SeriesValue, second: SeriesValue) -> SeriesValue:
    """A value made from two others, with the longer of their counts and the sum of their bounds."""
    iterations = ops.maximum(first.iterations, second.iterations)
    return SeriesValue(value, iterations, first.bound + second.bound, first.capped | second.capped)


def _sign(ops: Arithmetic, value: Number) -> Number:
    """The paper's sgn, which is 1 at 0."""
    return ops.where(value < 0, -1.0, 1.0)
