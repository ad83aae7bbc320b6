"""Derivative rules for elementwise functions whose slope in the last argument has no closed form.

That slope comes from forward mode, even under `grad`. So nothing is kept of a loop, and the unused side of a
`where` may hold anything. A jet is the value with its first derivatives in that argument. Each rule calls the
next longer jet once, so that however often a kernel is differentiated, it is compiled once.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jax_bvn._numerics.rules import Partials, custom_jvp, dot
from jax_bvn._numerics.xla_workarounds import materialise


def value_and_derivative(function: Callable[[Array], Any], at: Array) -> tuple[Any, Any]:
    """Differentiate an elementwise function of one argument."""
    return jax.jvp(function, (at,), (jnp.ones_like(at),))


def in_one_pass(function: Callable[..., Array]) -> Callable[..., Array]:
    """Wrap a long chain of arithmetic for forward mode, so that its value and its JVP are one pass each.

    The JVP reads every link of the chain, and XLA would cut the chain into a pass for each link or two.
    """
    wrapped = custom_jvp(function)

    @wrapped.defjvp
    def rule(primals: Partials, tangents: Partials) -> tuple[Array, Array]:
        return wrapped(*primals), materialise(
            jax.jvp(function, lax.optimization_barrier(primals), tangents)[1]
        )

    return wrapped


def _jet(order: int, function: Callable[[Array], Any], at: Array) -> list[Any]:
    if order == 0:
        return [function(at)]
    terms, slopes = value_and_derivative(partial(_jet, order - 1, function), at)
    return [*terms, slopes[-1]]


def with_jets(
    value: Callable[..., Array], slopes: Callable[..., Partials] = lambda *_: ()
) -> Callable[..., Array]:
    """Make `value` differentiable, given `slopes(result, *arguments)` in all arguments but the last.

    Mixed derivatives come from those slopes too, so `value` may have kinks in the other arguments.
    """

    def slopes_of_jet(terms: list[Array], *arguments: Array) -> list[Partials]:
        def near(last: Array) -> Partials:
            result = terms[-1]
            for k in reversed(range(1, len(terms))):
                result = terms[k - 1] + result * (last - arguments[-1]) / k
            return slopes(result, *arguments[:-1], last)

        return _jet(len(terms) - 1, near, arguments[-1])

    @cache
    def jet(order: int) -> Callable[..., list[Array]]:
        @custom_jvp
        @jax.jit
        def function(*arguments: Array) -> list[Array]:
            return list(map(materialise, _jet(order, partial(value, *arguments[:-1]), arguments[-1])))

        @partial(function.defjvp, symbolic_zeros=True)
        def rule(primals: Partials, tangents: Partials) -> tuple[list[Array], list[Array]]:
            *is_fixed, is_last_fixed = (isinstance(change, SymbolicZero) for change in tangents)
            longer = jet(order + (not is_last_fixed))(*primals)
            terms = longer[: order + 1]
            others = (
                [terms[:1] * len(is_fixed)] * len(terms)  # They go unused.
                if all(is_fixed)
                else jax.tree.map(materialise, slopes_of_jet(terms, *primals))
            )
            return terms, [
                dot([*own, last], tangents) for own, last in zip(others, longer[-len(terms) :], strict=True)
            ]

        return function

    return lambda *arguments: jet(0)(*arguments)[0]
