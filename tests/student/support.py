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
            found = compiled(*(np.resize(own, ROWS).astype(dtype) for own in arguments))
        assert {leaf.dtype.name for leaf in jax.tree.leaves(found)} == {dtype}
        return jax.tree.map(lambda own: np.array(own, float)[: arguments[0].size], found)

    return call


def assert_logs_close(found, expected, limit):
    """The error counts against the log, or against 1 if that is larger."""
    np.testing.assert_allclose(found, expected, rtol=limit, atol=limit)


def differences(function, arguments, index, step=1e-5):
    """Return a central difference with a step relative to the argument."""
    above, below = (
        np.array(function(*(own * (1 + h * (k == index)) for k, own in enumerate(arguments))))
        for h in (step, -step)
    )
    return (above - below) / (2 * step * arguments[index])
