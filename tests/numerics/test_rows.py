import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from jax_bvn._numerics.rows import RowFunction, on_rows

ROWS = np.random.default_rng(0).normal(size=(6, 10, 2)).astype("float32")


def formula(rows, shared):
    return shared * jnp.sin(rows[..., :1] * rows[..., 1:])


def sparse(rows, wanted, shared=2.0, call=formula):
    return jnp.where(wanted, on_rows(RowFunction(call, 1, 8), wanted, rows, shared)[..., 0], 0)


def dense(rows, wanted, shared=2.0):
    return jnp.where(wanted, formula(rows, shared)[..., 0], 0)


def derivatives(function):
    def total(rows, wanted):
        return function(rows, wanted).sum()

    def curvature(rows, wanted):
        return jax.grad(lambda rows: (jax.grad(total)(rows, wanted) ** 2).sum())(rows)

    return jax.jit(
        lambda *arguments: (function(*arguments), jax.grad(total)(*arguments), curvature(*arguments))
    )


FOUND, EXPECTED = derivatives(sparse), derivatives(dense)


@given(arrays(bool, ROWS.shape[:2], fill=st.booleans()))
def test_values_and_derivatives_are_those_of_running_every_row(wanted):
    for found, expected in zip(FOUND(ROWS, wanted), EXPECTED(ROWS, wanted), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-5)


def test_what_is_shared_may_be_mapped():
    wanted, shared = ROWS[..., 0] > 0, np.arange(6, dtype="float32")
    np.testing.assert_allclose(*(jax.vmap(own)(ROWS, wanted, shared) for own in (sparse, dense)), atol=1e-6)


@pytest.mark.parametrize("count", [0, 1])
@pytest.mark.parametrize(
    "transform",
    [
        lambda f: f,
        lambda f: jax.vmap(jax.vmap(f)),
        lambda f: lambda *both: jax.lax.map(lambda own: f(*own), both),
    ],
)
def test_a_batch_pays_for_one_chunk_or_none(transform, count):
    seen = []

    def call(rows, shared):
        jax.debug.callback(lambda rows: seen.append(len(rows)), rows)
        return formula(rows, shared)

    wanted = (np.arange(5 * 201) < count).reshape(5, 201)  # Odd sizes make one block.
    transform(lambda *both: sparse(*both, call=call))(np.ones((5, 201, 2), "float32"), wanted)
    jax.effects_barrier()
    assert sum(seen) == 8 * count
