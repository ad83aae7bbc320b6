"""Control flow that lets one algorithm run both traced, on JAX arrays, and on the host, on NumPy arrays.

`xp` is `jax.numpy` or `numpy`, as `namespace` returns it. With the first, each function is its `lax`
counterpart. With the second, it is a Python loop or branch. Fits to data frames run on the host, so that
nothing is compiled for a particular number of rows or of parameters.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax

from jax_bvn._numerics.eager import namespace
from jax_bvn._univariate.quantile import normal_score

State = TypeVar("State")


def ndtri(p: Any) -> Any:
    """Return the standard normal quantile of a NumPy or JAX array."""
    return scipy.special.ndtri(p) if namespace(p) is np else normal_score(p)


def while_loop(
    xp: Any, keep_going: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    """Run `lax.while_loop`, or the same loop in Python."""
    if xp is jnp:
        return lax.while_loop(keep_going, step, state)
    while keep_going(state):
        state = step(state)
    return state


def scan(
    xp: Any, step: Callable[[State, Any], tuple[State, Any]], state: State, items: Any
) -> tuple[State, Any]:
    """Run `lax.scan`, or the same loop in Python."""
    if xp is jnp:
        return lax.scan(step, state, items)
    outputs = []
    for item in items:
        state, output = step(state, item)
        outputs.append(output)
    return state, jax.tree.map(lambda *leaves: np.stack(leaves), *outputs)


def only_if(xp: Any, needed: Any, action: Callable[[State], State], state: State) -> State:
    """Return `action(state)` if `needed`, and otherwise `state`.

    JAX workaround: under `vmap`, `lax.cond` with a batched predicate always runs both branches. A while loop
    of at most one trip is skipped when no element of the batch needs it.
    """
    return while_loop(
        xp, lambda carry: carry[0], lambda carry: (~carry[0], action(carry[1])), (needed, state)
    )[1]


def select(xp: Any, condition: Any, chosen: State, otherwise: State) -> State:
    """Return the pytree `chosen` where `condition` holds, and `otherwise` elsewhere."""
    if xp is np and np.ndim(condition) == 0:
        return chosen if condition else otherwise
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), chosen, otherwise)
