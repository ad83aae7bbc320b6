"""The correlations of three variables, when rounding blurs whether their matrix is singular.

The first axis holds, for each variable, the correlation of the other two.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._bivariate.geometry import inverse_spread, is_singular, residual
from jax_bvn._multivariate.matrices import least_variance, slack
from jax_bvn._numerics.fusion import stored


def noise(rho: Array) -> Array:
    """Return the conditional variance under which it counts as 0."""
    return least_variance(rho, 1)


def links(rho: Array) -> tuple[Array, Array]:
    """Return the correlations of each variable with the next one, and with the one after that."""
    return jnp.roll(rho, -2, axis=0), jnp.roll(rho, -1, axis=0)


def _variance(rho: Array) -> Array:
    return (1 - rho) * (1 + rho)


def _covariance(rho: Array) -> Array:
    """Return that of the other two given each variable."""
    second, third = links(rho)
    return residual(second, rho, third)


def _partial(rho: Array) -> Array:
    return _covariance(rho) * jnp.multiply(*links(inverse_spread(rho)))


def _is_greatest(values: Array) -> Array:
    return jnp.stack([jnp.argmax(values, axis=0) == i for i in range(3)])


def is_semidefinite(rho: Array) -> Array:
    """Tell where adding the `slack` to the diagonal makes the matrix positive definite."""
    rho = rho / (1 + slack(rho, 3))
    return (abs(rho) < 1).all(axis=0) & (abs(_partial(rho)[0]) < 1)


def _flattened(rho: Array) -> tuple[Array, Array]:
    """Return the correlations with any conditional variance that is noise taken out, and where one was."""
    rho = jnp.clip(rho, -1, 1)
    covariance, variances = _covariance(rho), jnp.multiply(*links(_variance(rho)))
    # The determinant over the largest variance of a pair is the least conditional variance.
    is_flat = (variances - covariance**2)[:1] <= noise(rho) * _variance(rho).max(axis=0, keepdims=True)
    flat = rho + (jnp.where(covariance < 0, -1, 1) * jnp.sqrt(variances) - covariance)
    rho = stored(jnp.where(is_flat & _is_greatest(abs(rho)), flat, rho))  # That pair has the least way to go.
    is_twin = _variance(rho) < noise(rho)
    is_twin |= jnp.logical_and(*links(is_twin))
    return jnp.where(is_twin, jnp.sign(rho), rho), is_flat


def _normal(rho: Array) -> Array:
    """Return the longest row of the adjugate. If the rank is two, it is at right angles to all the mass."""
    is_last, is_next = links(_is_greatest(_variance(rho)))
    with_next, with_last = links(_covariance(rho))
    return stored(jnp.where(is_next, -with_next, jnp.where(is_last, -with_last, _variance(rho))))


@jax.jit
def settled(rho: Array) -> tuple[Array, Array, Array]:
    """Return the correlations and the partial ones, exactly ±1 where rounding hides it, and the `_normal`.

    Every face of a box must see one and the same matrix, or their slopes would not add up.
    """
    fixed = lax.stop_gradient(rho)
    flat, is_flat = _flattened(fixed)
    rho = stored(flat + (rho - fixed))
    partial = jnp.where(is_flat, jnp.sign(_partial(rho)), jnp.clip(_partial(rho), -1, 1))
    # A twin of the given variable has the score 0 where their limits tie. These correlations then give each
    # of two tied faces Φ(0) = 1/2 of the slope, and each of three Φ₂(0, 0; 1/2) = 1/3.
    twins = links(is_singular(rho))
    shared = jnp.where(jnp.logical_and(*twins), 0.5 * jnp.sign(rho), 0)
    return rho, stored(jnp.where(jnp.logical_or(*twins), shared, partial)), _normal(flat)
