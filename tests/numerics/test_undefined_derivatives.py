"""A derivative that does not exist is NaN in every mode, and leaves the others alone."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jax_bvn._numerics.rules import first_order_only, undefined_derivatives

MODES = jax.jacfwd, jax.jacrev


@pytest.mark.parametrize("elementwise", [False, True])
@pytest.mark.parametrize(("outer", "inner"), list(product(MODES, MODES)))
def test_second_derivatives_are_nan_only_where_asked_whatever_the_arguments_hold(outer, inner, elementwise):
    def cube(x, other, where):
        value = jnp.where(where, jax.lax.stop_gradient(x), x) ** 3
        return undefined_derivatives(where, value, x + other, elementwise=elementwise)

    hessians = jax.jit(jax.vmap(outer(inner(cube)), (None, 0, None)))
    others = np.array([1, np.inf, np.nan], "float32")
    assert np.isnan(hessians(2.0, others, True)).all()
    np.testing.assert_array_equal(hessians(2.0, others, False), 12)


@pytest.mark.parametrize(("outer", "inner"), list(product(MODES, MODES)))
def test_an_order_too_many_is_nan_even_where_the_changes_cancel(outer, inner):
    def square(t, where):
        return first_order_only(where, t * t, jnp.stack([-t, t]))

    both = jax.jit(lambda where: (inner(square)(3.0, where), outer(inner(square))(3.0, where)))
    np.testing.assert_array_equal([both(True), both(False)], [[6, np.nan], [6, 2]])
