"""log Φ₂ and its derivatives, accurate both where Φ₂ underflows and where it is close to 1.

`cdf.py` gives Φ₂ = offset + scaled·e^(-least_q). Those two parts are `merged` into one number, the
*scaled probability*:

    Φ₂ - 1 where Φ₂ is near 1,      Φ₂·e^least_q elsewhere.

It neither underflows nor rounds to 1, and the log and its gradient are both cheap functions of it. In the
gradient, ∇Φ₂/Φ₂, least_q is taken off the exponents algebraically: exp(log φ₂ - log Φ₂) would have a relative
error of about ε·|log Φ₂|.

Why one number: XLA on a CPU writes one array in each pass over memory, and stores whatever two passes share.
So the costly kernel writes only this array, and each result is a short pass over it and the arguments.

No one part dominates the time. The series takes a fifth, the wedges' polynomial a sixth, the sliver and the
normal tails a tenth each, and the arccosine, the central Φ and the exponentials 5% each.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jax_bvn._bivariate.cdf import cdf_hessian, evaluate_regions, hessian_times, partial_in_rho, pdf_times_cdf
from jax_bvn._bivariate.geometry import conditional_z, is_valid, least_exponent
from jax_bvn._bivariate.tail_hessian import refine_hessian
from jax_bvn._numerics.arrays import nan_unless
from jax_bvn._numerics.elementary import exp, log
from jax_bvn._numerics.rules import Partials, ValueAndGradient, custom_jvp, dot, upper_triangle
from jax_bvn._numerics.xla_workarounds import in_separate_pass
from jax_bvn._univariate.normal import bounded, is_central


@custom_jvp
def logcdf(x: Array, y: Array, rho: Array) -> Array:
    """Return log Φ₂(x, y; ρ)."""
    return in_separate_pass(_log, x, y, rho, _scaled_probability(x, y, rho))


@partial(logcdf.defjvp, symbolic_zeros=True)
def _logcdf_jvp(primals: Partials, tangents: Partials) -> tuple[Array, Array]:
    value, gradient = logcdf_and_gradient(*primals)
    return value, dot(gradient, tangents)


@custom_jvp
def logcdf_and_gradient(x: Array, y: Array, rho: Array) -> ValueAndGradient:
    """Return log Φ₂ and its gradient in (x, y, ρ), which is 0 where Φ₂ is."""
    merged = _scaled_probability(x, y, rho)
    value = in_separate_pass(_log, x, y, rho, merged)
    exp_q = in_separate_pass(_exp_minus_q_over_cdf, x, y, rho, merged)
    in_x = in_separate_pass(_partial_in_first_limit, x, y, rho, merged, exp_q)
    in_y = in_separate_pass(_partial_in_first_limit, y, x, rho, merged, exp_q)
    in_rho = in_separate_pass(partial_in_rho, rho, exp_q)
    return value, (in_x, in_y, in_rho)


@partial(logcdf_and_gradient.defjvp, symbolic_zeros=True)
def _logcdf_and_gradient_jvp(
    primals: tuple[Array, Array, Array], tangents: Partials
) -> tuple[ValueAndGradient, ValueAndGradient]:
    value, gradient = logcdf_and_gradient(*primals)
    hessian = refine_hessian(*primals, gradient, logcdf_hessian(*primals, gradient))
    return (value, gradient), (dot(gradient, tangents), hessian_times(hessian, tangents))


def logcdf_hessian(x: Array, y: Array, rho: Array, gradient: Partials) -> Partials:
    """Return the second derivatives of log Φ₂ (xx, xy, xρ, yy, yρ, ρρ) as Φ₂''/Φ₂ - g·gᵀ, for its gradient g.

    That difference loses digits far from the origin. `refine_hessian` restores them; the fits do not need
    them, and call this alone since it compiles sooner.
    """
    entries = zip(cdf_hessian(x, y, rho, gradient), upper_triangle(3), strict=True)
    return tuple(entry - gradient[i] * gradient[j] for entry, (i, j) in entries)


def _is_near_one(x: Array, y: Array) -> Array:
    """Tell where both limits exceed √CENTRE_SQUARE. The offset is then exactly 1."""
    low = jnp.minimum(x, y)
    return (low > 0) & ~is_central(low)


@jax.jit
def _scaled_probability(x: Array, y: Array, rho: Array) -> Array:
    def merge(offset: Array, scaled: Array) -> Array:
        least_q, near_one = least_exponent(x, y, rho), _is_near_one(x, y)
        # With no offset the result is `scaled` itself, so skip an exponential that may underflow.
        scale = jnp.where(offset == 0, 1, exp(-least_q))
        numerator = jnp.where(least_q < jnp.inf, jnp.where(near_one, 0, offset) + scaled * scale, 0)
        # This must end on a quotient, for the reason in `materialise`.
        return nan_unless(is_valid(rho, x, y), numerator) / jnp.where(near_one, 1, scale)

    return evaluate_regions(merge, x, y, rho)


def log_from_scaled(merged: Array, near_one: Array, least_q: Array) -> Array:
    """Return log P from a scaled probability, which is P - 1 where `near_one` and P·e^least_q elsewhere."""
    total = jnp.where(near_one, 1 + merged, merged)
    value = log(total)
    # Adding back what 1 + merged rounded off gives log1p without a second logarithm.
    # XLA workaround (jaxlib 0.10 to 0.12): ending on `where` keeps a caller's sum from splitting this pass.
    return jnp.where(near_one, value + (merged - (total - 1)), value - least_q)


@jax.jit
def _log(x: Array, y: Array, rho: Array, merged: Array) -> Array:
    return log_from_scaled(merged, _is_near_one(x, y), least_exponent(x, y, rho))


def _divisor(x: Array, y: Array, merged: Array) -> tuple[Array, Array]:
    """Return Φ₂, or inf for 0, and tell where it carries the factor e^least_q."""
    near_one = _is_near_one(x, y)
    return jnp.where(near_one, 1 + merged, jnp.where(merged == 0, jnp.inf, merged)), ~near_one


def _exp_minus_q_over_cdf(x: Array, y: Array, rho: Array, merged: Array) -> Array:
    divisor, has_factor = _divisor(x, y, merged)
    x, y = bounded(jnp.minimum(x, y)), bounded(jnp.maximum(x, y))
    k = conditional_z(x, y, rho)
    # 2q is x² + k², and 2(q - least_q) is max(k, 0)².
    return exp(-0.5 * jnp.where(has_factor, jnp.maximum(k, 0) ** 2, x * x + k * k)) / divisor


@jax.jit
def _partial_in_first_limit(x: Array, y: Array, rho: Array, merged: Array, exp_q: Array) -> Array:
    """Return ∂log Φ₂/∂x = φ(x)·Φ(k)/Φ₂, given exp_q = e^(-q)/Φ₂."""
    divisor, has_factor = _divisor(x, y, merged)
    x, y = bounded(x), bounded(y)
    k = conditional_z(x, y, rho)
    # The term e^(-x²/2)/Φ₂ is used only where k > 0, and there least_q = min(x, y)²/2.
    low = jnp.where(has_factor, jnp.minimum(x, y), 0)
    return pdf_times_cdf(k, exp(-0.5 * abs((x - low) * (x + low))) / divisor, exp_q)
