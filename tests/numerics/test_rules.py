"""The helpers for derivative rules hold around `vmap` and inside `scan`, whichever arguments are batched.

A `jit` between the derivative and `vmap` has JAX batch a function first, and its rule only later.
"""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.custom_derivatives import SymbolicZero

from jax_bvn._numerics.rules import custom_jvp, dot, first_order_only, undefined_one

MODES = jax.jacfwd, jax.jacrev
ROWS = np.array([0.5, 1, 1.5], "float32")


@custom_jvp
def square_of_first(x, other):
    """Return x². The value does not depend on `other`, so `vmap` alone would not batch it with that."""
    return jax.lax.stop_gradient(x) ** 2


@square_of_first.defjvp
def _(primals, tangents):
    return square_of_first(*primals), 2 * primals[0] * tangents[0] + 0 * primals[1] * tangents[1]


@pytest.mark.parametrize("mode", MODES)
def test_a_result_that_ignores_the_batch_is_not_counted_once_for_each_row(mode):
    @jax.jit
    def total(x):
        return jax.vmap(lambda row: square_of_first(x * jnp.ones(3), row).sum())(x * ROWS).sum()

    np.testing.assert_allclose(jax.jit(mode(total))(2.0), 9 * 2 * 2)


@pytest.mark.parametrize("mode", MODES)
def test_a_batch_axis_that_is_not_the_first_stays_in_its_place(mode):
    matrix, weights = np.arange(18, dtype="float32").reshape(2, 3, 3)

    @jax.jit
    def total(matrix):
        return (weights * jax.vmap(square_of_first, (1, 0))(matrix, matrix)).sum()

    np.testing.assert_allclose(jax.jit(mode(total))(matrix), 2 * matrix * weights.T)


@pytest.mark.parametrize(("outer", "inner"), list(product(MODES, MODES)))
def test_a_rule_survives_a_scan_at_second_order(outer, inner):
    exp = custom_jvp(lambda x: jnp.exp(jax.lax.stop_gradient(x)))
    exp.defjvps(lambda tangent, _, x: tangent * exp(x))
    hessian = outer(lambda t: jax.lax.map(inner(lambda x: exp(x) ** 2), t * ROWS).sum())
    np.testing.assert_allclose(jax.jit(hessian)(1.0), 4 * ROWS @ np.exp(2 * ROWS), rtol=1e-6)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("shape", [(), (3,)])
@pytest.mark.parametrize("axes", [(0, None), (None, 0), (0, 0)])
def test_undefined_one_is_a_plain_one_where_it_is_not_asked_for(axes, shape, mode):
    def scaled(flag, x):
        return (undefined_one(jnp.full(shape, flag), x * jnp.ones(3)) * jnp.full(3, x)).sum()

    @jax.jit
    def total(x, flag):
        arguments = (
            value if axis is None else jnp.full(3, value) for value, axis in zip((flag, x), axes, strict=True)
        )
        return jax.vmap(scaled, axes)(*arguments).sum()

    both = jax.jit(lambda flag: (total(2.0, flag), mode(total)(2.0, flag)))
    np.testing.assert_array_equal([both(False), both(True)], [[18, 9], [18, np.nan]])


@pytest.mark.parametrize(("outer", "inner"), list(product(MODES, MODES)))
def test_first_order_only_spoils_just_its_own_rows(outer, inner):
    def cubes(x):
        return jax.vmap(inner(lambda z: first_order_only(z > 1, z**3, z)))(x)

    np.testing.assert_allclose(jax.jit(cubes)(ROWS), 3 * ROWS**2)
    np.testing.assert_array_equal(np.diagonal(jax.jit(outer(cubes))(ROWS)), [3, 6, np.nan])


def test_dot_leaves_out_the_derivative_of_a_symbolic_zero():
    derivatives, zero = (jnp.float32(np.inf), jnp.float32(2)), SymbolicZero(jax.typeof(jnp.float32(0)))
    assert dot(derivatives, (zero, 3)) == 6
    assert dot(derivatives, (zero, zero)) == 0
