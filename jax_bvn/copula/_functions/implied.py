"""The correlation implied by a joint probability: the ρ that solves Φ₂(x, y; ρ) = p.

Φ₂ rises with ρ from one Fréchet bound to the other, so the root is unique. Newton's method finds it in
atanh ρ, and its derivatives come from the implicit function theorem.
"""

import math
from functools import partial

import jax.numpy as jnp
from jax import Array

from jax_bvn._bivariate.logcdf import logcdf_and_gradient
from jax_bvn._fitting.solvers import find_roots
from jax_bvn._numerics.arrays import ArrayLike
from jax_bvn._numerics.rules import Partials, custom_jvp, dot
from jax_bvn._univariate.interval import scaled_interval
from jax_bvn._univariate.normal import bounded, gaussian, ndtr
from jax_bvn.copula._functions.precision import elementwise_in_probabilities


def implied_rho(x: ArrayLike, y: ArrayLike, p: ArrayLike) -> Array:
    """Return the rho for which `jax_bvn.cdf(x, y, rho)` is `p`.

    It is differentiable to any order, by the implicit function theorem.

    Parameters
    ----------
    x, y : array_like
        Limits on the normal scale. For marginal probabilities u and v, they are Φ⁻¹(u) and Φ⁻¹(v).
    p : array_like
        The joint probability, however small.

    Returns
    -------
    Array
        The correlation, in [-1, 1].

    Notes
    -----
    `p` must lie between the Fréchet bounds, max(Φ(x) + Φ(y) - 1, 0) and min(Φ(x), Φ(y)). On them the result
    is -1 and 1, with derivatives 0, so that a term that you mask cannot make a gradient NaN. Outside them it
    is NaN. So it is for an infinite limit, which leaves rho undetermined.

    The search runs until every element has converged. So on sharded arguments, its steps take all-reduces.

    Examples
    --------
    >>> from jax_bvn import copula
    >>> print(f"{copula.implied_rho(0.0, 0.0, 1 / 3):.4f}")
    0.5000
    """
    return _compiled_implied_rho(x, y, p)


@custom_jvp
def _implied_rho(x: Array, y: Array, p: Array) -> Array:
    """Return the root, ±1 if p is on a Fréchet bound, or NaN if it is beyond one."""
    x, y, p = jnp.broadcast_arrays(x, y, p)
    eps = float(jnp.finfo(p.dtype).eps)
    low, high = bounded(jnp.minimum(x, y)), bounded(jnp.maximum(x, y))
    upper = ndtr(low)
    # The lower bound is the mass of [-high, low]. A difference in Φ would cancel if that is thin.
    offset, scaled = scaled_interval(-low, jnp.maximum(low + high, 0))
    lower = offset + scaled * gaussian(jnp.maximum(-low, 0))
    # The caller may have computed a bound in another way. It still counts as on the bound if it is off by
    # rounding, which in the lower tail of Φ is about z² ulps.
    slack = 4 * eps * upper * (4 + jnp.clip(low, -40, 0) ** 2)
    within = (p >= 0) & (p >= jnp.where(lower > 0, lower - slack, 0)) & (p <= jnp.minimum(upper + slack, 1))
    valid = within & jnp.isfinite(x) & jnp.isfinite(y)
    interior = valid & (p > lower) & (p < upper)
    log_p = jnp.log(jnp.where(interior, p, 0.5))

    def mismatch(atanh_rho: Array, _: Array) -> tuple[Array, Array]:
        """Return log(log Φ₂/log p) and its derivative in atanh ρ."""
        # In the tail, log(-log Φ₂) is nearly linear in atanh ρ, so Newton's method needs few steps.
        rho = jnp.tanh(atanh_rho)
        log_cdf, (_, _, wrt_rho) = logcdf_and_gradient(x, y, rho)
        return jnp.log1p((log_cdf - log_p) / log_p), wrt_rho * (1 - rho) * (1 + rho) / log_cdf

    limit = math.log(8 / eps) / 2  # Here 1 - tanh is eps/4, so ρ rounds to ±1.
    start = jnp.where(interior, jnp.zeros_like(p), jnp.nan)  # The search skips a NaN.
    root, _ = find_roots(mismatch, start, limit, math.sqrt(eps) / 8)
    on_bound = jnp.where(p <= lower, -1, 1).astype(p.dtype)
    return jnp.where(interior, jnp.tanh(root), jnp.where(valid, on_bound, jnp.nan))


@partial(_implied_rho.defjvp, symbolic_zeros=True)
def _implied_rho_jvp(primals: Partials, tangents: Partials) -> tuple[Array, Array]:
    """Differentiate log Φ₂(x, y; ρ) = log p implicitly. On a bound the gradient counts as 0."""
    x, y, p = primals
    rho = _implied_rho(x, y, p)
    on_bound = abs(rho) == 1
    x, y, inner_rho = (jnp.where(on_bound, 0, value) for value in (x, y, rho))
    _, (wrt_x, wrt_y, wrt_rho) = logcdf_and_gradient(x, y, inner_rho)
    gradient = -wrt_x / wrt_rho, -wrt_y / wrt_rho, 1 / (jnp.where(on_bound, 1, p) * wrt_rho)
    return rho, dot([jnp.where(on_bound, 0, derivative) for derivative in gradient], tangents)


_compiled_implied_rho = elementwise_in_probabilities(_implied_rho, positions=slice(2, 3))
