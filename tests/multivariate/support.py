"""Calls on batches of one size, so that the tests of a dimension share a compilation."""

import jax
import numpy as np

from jax_bvn import multivariate_normal as mvn

ROWS = 84


def on_rows(function, lower, upper, corr):
    """Call function(lower, upper, corr) on up to ROWS boxes."""
    count, size = np.shape(upper)
    shapes = (count, size), (count, size), (count, size, size)
    padded = [
        np.resize(np.broadcast_to(part, shape), (ROWS, *shape[1:]))
        for part, shape in zip((lower, upper, corr), shapes, strict=True)
    ]
    return jax.tree.map(lambda result: np.array(result)[:count], function(*padded))


def logcdf(lower, upper, corr):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        return mvn.logcdf(upper, cov=corr, lower_limit=lower)


gradient = jax.jit(jax.grad(lambda *arguments: logcdf(*arguments).sum(), (0, 1, 2)))


def equicorrelated(size, rho):
    return np.where(np.eye(size), 1.0, rho)


def scaled_error(actual, expected):
    return abs(actual - expected) / np.maximum(1, abs(expected))
