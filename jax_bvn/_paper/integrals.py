"""T and Φ₂ from the series: signs, the reflection of eq. 15, and eq. 3, 13, 37 and 41.

Arguments are finite. Both sides of a `where` are evaluated, so the unused side gets harmless values.
"""

from collections.abc import Callable, Collection
from typing import Literal, NamedTuple, get_args

from jax_bvn._paper import recursions
from jax_bvn._paper.arithmetic import Arithmetic, Estimate, Number
from jax_bvn._paper.recursions import Corner


class Method(NamedTuple):
    """A series for T, and where eq. 15 is applied before it."""

    series: Callable[[Arithmetic, Corner, Number], Estimate]
    reflects: Callable[[Corner], Number]


# The original series reflect only at the one r where they fail and T has a closed form.
_METHODS = {
    "recursion1": Method(recursions.recursion1, lambda corner: corner.rise > corner.run),
    "recursion2": Method(recursions.recursion2, lambda corner: corner.rise > corner.run),
    "tetrachoric": Method(recursions.tetrachoric, lambda corner: corner.run == 0),
    "tetrachoric_accelerated": Method(recursions.tetrachoric, lambda corner: corner.rise > corner.run),
    "vasicek": Method(recursions.vasicek, lambda corner: corner.rise == 0),
    "vasicek_accelerated": Method(recursions.vasicek, lambda corner: corner.rise < corner.run),
    "bracket": Method(recursions.both_recursions, lambda corner: corner.rise > corner.run),
}

# What a caller may name. The bracket has functions of its own.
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


def owens_t(ops: Arithmetic, method: str, h: Number, k: Number, a: Number, eps: Number) -> Estimate:
    """T(h, a), given k = ah too. Only `a` may be infinite."""
    corner = Corner(abs(h), abs(k), ops.minimum(abs(a), 1), 1 / ops.maximum(abs(a), 1))
    estimate = _owens_t_at(ops, method, corner, eps)
    return estimate._replace(value=_sign(ops, a) * estimate.value)


def cdf(ops: Arithmetic, method: str, x: Number, y: Number, rho: Number, eps: Number) -> Estimate:
    """Φ₂(x, y; ρ), by eq. 3 where |ρ| = 1, by eq. 41 where φ₂ > 1, and by eq. 13 elsewhere."""
    sign, degenerate = _sign(ops, rho), abs(rho) == 1
    limit = ops.where(rho > 0, ops.ndtr(ops.minimum(x, y)), ops.maximum(ops.ndtr(x) - ops.ndtr(-y), 0))
    x, y, rho = (ops.where(degenerate, 0, value) for value in (x, y, rho))

    s = ops.sqrt((1 - rho) * (1 + rho))
    split = ops.exp(-_corner(ops, x, y, rho)[0].q) > 2 * ops.pi * s
    z = (x - sign * y) / ops.sqrt(2 * (1 - abs(rho)))
    split_rho = -ops.sqrt((1 - abs(rho)) / 2)
    eps = ops.where(split, eps / 2, eps)

    def split_or(halves: tuple[Number, ...], whole: tuple[Number, ...]) -> Estimate:
        x, y, rho = (ops.where(split, *pair) for pair in zip(halves, whole, strict=True))
        return _from_two_corners(ops, method, x, y, rho, eps)

    first = split_or((z, sign * y, split_rho), (x, y, rho))
    second = split_or((-z, x, split_rho), (0 * x, 0 * x, 0 * x))  # The origin takes no work.
    joined = (1 - sign) / 2 * ops.ndtr(x) + sign * (first.value + second.value)
    return _combine(ops, ops.where(degenerate, limit, ops.where(split, joined, first.value)), first, second)


def _from_two_corners(
    ops: Arithmetic, method: str, x: Number, y: Number, rho: Number, eps: Number
) -> Estimate:
    """Eq. 13, with its two values of T summed apart or, by eq. 37, together."""
    corners, signs = zip(_corner(ops, x, y, rho), _corner(ops, y, x, rho), strict=True)
    if method == "unified":
        both = recursions.unified(ops, corners, signs, eps)
    else:
        t_x, t_y = (_owens_t_at(ops, method, corner, eps / 2) for corner in corners)
        both = _combine(ops, signs[0] * t_x.value + signs[1] * t_y.value, t_x, t_y)
    beta = (1 - _sign(ops, x) * _sign(ops, y)) / 4
    value = (ops.ndtr(x) + ops.ndtr(y)) / 2 - beta - both.value
    at_origin = ops.atan2(ops.sqrt((1 - rho) * (1 + rho)), -rho) / (2 * ops.pi)  # ¼ + arcsin(ρ)/2π
    return both._replace(value=ops.where((x == 0) & (y == 0), at_origin, value))


def _corner(ops: Arithmetic, x: Number, y: Number, rho: Number) -> tuple[Corner, Number]:
    """The corner of T(x, rₓ) and the sign of rₓ, by eq. 14. At the origin rₓ is taken as 0."""
    s = ops.sqrt((1 - rho) * (1 + rho))
    rise = y - rho * x
    run = ops.where((x == 0) & (y == 0), s, abs(x) * s)
    larger = ops.maximum(abs(rise), run)
    corner = Corner(abs(x), abs(rise) / s, abs(rise) / larger, run / larger)
    return corner, _sign(ops, rise) * _sign(ops, x)


def _owens_t_at(ops: Arithmetic, method: str, corner: Corner, eps: Number) -> Estimate:
    """T at a corner, through eq. 15 where the method calls for it."""
    series, reflects = _METHODS[method]
    reflect = reflects(corner)
    mirror = Corner(corner.k, corner.h, corner.run, corner.rise)
    estimate = series(
        ops, Corner(*(ops.where(reflect, *pair) for pair in zip(mirror, corner, strict=True))), eps
    )
    # U of Theorem 4 is the same in Φ(-h) and Φ(-k), which carry less rounding error.
    tail_h, tail_k = ops.ndtr(-corner.h), ops.ndtr(-corner.k)
    u = (tail_h + tail_k) / 2 - tail_h * tail_k
    return estimate._replace(value=ops.where(reflect, u - estimate.value, estimate.value))


def _combine(ops: Arithmetic, value: Number, first: Estimate, second: Estimate) -> Estimate:
    iterations = ops.maximum(first.iterations, second.iterations)
    return Estimate(value, iterations, first.bound + second.bound, first.capped | second.capped)


def _sign(ops: Arithmetic, value: Number) -> Number:
    """The paper's sgn, which is 1 at 0."""
    return ops.where(value < 0, -1.0, 1.0)
