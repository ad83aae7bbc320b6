"""The paper's series 40a, for the centre: 2q = h² + k² ≤ CENTRE_SQUARE, where k = rh.

With P(j+1, q) = e^(-q)·q^(j+1)·G_j and c_j = (2j)!!/(2j+1)!!, eq. 40a reads

    T(h, r) = arctan(r)/2π - e^(-q)·hk/4π · Σ c_j·G_j·(k²/2)^j,      G_j = 1/(j+1)! + q·G_(j+1).

Every term is positive and nothing is divided, so h = 0 and k = 0 are ordinary points. The factorial makes
it converge for any r, so the reflection of eq. 15 is not needed.
"""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bvn._numerics.arrays import zeros_like_all
from jax_bvn._numerics.coefficients import CENTRE_SQUARE
from jax_bvn._numerics.elementary import horner, polynomial
from jax_bvn._numerics.xla_workarounds import threads_if_large

# The step cap. What it leaves out of T is below 1e-18 in float64 and 1e-8 in float32. All elements run to
# the cap: stopping early would make shards wait for each other, and values depend on their neighbours.
_TERMS = {"float32": 10, "float64": 18}


def komelj_series(pairs_of: Callable[..., Sequence[tuple[Array, Array]]], *operands: Array) -> Array:
    """Return the sum of e^q·(arctan(k/h)/2π - T(h, k/h)) over the (h, k) in `pairs_of(*operands)`.

    The pairs must share q; two give the single series of eq. 37. Outside the centre the result is finite
    but meaningless.
    """
    zero = zeros_like_all(*operands)
    cap = _TERMS[zero.dtype.name]
    # A trip writes its carry to memory, so each does half the terms and carries only the sum.
    block = cap // 2
    euler = np.array([4**j / ((2 * j + 1) * math.comb(2 * j, j)) for j in range(cap)], zero.dtype)
    inverse_factorials = np.array([1 / math.factorial(j + 1) for j in range(cap + block)], zero.dtype)

    def add_block(state: tuple[Array, Array]) -> tuple[Array, Array]:
        first, total = state
        # Recomputing h and k is cheaper than storing them. The barrier keeps XLA from hoisting them.
        total, arguments = lax.optimization_barrier((total, operands))
        pairs = pairs_of(*arguments)
        h, k = pairs[0]
        q = 0.5 * jnp.minimum(h * h + k * k, CENTRE_SQUARE)

        c = jnp.unstack(lax.dynamic_slice_in_dim(euler, threads_if_large(first, total), block))
        f = jnp.unstack(lax.dynamic_slice_in_dim(inverse_factorials, first, cap))
        g = polynomial(f[block:], q)
        weights: list[Array] = []
        for j in reversed(range(block)):
            g = horner((f[j], g), q)
            weights.insert(0, lax.mul(c[j], g))

        for h, k in pairs:
            half_square = 0.5 * jnp.minimum(k * k, CENTRE_SQUARE)
            total += h * k * jnp.where(first == 0, 1, half_square**block) * horner(weights, half_square)
        return first - block, total

    # The small terms go first.
    _, total = lax.while_loop(lambda state: state[0] >= 0, add_block, (jnp.int32(block), zero))
    return total / (4 * math.pi)
