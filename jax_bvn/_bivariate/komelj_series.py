"""Komelj's recursion for Owen's T (eq. 40a), in a `lax.while_loop`.

With k = ah, q = (h² + k²)/2 and c_j = (2j)!!/(2j + 1)!!, the series is

    T(h, a) = arctan(a)/2π - e^(-q)·hk/4π · Σ c_j·G_j·(k²/2)^j,      G_j = 1/(j + 1)! + q·G_(j+1).

The paper writes it with the incomplete gamma function, P(j + 1, q) = e^(-q)·q^(j+1)·G_j. In this form every
term is positive and nothing is divided, so h = 0 and k = 0 are ordinary points. The factorial makes it
converge for any a, so the reflection of eq. 15 is not needed. In plain Python, from the last term down:

>>> def plain_owens_t(h, a, terms=18):
...     k = a * h
...     q = (h * h + k * k) / 2
...     g = total = 0.0
...     for j in reversed(range(terms)):
...         g = 1 / math.factorial(j + 1) + q * g
...         total = g + (2 * j + 2) / (2 * j + 3) * (k * k / 2) * total
...     return math.atan(a) / (2 * math.pi) - math.exp(-q) * h * k / (4 * math.pi) * total
>>> from scipy.special import owens_t
>>> math.isclose(plain_owens_t(0.8, 1.2), owens_t(0.8, 1.2), rel_tol=1e-15)
True

`komelj_series` is that loop, with three changes.

- It is blocked. On a CPU, each trip of a `while_loop` writes its carry to memory, which costs more than a
  term does. So there are just two trips, each with half of the terms unrolled. A trip starts its G_j afresh
  from their own series, which leaves the sum as the only array in the carry.
- It sums both values of T in eq. 13 at once. They have the same q, and so the same G_j (eq. 37).
- It serves only the centre, q ≤ 1, where a fixed number of terms gives full precision. Stopping by the data
  would make shards wait for each other, and a value depend on its neighbours in the batch.

The paper's own algorithm, which covers the whole domain and runs until its error bound is met, is in
`_paper/recursions.py`. Users reach it as `jax_bvn.series`.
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

# In the centre, the terms left out add less to T than 1e-18 in float64 and 1e-8 in float32.
_TERMS = {"float32": 10, "float64": 18}

OwenPairs = Sequence[tuple[Array, Array]]  # The arguments (h, k) of one or two values of T, with one q.


def komelj_series(pairs_of: Callable[..., OwenPairs], *operands: Array) -> Array:
    """Return the sum of e^q·(arctan(k/h)/2π - T(h, k/h)) over the (h, k) in `pairs_of(*operands)`.

    The pairs come as a function since each trip recomputes them, which is cheaper than storing them. Outside
    the centre the result is finite but meaningless.
    """
    zero = zeros_like_all(*operands)
    terms = _TERMS[zero.dtype.name]
    block = terms // 2
    all_c = np.array([4**j / ((2 * j + 1) * math.comb(2 * j, j)) for j in range(terms)], zero.dtype)
    all_inverse_factorials = np.array([1 / math.factorial(j + 1) for j in range(terms + block)], zero.dtype)

    def add_block(state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Add the terms j = first, ..., first + block - 1 to the total."""
        first, total = state
        # XLA workaround (jaxlib 0.10 to 0.12): the barrier keeps it from hoisting h and k and storing them.
        total, arguments = lax.optimization_barrier((total, operands))
        pairs = pairs_of(*arguments)
        h, k = pairs[0]
        q = 0.5 * jnp.minimum(h * h + k * k, CENTRE_SQUARE)

        # Both lists hold scalars, and are indexed from `first`.
        c = jnp.unstack(lax.dynamic_slice_in_dim(all_c, threads_if_large(first, total), block))
        inverse_factorials = jnp.unstack(lax.dynamic_slice_in_dim(all_inverse_factorials, first, terms))

        g = polynomial(inverse_factorials[block:], q)  # G_j just past the block.
        coefficients: list[Array] = []  # c_j·G_j
        for j in reversed(range(block)):
            g = horner((inverse_factorials[j], g), q)  # The recursion: G_j = 1/(j + 1)! + q·G_(j+1).
            coefficients.insert(0, lax.mul(c[j], g))

        for h, k in pairs:
            z = 0.5 * jnp.minimum(k * k, CENTRE_SQUARE)
            total += h * k * jnp.where(first == 0, 1, z**block) * horner(coefficients, z)
        return first - block, total

    # The block of small terms goes first, which rounds better.
    _, total = lax.while_loop(lambda state: state[0] >= 0, add_block, (jnp.int32(block), zero))
    return total / (4 * math.pi)
