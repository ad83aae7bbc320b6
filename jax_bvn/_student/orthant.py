"""log P(X ≤ x, Y ≤ y) for the bivariate t, and its slopes."""

import jax.numpy as jnp
from jax import Array

from jax_bvn._bivariate.geometry import density_factor, is_singular, is_valid
from jax_bvn._numerics.arrays import nan_unless, select, stacked
from jax_bvn._numerics.jets import with_jets
from jax_bvn._numerics.rules import Partials
from jax_bvn._numerics.xla_workarounds import materialise
from jax_bvn._student.density import log_pdf
from jax_bvn._student.elementary import exp, log, log1p
from jax_bvn._student.geometry import conditional, joint_energy
from jax_bvn._student.interval import log_interval
from jax_bvn._student.limits import ScaledFloat, in_one_unit, raised
from jax_bvn._student.sliver import NODES, log_sliver
from jax_bvn._student.tail import logcdf


def by_quadrature(count: int, x: ScaledFloat, y: ScaledFloat, rho: Array, inverse_df: Array) -> Array:
    """Return the log of the mass at ρ = -1 plus a sliver, or of that at ρ = 1 less one."""
    first, second, _ = in_one_unit(x, y)
    x, y = select(first <= second, (x, y), (y, x))
    is_flat = is_singular(rho) | jnp.isinf(first) | jnp.isinf(second)
    sliver, is_below = log_sliver(
        x.tamed(), y.tamed(), jnp.where(is_singular(rho), 0, rho), inverse_df, count
    )
    sliver, is_below = (
        materialise(jnp.where(is_flat, -jnp.inf, sliver)),
        jnp.where(is_flat, rho < 0, is_below),
    )
    bound = log_interval(
        ScaledFloat(jnp.where(is_below, -y.value, -jnp.inf), jnp.where(is_below, y.excess, 0)), x, inverse_df
    )

    is_main = is_below & (sliver > bound)
    main, other = select(is_main, (sliver, bound), (bound, sliver))
    # Only rounding in two huge logs can make a sliver as large as what it is taken from.
    share = jnp.where(other == -jnp.inf, 0, exp(jnp.minimum(other - main, 0)))
    value = main + log1p(jnp.where(is_below, share, -jnp.minimum(share, 0.999)))
    return nan_unless(is_valid(rho, first, second, inverse_df), value)


def is_lost(log_mass: Array) -> Array:
    """Tell where a log is so large that its rounding leaves a ratio of masses under two digits."""
    return abs(log_mass) * float(jnp.finfo(log_mass.dtype).eps) > 0.01


def log_derivative_in_rho(x: ScaledFloat, y: ScaledFloat, rho: Array, inverse_df: Array) -> Array:
    """Return the log of ∂P/∂ρ. At ρ = ±1 that counts as 0."""
    is_flat = is_singular(rho) | jnp.isinf(x.value) | jnp.isinf(y.value)
    rho = jnp.where(is_singular(rho), 0, rho)
    inside = log(density_factor(rho)) - 0.5 * joint_energy(x.tamed(), y.tamed(), rho, inverse_df)
    return jnp.where(is_flat, -jnp.inf, inside)


def over_mass(log_slope: Array, log_mass: Array) -> Array:
    """Return a slope of the log. It is 0 where that is -inf or `is_lost`."""
    is_zero = is_lost(log_mass) | (log_slope == -jnp.inf)
    ratio = exp(jnp.where(is_zero, 0, log_slope) - jnp.where(is_zero, 0, log_mass))
    return nan_unless(~jnp.isnan(log_mass), jnp.where(is_zero, 0, ratio))


def _slopes(value: Array, *arguments: Array) -> Partials:
    x, y, (rho, inverse_df) = ScaledFloat(*arguments[:2]), ScaledFloat(*arguments[2:4]), arguments[4:]

    limit, other, raised_df = stacked(x, y), stacked(y, x), raised(inverse_df)[None]
    score = ScaledFloat.of(conditional(limit.tamed(), other, rho[None], inverse_df[None]))
    log_slopes = log_pdf(limit.tamed(), inverse_df[None]) + logcdf(score, raised_df)
    in_x, in_y = jnp.unstack(
        materialise(over_mass(jnp.where(jnp.isinf(limit.value), -jnp.inf, log_slopes), value[None]))
    )
    in_rho = over_mass(log_derivative_in_rho(x, y, rho, inverse_df), value)
    return in_x, 0 * x.excess, in_y, 0 * y.excess, in_rho


def _value(*arguments: Array) -> Array:
    return by_quadrature(
        NODES[arguments[0].dtype.name],
        ScaledFloat(*arguments[:2]),
        ScaledFloat(*arguments[2:4]),
        *arguments[4:],
    )


_log_orthant = with_jets(_value, _slopes)


def log_orthant(x: ScaledFloat, y: ScaledFloat, rho: Array, inverse_df: Array) -> Array:
    """Where the log `is_lost`, the slopes in the limits and ρ are 0, and the caller must disown them."""
    return _log_orthant(*x, *y, rho, inverse_df)
