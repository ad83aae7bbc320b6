"""Each row's log-likelihood with two derivatives, from one run of the Φ₂ kernel."""

import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._bivariate.logcdf import logcdf_and_gradient, logcdf_hessian
from jax_bvn._fitting.host import chunked_kernel
from jax_bvn._fitting.linear_indices import RowDerivatives, in_atanh
from jax_bvn._numerics.arrays import promote
from jax_bvn._numerics.rules import upper_triangle
from jax_bvn.probit._likelihood.loglik import sign_of

# The code of a second outcome that selection hides.
UNSEEN = -1


@chunked_kernel
def binary_rows(eta1: Array, eta2: Array, atanh_rho: Array, y1: Array, y2: Array) -> RowDerivatives:
    """Serve the binary and the selection model, so that the two share one compilation."""
    eta1, eta2, rho = promote(eta1, eta2, jnp.tanh(atanh_rho))
    seen = y2 != UNSEEN
    sign1, sign2 = sign_of(y1), jnp.where(seen, sign_of(y2), 0)
    # The barriers make XLA store these values, rather than compute them again for each of ten outputs.
    corner = lax.optimization_barrier(
        (sign1 * eta1, jnp.where(seen, sign2 * eta2, jnp.inf), sign1 * sign2 * rho)
    )
    value, (dx, dy, drho) = logcdf_and_gradient(*corner)
    slopes = lax.optimization_barrier((sign1 * dx, sign2 * dy, sign1 * sign2 * drho))
    # All four quadrants integrate one density, so the same formulas take their slopes to their curvatures.
    return in_atanh(value, slopes, logcdf_hessian(eta1, eta2, rho, slopes), rho)


@chunked_kernel
def partial_rows(eta1: Array, eta2: Array, atanh_rho: Array, y: Array) -> RowDerivatives:
    """Where y is 0 the probability is 1 - Φ₂, whose derivatives are those of Φ₂ with the sign changed."""
    eta1, eta2, rho = promote(eta1, eta2, jnp.tanh(atanh_rho))
    log_both, slopes = logcdf_and_gradient(eta1, eta2, rho)
    curvatures = zip(logcdf_hessian(eta1, eta2, rho, slopes), upper_triangle(3), strict=True)
    complement = jnp.where(y == 1, 1, -jnp.expm1(log_both))
    ratio = jnp.where(y == 1, 1, -jnp.exp(log_both) / complement)
    scaled = [ratio * slope for slope in slopes]
    return in_atanh(
        jnp.where(y == 1, log_both, jnp.log(complement)),
        scaled,
        [ratio * curvature + scaled[i] * (slopes[j] - scaled[j]) for curvature, (i, j) in curvatures],
        rho,
    )
