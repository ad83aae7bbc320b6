"""Lets one algorithm run both traced, on JAX arrays, and on the host, on NumPy arrays.

The host is for fits to data frames: nothing there is compiled for a number of rows or of parameters.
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
    return scipy.special.ndtri(p) if namespace(p) is np else normal_score(p)


def while_loop(
    xp: Any, keep_going: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    if xp is jnp:
        return lax.while_loop(keep_going, step, state)
    while keep_going(state):
        state = step(state)
    return state


def scan(
    xp: Any, step: Callable[[State, Any], tuple[State, Any]], state: State, items: Any
) -> tuple[State, Any]:
    if xp is jnp:
        return lax.scan(step, state, items)
    outputs = []
    for item in items:
        state, output = step(state, item)
        outputs.append(output)
    return state, jax.tree.map(lambda *leaves: np.stack(leaves), *outputs)


def only_if(xp: Any, needed: Any, action: Callable[[State], State], state: State) -> State:
    """Apply `action` if `needed`. Unlike `lax.cond`, it is skipped under `vmap` when no element needs it."""
    return while_loop(xp, lambda now: now[0], lambda now: (~now[0], action(now[1])), (needed, state))[1]


def select(xp: Any, condition: Any, chosen: State, otherwise: State) -> State:
    """Choose between two pytrees."""
    if xp is np and np.ndim(condition) == 0:
        return chosen if condition else otherwise
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), chosen, otherwise)
