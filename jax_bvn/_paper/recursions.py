"""The paper's series for Owen's T, each as a first term and a step that adds the next.

With p = r²/(1 + r²) and q = (1 + r²)h²/2, Euler's series for the arctangent is

    arctan(r)/2π = Σ aₖ,      a₀ = r/(2π(1 + r²)),      aₖ₊₁ = aₖ·p·(2k + 2)/(2k + 3).

Komelj (2023) weights its terms by the regularised incomplete gamma functions Q and P = 1 - Q:

    T(h, r) = Σ aₖ·Q(k + 1, q)                      Recursion 1, eq. 40b
    T(h, r) = arctan(r)/2π - Σ aₖ·P(k + 1, q)       Recursion 2, eq. 40a

The weights need no special function, since dₖ = Q(k + 1, q) is the sum of the Poisson probabilities
bⱼ = e⁻ᑫ·qʲ/j! over j ≤ k (eq. 28). The one-letter names in the code are those of the paper's two recursions.

The tetrachoric series and Vasicek's are the older methods with which the paper compares them.
"""

from math import inf
from typing import NamedTuple

from jax_bvn._paper.arithmetic import Arithmetic, Number, PartialSum, SeriesValue, Step

# `unified` applies e⁻ᑫ in factors no smaller than e⁻⁶⁴, which does not underflow in float32 either.
_LARGEST_EXPONENT = 64


class TArguments(NamedTuple):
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


def recursion1(ops: Arithmetic, point: TArguments, eps: Number) -> SeriesValue:
    """T by eq. 40b. All terms are positive, so the partial sums approach T from below."""
    return ops.iterate(*_modified_euler(ops, point, external_arctan=False), eps, point.p)


def recursion2(ops: Arithmetic, point: TArguments, eps: Number) -> SeriesValue:
    """T by eq. 40a. Positive terms are subtracted, so the partial sums approach T from above."""
    series = ops.iterate(*_modified_euler(ops, point, external_arctan=True), eps, point.p)
    return series._replace(value=_arctan_term(ops, point) - series.value)


def _modified_euler(ops: Arithmetic, point: TArguments, *, external_arctan: bool) -> tuple[Step, PartialSum]:
    """The step and the first term of Recursion 1 or, with `external_arctan`, of the sum in Recursion 2.

    The flag is the paper's "atanExt". The carry is (aₖ, bₖ, dₖ). The truncation bound starts from e, and
    shrinks by a little more than the factor g at each step.
    """
    p, q = point.p, point.q
    a, b, e = _euler_term(ops, point), ops.exp(-q), _first_bound(ops, point)
    if external_arctan:
        g = (1 - b) * p
        first = PartialSum(a * (1 - b), e * (1 - b) ** 2, (a, b, b))
    else:
        g = p
        first = PartialSum(a * b, e, (a, b, b))

    def step(k: Number, last: PartialSum) -> PartialSum:
        a, b, d = last.carry
        a = (2 * k + 2) * p * a / (2 * k + 3)
        b = q * b / (k + 1)
        d = d + b  # Q(k + 2, q), by eq. 28.
        total = last.total + a * (1 - d if external_arctan else d)
        bound = (2 * k + 4) * g * last.bound / (2 * k + 5)  # Eq. 31 and 36.
        return PartialSum(total, bound, (a, b, d), settled=total <= last.total)

    return step, first


def both_recursions(ops: Arithmetic, point: TArguments, eps: Number) -> SeriesValue:
    """The middle of the interval that the two recursions enclose, with half its width as the bound."""
    step_below, below = _modified_euler(ops, point, external_arctan=False)
    step_above, above = _modified_euler(ops, point, external_arctan=True)
    angle = _arctan_term(ops, point)

    def enclose(below: PartialSum, above: PartialSum) -> PartialSum:
        lower, upper = below.total, angle - above.total
        middle, radius = (lower + upper) / 2, abs(upper - lower) / 2
        return PartialSum(middle, radius, (below, above), below.settled & above.settled)

    def step(k: Number, last: PartialSum) -> PartialSum:
        below, above = last.carry
        return enclose(step_below(k, below), step_above(k, above))

    return ops.iterate(step, enclose(below, above), eps, point.p)


def tetrachoric(ops: Arithmetic, point: TArguments, eps: Number) -> SeriesValue:
    """T = Φ₂(h, 0; √p) - Φ(h)/2, by the tetrachoric series of eq. 9 in the Hermite polynomials He."""
    h, p = point.h, point.p

    # `even` and `odd` are He₂ₖ(h) and He₂ₖ₊₁(h) times the first term and (-p/2)ᵏ/k!. Without that last factor
    # they would overflow.
    def step(k: Number, last: PartialSum) -> PartialSum:
        even, odd, total_before = last.carry
        even = p * ((2 * k + 1) * even - h * odd) / (2 * k + 2)
        odd = h * even + p * odd
        total = last.total + even / (2 * k + 3)
        # One term may vanish by chance, as He₂(1) does, so it takes two to settle the sum.
        settled = (total == last.total) & (total == total_before)
        return PartialSum(total, last.bound, (even, odd, last.total), settled)

    first = ops.sqrt(p) * ops.exp(-(h**2) / 2) / (2 * ops.pi)
    return ops.iterate(step, PartialSum(first, inf, (first, h * first, 0.0)), eps, p)


def vasicek(ops: Arithmetic, point: TArguments, eps: Number) -> SeriesValue:
    """T = Φ(-h)/2 - ΣAₖ by the series of Vasicek (1998), in powers of 1 - ρ²."""
    h, q = point.h, point.q
    complement = point._replace(rise=point.run, run=point.rise).p  # 1 - p, without cancellation.

    def step(k: Number, last: PartialSum) -> PartialSum:
        a, b = last.carry  # The term Aₖ, and the auxiliary sequence of its recursion.
        factor = (2 * k + 1) / ((2 * k + 2) * (2 * k + 3))
        b = factor * (2 * k + 1) * complement * b
        a = b - factor * h**2 * a
        total = last.total + a
        return PartialSum(total, last.bound, (a, b), total == last.total)

    b = ops.sqrt(complement) * ops.exp(-q) / (2 * ops.pi)
    a = b - h * ops.ndtr(-ops.sqrt(2 * q)) / ops.sqrt(2 * ops.pi)
    series = ops.iterate(step, PartialSum(a, inf, (a, b)), eps, complement)
    return series._replace(value=ops.ndtr(-h) / 2 - series.value)


def unified(
    ops: Arithmetic, points: tuple[TArguments, TArguments], signs: tuple[Number, Number], eps: Number
) -> SeriesValue:
    """The signed sum of two values of T that share q, as the one series in the first line of eq. 37.

    It is Recursion 2 for both at once. They share the weights d, while the Euler terms `a` and the truncation
    bounds `e` are lists with an entry for each.
    """
    q = points[0].q
    ratios = [point.p for point in points]
    alpha = 1 - ops.exp(-q)  # P(1, q)

    def signed_sum(pair: list[Number]) -> Number:
        return signs[0] * pair[0] + signs[1] * pair[1]

    # Without the reflection, terms near k = q matter even where e⁻ᑫ underflows. So the Poisson probability is
    # held as b·e^(-log_scale), from b = 1 and log_scale = q, and the scale moves into b as that grows.
    def renormalise(b: Number, log_scale: Number) -> tuple[Number, Number]:
        shift = ops.where(b >= 1, ops.minimum(log_scale, _LARGEST_EXPONENT), 0)
        return b * ops.exp(-shift), log_scale - shift

    def step(k: Number, last: PartialSum) -> PartialSum:
        a, e, b, log_scale, d, unsigned_before = last.carry
        a = [(2 * k + 2) * p * term / (2 * k + 3) for p, term in zip(ratios, a, strict=True)]
        e = [(2 * k + 4) * alpha * p * bound / (2 * k + 5) for p, bound in zip(ratios, e, strict=True)]
        b, log_scale = renormalise(q * b / (k + 1), log_scale)
        d = d + b * ops.exp(-log_scale)
        # The two parts of a term can cancel by chance, so it is the sum without signs that has to settle.
        unsigned = unsigned_before + sum(a) * (1 - d)
        total = last.total - signed_sum(a) * (1 - d)
        return PartialSum(total, sum(e), (a, e, b, log_scale, d, unsigned), unsigned <= unsigned_before)

    a = [_euler_term(ops, point) for point in points]
    e = [_first_bound(ops, point) * alpha**2 for point in points]
    angles = [_arctan_term(ops, point) for point in points]
    carry = (a, e, *renormalise(1, q), ops.exp(-q), sum(angles))
    first = PartialSum(signed_sum(angles) - signed_sum(a) * alpha, sum(e), carry)
    return ops.iterate(step, first, eps, ratio=0.5)  # Past k = 2q, P(k + 1, q) halves at each step.


def _euler_term(ops: Arithmetic, point: TArguments) -> Number:
    """r/(2π(1 + r²)), the first term of Euler's series for `_arctan_term`."""
    return point.rise * point.run / (2 * ops.pi * (point.rise**2 + point.run**2))


def _arctan_term(ops: Arithmetic, point: TArguments) -> Number:
    """arctan(r)/2π, which is T(0, r)."""
    return ops.atan2(point.rise, point.run) / (2 * ops.pi)


def _first_bound(ops: Arithmetic, point: TArguments) -> Number:
    """B₀ of eq. 36, or 0 at r = ∞, where every term is 0."""
    return point.rise * point.p / (3 * ops.pi * ops.where(point.run > 0, point.run, inf))
