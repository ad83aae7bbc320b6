"""Derivative rules for elementwise functions whose derivative in the last argument has no closed form.

An example is Student's t in its degrees of freedom. That derivative comes from forward mode through the
kernel, even under `grad`. So no loop stores its intermediates, and the unused side of a `where` may hold
anything.

The *jet* of order n is the list [f, f', ..., f⁽ⁿ⁾] of derivatives in the last argument. The JVP rule of each
jet calls the jet of the next order once, so however often a kernel is differentiated, it is compiled once.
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

    XLA workaround (jaxlib 0.10 to 0.12): the JVP reads every intermediate of the chain, so XLA would store
    them, and cut the chain into a pass for each one or two.
    """
    wrapped = custom_jvp(function)

    @wrapped.defjvp
    def jvp(primals: Partials, tangents: Partials) -> tuple[Array, Array]:
        return wrapped(*primals), materialise(
            jax.jvp(function, lax.optimization_barrier(primals), tangents)[1]
        )

    return wrapped


def _jet(order: int, function: Callable[[Array], Any], at: Array) -> list[Any]:
    if order == 0:
        return [function(at)]
    terms, derivatives = value_and_derivative(partial(_jet, order - 1, function), at)
    return [*terms, derivatives[-1]]


def with_jets(
    value: Callable[..., Array], other_partials: Callable[..., Partials] = lambda *_: ()
) -> Callable[..., Array]:
    """Make `value` differentiable, given `other_partials(result, *arguments)` in all arguments but the last.

    Mixed derivatives come from those closed forms too, so `value` may have kinks in the other arguments.
    """

    def partials_of_jet(terms: list[Array], *arguments: Array) -> list[Partials]:
        """Return the derivatives of each term of a jet in the other arguments."""

        def partials_at(last: Array) -> Partials:
            # The jet's Taylor polynomial stands in for the kernel, which would be costly to run again.
            result = terms[-1]
            for k in reversed(range(1, len(terms))):
                result = terms[k - 1] + result * (last - arguments[-1]) / k
            return other_partials(result, *arguments[:-1], last)

        return _jet(len(terms) - 1, partials_at, arguments[-1])

    @cache
    def jet(order: int) -> Callable[..., list[Array]]:
        @custom_jvp
        @jax.jit
        def function(*arguments: Array) -> list[Array]:
            return list(map(materialise, _jet(order, partial(value, *arguments[:-1]), arguments[-1])))

        @partial(function.defjvp, symbolic_zeros=True)
        def jvp(primals: Partials, tangents: Partials) -> tuple[list[Array], list[Array]]:
            *is_fixed, is_last_fixed = (isinstance(tangent, SymbolicZero) for tangent in tangents)
            longer = jet(order + (not is_last_fixed))(*primals)
            # `dot` ignores the derivative in a fixed argument, so there any array can fill its place.
            terms, in_last = longer[: order + 1], longer[-(order + 1) :]
            in_others = (
                [terms[:1] * len(is_fixed)] * len(terms)
                if all(is_fixed)
                else jax.tree.map(materialise, partials_of_jet(terms, *primals))
            )
            pairs = zip(in_others, in_last, strict=True)
            return terms, [dot([*others, last], tangents) for others, last in pairs]

        return function

    return lambda *arguments: jet(0)(*arguments)[0]
