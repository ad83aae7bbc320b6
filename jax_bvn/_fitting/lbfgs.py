"""Steps for `ascend` from optax's L-BFGS."""

from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bvn._fitting.backend import select
from jax_bvn._fitting.host import jit_or_host
from jax_bvn._numerics.eager import namespace


@cache
def _lbfgs() -> Any:
    import optax  # Most fits never need it, and would wait a tenth of a second for it.

    return optax.scale_by_lbfgs()


def empty_memory(params: Any) -> Any:
    """Return a memory of no steps. On the host it is all NumPy, and compiles nothing."""
    xp = namespace(params)
    shapes = jax.eval_shape(_lbfgs().init, jax.ShapeDtypeStruct(params.shape, np.float32))
    zero = xp.zeros_like(params.sum())  # Under `shard_map`, it varies as the parameters do.
    return jax.tree.map(
        lambda leaf: xp.broadcast_to(zero.astype("int32") if leaf.dtype.kind == "i" else zero, leaf.shape),
        shapes,
    )


@jit_or_host
def lbfgs_step(params: Array, gradient: Array, memory: Any) -> tuple[Array, Any]:
    """Return a step uphill, and the next memory."""
    with jax.default_matmul_precision("highest"):
        descent, memory = _lbfgs().update(-gradient, memory, params)
    # Pairs from a region that is not concave can turn the step downhill. Then start afresh.
    uphill = jnp.sum(gradient * descent) < 0
    return select(jnp, uphill, (-descent, memory), (gradient, jax.tree.map(jnp.zeros_like, memory)))
