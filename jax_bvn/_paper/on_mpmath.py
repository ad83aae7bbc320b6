"""The recursions' arithmetic on mpmath numbers."""

from typing import Any

from jax_bvn._paper.arithmetic import Arithmetic, Estimate, Number, Partial, Step

MAX_TERMS = 100_000


class MpmathArithmetic(Arithmetic):
    """Scalar arithmetic at the precision of an mpmath context, with no guard bits."""

    def __init__(self, context: Any) -> None:
        self.context = context
        self.pi = +context.pi
        self.sqrt, self.exp, self.atan2, self.ndtr = context.sqrt, context.exp, context.atan2, context.ncdf
        self.maximum, self.minimum = max, min
        self.where = lambda condition, if_true, if_false: context.convert(if_true if condition else if_false)

    def iterate(self, step: Step, first: Partial, eps: Number, ratio: Number) -> Estimate:
        """See `Arithmetic.iterate`. A sum that would be too long is refused before it starts."""
        if ratio**MAX_TERMS < self.context.eps:
            partial = first
            for k in range(MAX_TERMS):
                partial = step(self.context.mpf(k), partial)
                if partial.settled or partial.bound < eps:
                    return Estimate(partial.total, k + 1, partial.bound, capped=False)
        raise ValueError(
            f"This series needs more than the limit of {MAX_TERMS:,} terms at these arguments. "
            "Use the default method or an accelerated one, or ask for fewer bits."
        )
