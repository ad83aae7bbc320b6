"""The recursions' arithmetic on JAX arrays."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._paper.arithmetic import Arithmetic, Estimate, Partial, Step
from jax_bvn._univariate.normal import ndtr


class JaxArithmetic(Arithmetic):
    """Elementwise arithmetic whose sums run in a `while_loop` of at most `max_steps` trips."""

    def __init__(self, max_steps: int) -> None:
        self.max_steps = max_steps
        self.pi = math.pi
        self.sqrt, self.exp, self.atan2, self.ndtr = jnp.sqrt, jnp.exp, jnp.arctan2, ndtr
        self.maximum, self.minimum, self.where = jnp.maximum, jnp.minimum, jnp.where

    def iterate(self, step: Step, first: Partial, eps: Array, ratio: Array) -> Estimate:
        """See `Arithmetic.iterate`. A finished element is frozen, so its neighbours cannot change it."""

        def is_running(state: tuple[Partial, Array, Array]) -> Array:
            _, iterations, running = state
            return jnp.any(running & (iterations < self.max_steps))

        def advance(state: tuple[Partial, Array, Array]) -> tuple[Partial, Array, Array]:
            last, iterations, running = state
            stepped = step(iterations.astype(last.total.dtype), last)
            partial = jax.tree.map(lambda new, old: jnp.where(running, new, old), stepped, last)
            finished = partial.settled | (partial.bound < eps)
            return partial, iterations + running.astype(iterations.dtype), ~finished

        # A loop carry keeps one shape and one sharding, so every leaf starts with those of the total.
        def spread(leaf: Any) -> Array:
            if isinstance(leaf, bool):
                return jnp.full_like(first.total, leaf, bool)
            return jnp.zeros_like(first.total) + leaf

        start = jax.tree.map(spread, first), jnp.zeros_like(first.total, jnp.int32), spread(True)
        last, iterations, running = lax.while_loop(is_running, advance, start)
        return Estimate(last.total, iterations, last.bound, running)
