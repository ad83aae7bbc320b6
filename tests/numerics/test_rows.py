"""`map_rows` must give what calling its kernel on all rows gives, under every transformation."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from jax_bvn._numerics.row_loop import Chunks
from jax_bvn._numerics.rows import Kernel, map_rows, row_type

GENERATOR = np.random.default_rng(0)
ROWS, COLUMNS = GENERATOR.normal(size=(6, 10, 2)).astype("f"), GENERATOR.normal(size=(1, 10, 1)).astype("f")
CHUNKS, FACTOR = Chunks(8, 8, (2, 8)), np.float32(2)


def formula(rows, columns, factor):
    value = factor * jnp.sin(rows[..., 0] * rows[..., 1] + columns[..., 0])
    return value, value > 0


def mapped(rows, columns, wanted=None, factor=FACTOR):
    kernel, types = Kernel(formula, (), CHUNKS), (row_type(rows), row_type(bool))
    value, is_positive = map_rows(
        kernel, rows.ndim - 1, (rows, columns), types, shared=(factor,), where=wanted
    )
    return value * (1 + is_positive)


def plain(rows, columns, wanted=None, factor=FACTOR):
    value, is_positive = formula(rows, columns, factor)
    return jnp.where(True if wanted is None else wanted, value * (1 + is_positive), 0)


def derivatives(function, rows, columns, wanted):
    def total(rows, columns):
        return function(rows, columns, wanted).sum()

    def square(rows, columns):
        return sum((part**2).sum() for part in jax.grad(total, (0, 1))(rows, columns))

    value, pull_back = jax.vjp(lambda columns: function(rows, columns, wanted), columns)
    pushed = jax.linear_transpose(pull_back, value)((columns,))
    return value, pushed, jax.grad(square, (0, 1))(rows, columns), jax.hessian(total, 1)(rows, columns)


FOUND, EXPECTED = (jax.jit(partial(derivatives, function)) for function in (mapped, plain))


def assert_same(actual, expected):
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-4, atol=1e-4), actual, expected)


@given(st.none() | arrays(bool, ROWS.shape[:2], fill=st.booleans()))
def test_values_and_derivatives_are_those_of_running_every_row(wanted):
    assert_same(FOUND(ROWS, COLUMNS, wanted), EXPECTED(ROWS, COLUMNS, wanted))
    assert_same(mapped(ROWS, COLUMNS, wanted), plain(ROWS, COLUMNS, wanted))


@pytest.mark.parametrize(
    "axes", [(0, None, 0, None), (0, None, 0, 0), (None, None, 0, None), (None, None, None, 0)]
)
def test_any_operand_may_be_mapped(axes):
    arguments = ROWS, COLUMNS, ROWS[..., 0] > 0, np.arange(6, dtype="f")
    arguments = [whole if axis == 0 else whole[0] for whole, axis in zip(arguments, axes, strict=True)]
    assert_same(*(jax.vmap(jax.jit(function), axes)(*arguments) for function in (mapped, plain)))


def test_a_derivative_outside_jit():
    actual, expected = (jax.grad(lambda x, f=f: f(x, COLUMNS).sum())(ROWS) for f in (mapped, plain))
    assert_same(actual, expected)


def largest_in_chunk(rows):
    return jnp.full_like(rows, rows.max())


@pytest.mark.parametrize(
    "transform",
    [lambda f: f, jax.jit, lambda f: jax.jit(jax.vmap(jax.vmap(f)))],
    ids=["host", "jit", "vmap"],
)
def test_wanted_rows_share_a_chunk_however_many_devices_are_idle(transform):
    """The tests have two devices, and the even axes could be split between them."""

    def function(rows, wanted):
        kernel = Kernel(largest_in_chunk, (), Chunks(8, 8, (8,)))
        return map_rows(kernel, rows.ndim, (rows,), row_type(rows), where=wanted)

    rows = np.zeros((8, 200), "f")
    rows[0, 0], rows[3, 150], rows[7, 199] = 1, 2, 3
    np.testing.assert_array_equal(transform(function)(rows, rows > 0), 3 * (rows > 0))


def untraceable(rows):
    raise AssertionError("The kernel was traced.")


def test_a_kernel_that_nothing_needs_is_not_traced():
    def function(rows, wanted):
        return map_rows(Kernel(untraceable, (), CHUNKS), rows.ndim, (rows,), row_type(rows), where=wanted)

    nothing = np.zeros(ROWS.shape, bool)
    for transform in lambda f: f, jax.vmap:
        assert not transform(function)(ROWS, nothing).any()
    assert jax.jit(lambda rows: [function(rows, rows > 0), rows][1])(ROWS).shape == ROWS.shape
