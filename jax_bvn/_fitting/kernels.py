"""Row derivatives by automatic differentiation of the primitives' closed-form rules."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import jax_bvn as bvn
from jax_bvn._fitting.backend import at_any_length
from jax_bvn._fitting.indices import RowDerivatives, in_atanh, upper_triangle


def differentiate_rows(
    loglik: Callable[..., Array], indices: list[Array], atanh_rho: Array
) -> RowDerivatives:
    """Differentiate the elementwise `loglik(*indices, rho)` twice, evaluating it once."""

    def value_and_slopes(*arguments: Array) -> tuple[Any, Array]:
        value, pull_back = jax.vjp(loglik, *arguments)
        return pull_back(jnp.ones_like(value)), value

    arguments = jnp.broadcast_arrays(*indices, jnp.tanh(atanh_rho))
    slopes, push_forward, value = jax.linearize(value_and_slopes, *arguments, has_aux=True)
    size = len(arguments)
    hessian = [push_forward(*(jnp.full_like(value, i == j) for j in range(size))) for i in range(size)]
    return in_atanh(value, slopes, [hessian[i][j] for i, j in upper_triangle(size)], arguments[-1])


@at_any_length
def box_rows(
    x_lower: Array, x_upper: Array, y_lower: Array, y_upper: Array, atanh_rho: Array
) -> RowDerivatives:
    """Return the log-probability of a box, which is one row of an ordered probit or one cell of a table."""
    return differentiate_rows(bvn.log_rectangle, [x_lower, x_upper, y_lower, y_upper], atanh_rho)
