"""Each row's log-likelihood with its gradient and Hessian in (η₁, η₂, atanh(ρ)), for binary outcomes.

The probabilities are those of `loglik.py`. The Hessian of log Φ₂ is a closed form in its gradient, so each
kernel evaluates Φ₂ only once. The kernel for ordered outcomes is `_fitting.linear_indices.box_rows`.

A first fit waits for one of these kernels to compile. Three ways to shorten that wait do not pay: stacking
the ten results into one array; importing SciPy during the compilation; and moving the signs and the second
derivatives to NumPy, which gains under 5%.
"""

import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._bivariate.logcdf import logcdf_and_gradient, logcdf_hessian
from jax_bvn._fitting.host import chunked_kernel
from jax_bvn._fitting.linear_indices import RowDerivatives, in_atanh
from jax_bvn._numerics.arrays import promote
from jax_bvn._numerics.rules import upper_triangle
from jax_bvn.probit._likelihood.loglik import sign_of

# The code of an outcome that selection hides, or that is missing in a multivariate probit.
UNSEEN = -1


@chunked_kernel
def binary_rows(eta1: Array, eta2: Array, atanh_rho: Array, y1: Array, y2: Array) -> RowDerivatives:
    """Differentiate log Φ₂(s₁η₁, s₂η₂; s₁s₂ρ). Binary and selection models share this compiled kernel."""
    eta1, eta2, rho = promote(eta1, eta2, jnp.tanh(atanh_rho))
    # An unseen outcome has an infinite limit and the sign 0, which leaves log Φ(s·η) of the other.
    sign1, sign2 = (jnp.where(y == UNSEEN, 0, sign_of(y)) for y in (y1, y2))
    limits = jnp.where(y1 == UNSEEN, jnp.inf, sign1 * eta1), jnp.where(y2 == UNSEEN, jnp.inf, sign2 * eta2)
    # XLA workaround (jaxlib 0.10 to 0.12): the two barriers make XLA store these values. Otherwise it
    # computes them again for each of the ten outputs.
    corner = lax.optimization_barrier((*limits, sign1 * sign2 * rho))
    value, (dx, dy, drho) = logcdf_and_gradient(*corner)
    gradient = lax.optimization_barrier((sign1 * dx, sign2 * dy, sign1 * sign2 * drho))
    # All four quadrants integrate the same density, so one formula gives the Hessian from the gradient,
    # in the arguments without their signs.
    return in_atanh(value, gradient, logcdf_hessian(eta1, eta2, rho, gradient), rho)


@chunked_kernel
def partial_rows(eta1: Array, eta2: Array, atanh_rho: Array, y: Array) -> RowDerivatives:
    """Differentiate log P, where P is Φ₂ if y is 1, and 1 - Φ₂ if y is 0.

    Let g and H be the gradient and Hessian of log Φ₂, and r be 1 or -Φ₂/(1 - Φ₂). Then log P has the
    gradient r g, and the Hessian r H + r g (g - r g)ᵀ.
    """
    eta1, eta2, rho = promote(eta1, eta2, jnp.tanh(atanh_rho))
    log_both, gradient = logcdf_and_gradient(eta1, eta2, rho)
    hessian = zip(logcdf_hessian(eta1, eta2, rho, gradient), upper_triangle(3), strict=True)
    complement = jnp.where(y == 1, 1, -jnp.expm1(log_both))
    ratio = jnp.where(y == 1, 1, -jnp.exp(log_both) / complement)
    log_p_gradient = [ratio * derivative for derivative in gradient]
    return in_atanh(
        jnp.where(y == 1, log_both, jnp.log(complement)),
        log_p_gradient,
        [ratio * entry + log_p_gradient[i] * (gradient[j] - log_p_gradient[j]) for entry, (i, j) in hessian],
        rho,
    )
