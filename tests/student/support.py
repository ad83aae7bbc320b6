"""What the tests of Student's t share."""

import jax
import numpy as np

# Every batch has this length, so that each function is compiled once.
ROWS = 320


def in_one_batch(function, dtype="float64"):
    """Return a function of rows that runs `function` on a batch of `ROWS`, in float64 or float32."""
    compiled = jax.jit(jax.vmap(function))

    def call(*arguments):
        arguments = np.broadcast_arrays(*map(np.atleast_1d, arguments))
        assert arguments[0].size <= ROWS
        with (
            jax.enable_x64(dtype == "float64"),
            jax.numpy_rank_promotion("raise"),
            jax.numpy_dtype_promotion("strict"),
        ):
            results = compiled(*(np.resize(argument, ROWS).astype(dtype) for argument in arguments))
        assert {leaf.dtype.name for leaf in jax.tree.leaves(results)} == {dtype}
        return jax.tree.map(lambda leaf: np.array(leaf, float)[: arguments[0].size], results)

    return call


def assert_logs_close(actual, expected, limit):
    """The error counts against the log, or against 1 if that is larger."""
    np.testing.assert_allclose(actual, expected, rtol=limit, atol=limit)


def differences(function, arguments, index, step=1e-5):
    """Return a central difference with a step relative to the argument."""
    above, below = (
        np.array(function(*(value * (1 + h * (k == index)) for k, value in enumerate(arguments))))
        for h in (step, -step)
    )
    return (above - below) / (2 * step * arguments[index])
