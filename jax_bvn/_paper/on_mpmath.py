"""The recursions' arithmetic on mpmath numbers."""

from typing import Any

from jax_bvn._paper.arithmetic import Arithmetic, Number, PartialSum, SeriesValue, Step

# The most terms that a series may take on mpmath.
MAX_TERMS = 100_000


class MpmathArithmetic(Arithmetic):
    """Scalar arithmetic at the precision of an mpmath context, with no guard bits."""

    def __init__(self, context: Any) -> None:
        self.context = context
        self.pi = +context.pi
        self.sqrt, self.exp, self.atan2, self.ndtr = context.sqrt, context.exp, context.atan2, context.ncdf
        self.maximum, self.minimum = max, min
        self.where = lambda condition, if_true, if_false: context.convert(if_true if condition else if_false)

    def iterate(self, step: Step, first: PartialSum, eps: Number, ratio: Number) -> SeriesValue:
        """See `Arithmetic.iterate`. A sum that would be too long is refused before it starts."""
        if ratio**MAX_TERMS < self.context.eps:
            partial_sum = first
            for k in range(MAX_TERMS):
                partial_sum = step(self.context.mpf(k), partial_sum)
                if partial_sum.settled or partial_sum.bound < eps:
                    return SeriesValue(partial_sum.total, k + 1, partial_sum.bound, capped=False)
        raise ValueError(
            f"This series needs more than the limit of {MAX_TERMS:,} terms at these arguments. "
            "Use the default method or an accelerated one, or ask for fewer bits."
        )
