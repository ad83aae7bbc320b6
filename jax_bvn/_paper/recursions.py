"""The series themselves. One-letter names are those of the paper's Recursions 1 and 2."""

from math import inf
from typing import NamedTuple

from jax_bvn._paper.arithmetic import Arithmetic, Estimate, Number, Partial, Step

# e⁻ᑫ is applied in factors no smaller than e⁻⁶⁴, which is a normal number in float32 too.
_LARGEST_EXPONENT = 64


class Corner(NamedTuple):
    """The arguments of T(h, r), with r = rise/run and k = rh, none of them negative.

    The larger of `rise` and `run` is 1, so r = ∞ needs no infinity and the reflection of eq. 15 is a swap.
    """

    h: Number
    k: Number
    rise: Number
    run: Number

    @property
    def p(self) -> Number:
        """r²/(1 + r²), the square of the correlation in Φ₂(h, 0)."""
        return self.rise**2 / (self.rise**2 + self.run**2)

    @property
    def q(self) -> Number:
        """(1 + r²)h²/2."""
        return (self.h**2 + self.k**2) / 2


def recursion1(ops: Arithmetic, corner: Corner, eps: Number) -> Estimate:
    """T by eq. 40b, which approaches it from below."""
    return ops.iterate(*_modified_euler(ops, corner, external_arctan=False), eps, corner.p)


def recursion2(ops: Arithmetic, corner: Corner, eps: Number) -> Estimate:
    """T by eq. 40a, which approaches it from above."""
    series = ops.iterate(*_modified_euler(ops, corner, external_arctan=True), eps, corner.p)
    return series._replace(value=_arctan_term(ops, corner) - series.value)


def both_recursions(ops: Arithmetic, corner: Corner, eps: Number) -> Estimate:
    """The middle of the interval that the two recursions enclose, with half its width as the bound."""
    step_below, below = _modified_euler(ops, corner, external_arctan=False)
    step_above, above = _modified_euler(ops, corner, external_arctan=True)
    angle = _arctan_term(ops, corner)

    def enclose(below: Partial, above: Partial) -> Partial:
        lower, upper = below.total, angle - above.total
        return Partial(
            (lower + upper) / 2, abs(upper - lower) / 2, (below, above), below.settled & above.settled
        )

    def step(k: Number, last: Partial) -> Partial:
        return enclose(step_below(k, last.carry[0]), step_above(k, last.carry[1]))

    return ops.iterate(step, enclose(below, above), eps, corner.p)


def tetrachoric(ops: Arithmetic, corner: Corner, eps: Number) -> Estimate:
    """T = Φ₂(h, 0) - Φ(h)/2 by eq. 9."""
    h, p = corner.h, corner.p

    # `even` and `odd` are He₂ₖ(h) and He₂ₖ₊₁(h) times the factor (-p/2)ᵏ/k!, without which they overflow.
    def step(k: Number, last: Partial) -> Partial:
        even, odd, total_before = last.carry
        even = p * ((2 * k + 1) * even - h * odd) / (2 * k + 2)
        odd = h * even + p * odd
        total = last.total + even / (2 * k + 3)
        # One term may vanish by chance, as He₂(1) does, so it takes two to settle the sum.
        settled = (total == last.total) & (total == total_before)
        return Partial(total, last.bound, (even, odd, last.total), settled)

    first = ops.sqrt(p) * ops.exp(-(h**2) / 2) / (2 * ops.pi)
    return ops.iterate(step, Partial(first, inf, (first, h * first, 0.0)), eps, p)


def vasicek(ops: Arithmetic, corner: Corner, eps: Number) -> Estimate:
    """T = Φ(-h)/2 - ΣAₖ by the series of Vasicek (1998), in powers of 1 - ρ²."""
    h, q = corner.h, corner.q
    complement = corner._replace(rise=corner.run, run=corner.rise).p

    def step(k: Number, last: Partial) -> Partial:
        a, b = last.carry
        factor = (2 * k + 1) / ((2 * k + 2) * (2 * k + 3))
        b = factor * (2 * k + 1) * complement * b
        a = b - factor * h**2 * a
        total = last.total + a
        return Partial(total, last.bound, (a, b), total == last.total)

    b = ops.sqrt(complement) * ops.exp(-q) / (2 * ops.pi)
    a = b - h * ops.ndtr(-ops.sqrt(2 * q)) / ops.sqrt(2 * ops.pi)
    series = ops.iterate(step, Partial(a, inf, (a, b)), eps, complement)
    return series._replace(value=ops.ndtr(-h) / 2 - series.value)


def unified(
    ops: Arithmetic, corners: tuple[Corner, Corner], signs: tuple[Number, Number], eps: Number
) -> Estimate:
    """The signed sum of two values of T that share q, as the one series in the first line of eq. 37."""
    q = corners[0].q
    ratios = [corner.p for corner in corners]
    alpha = 1 - ops.exp(-q)

    def signed_sum(halves: list[Number]) -> Number:
        return signs[0] * halves[0] + signs[1] * halves[1]

    # Without the reflection, terms near k = q matter even where e⁻ᑫ underflows.
    # So b is kept e^owed times too large, and pays that off as it grows.
    def pay(b: Number, owed: Number) -> tuple[Number, Number]:
        payment = ops.where(b >= 1, ops.minimum(owed, _LARGEST_EXPONENT), 0)
        return b * ops.exp(-payment), owed - payment

    def step(k: Number, last: Partial) -> Partial:
        a, e, b, owed, d, size = last.carry
        a = [(2 * k + 2) * p * half / (2 * k + 3) for p, half in zip(ratios, a, strict=True)]
        e = [(2 * k + 4) * alpha * p * half / (2 * k + 5) for p, half in zip(ratios, e, strict=True)]
        b, owed = pay(q * b / (k + 1), owed)
        d = d + b * ops.exp(-owed)
        # The halves can cancel in one term, so it is the sum of their sizes that has to settle.
        grown = size + sum(a) * (1 - d)
        return Partial(last.total - signed_sum(a) * (1 - d), sum(e), (a, e, b, owed, d, grown), grown <= size)

    a = [_euler_term(ops, corner) for corner in corners]
    e = [_first_bound(ops, corner) * alpha**2 for corner in corners]
    angles = [_arctan_term(ops, corner) for corner in corners]
    carry = (a, e, *pay(1, q), ops.exp(-q), sum(angles))
    first = Partial(signed_sum(angles) - signed_sum(a) * alpha, sum(e), carry)
    return ops.iterate(step, first, eps, ratio=0.5)  # Past k = 2q, P(k + 1, q) halves at each step.


def _modified_euler(ops: Arithmetic, corner: Corner, *, external_arctan: bool) -> tuple[Step, Partial]:
    """The step and the first term of Recursion 1 or, with `external_arctan`, of Recursion 2."""
    p, q = corner.p, corner.q
    a, b, e = _euler_term(ops, corner), ops.exp(-q), _first_bound(ops, corner)
    if external_arctan:
        g = (1 - b) * p
        first = Partial(a * (1 - b), e * (1 - b) ** 2, (a, b, b))
    else:
        g = p
        first = Partial(a * b, e, (a, b, b))

    def step(k: Number, last: Partial) -> Partial:
        a, b, d = last.carry
        a = (2 * k + 2) * p * a / (2 * k + 3)
        b = q * b / (k + 1)
        d = d + b  # Q(k + 2, q), by eq. 28.
        total = last.total + a * (1 - d if external_arctan else d)
        bound = (2 * k + 4) * g * last.bound / (2 * k + 5)  # Eq. 31 and 36.
        return Partial(total, bound, (a, b, d), total <= last.total)

    return step, first


def _euler_term(ops: Arithmetic, corner: Corner) -> Number:
    """r/(2π(1 + r²)), the first term of Euler's series for `_arctan_term`."""
    return corner.rise * corner.run / (2 * ops.pi * (corner.rise**2 + corner.run**2))


def _arctan_term(ops: Arithmetic, corner: Corner) -> Number:
    """arctan(r)/2π, which is T(0, r)."""
    return ops.atan2(corner.rise, corner.run) / (2 * ops.pi)


def _first_bound(ops: Arithmetic, corner: Corner) -> Number:
    """B₀ of eq. 36, or 0 at r = ∞, where every term is 0."""
    return corner.rise * corner.p / (3 * ops.pi * ops.where(corner.run > 0, corner.run, inf))
