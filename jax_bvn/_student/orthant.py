"""log P(X ≤ x, Y ≤ y) for the bivariate t, by an integral over the correlation (Genz 2004, Stat. Comput. 14).

With the quadratic form q = (x² - 2ρxy + y²)/(1 - ρ²),

    ∂P/∂ρ = (1 + q/ν)^(-ν/2)/(2π·√(1 - ρ²)).

At ρ = -1, P is the mass of the interval (-y, x], and at ρ = 1 that of (-∞, min(x, y)]. So P is the first plus
the integral from -1 to ρ, or the second less the integral from ρ to 1. That integral is called the sliver.

With λ = atanh ρ, M the larger of |x| and |y|, p = |x + y|/2 and m = |x - y|/2, its integrand per unit of λ is

    sech(λ)/2π · (1 + (M² + g²)/ν)^(-ν/2),    g = p·e^(-λ) - m·e^λ.

This has one peak, and is integrated from λ away from that, so that it only falls. At a depth t from λ,
|g| = |A·e^t - B·e^(-t)|. The rule is Gauss-Legendre on two panels.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bvn._bivariate.geometry import (
    conditional_sd,
    density_factor,
    finite,
    inverse_sd,
    is_singular,
    is_valid,
    residual,
)
from jax_bvn._numerics.arrays import nan_unless, select, stacked, zeros_like_all
from jax_bvn._numerics.gauss import gauss_legendre
from jax_bvn._numerics.jets import with_jets
from jax_bvn._numerics.rules import Partials
from jax_bvn._numerics.xla_workarounds import materialise, repeat
from jax_bvn._student.density import log_pdf
from jax_bvn._student.elementary import exp, log, log1p
from jax_bvn._student.geometry import (
    conditional_score,
    deviance,
    deviance_of_square_forward_only,
    joint_deviance,
    over_hypot,
)
from jax_bvn._student.interval import log_interval
from jax_bvn._student.scaled_float import ScaledFloat, inverse_df_plus, on_common_scale
from jax_bvn._student.tail import logcdf

# Gauss nodes on each of the two panels.
_NODES = {"float32": 14, "float64": 32}
# The integral is cut off where the log of the integrand has fallen by this much.
_CUTOFF = {"float32": 18, "float64": 37}
# A and B are capped here. A larger one no longer shows in the log of the result, and its square may overflow.
_LARGEST_COEFFICIENT = {"float32": 1e8, "float64": 1e60}


def log_orthant(x: ScaledFloat, y: ScaledFloat, rho: Array, inverse_df: Array) -> Array:
    """Return log P(X ≤ x, Y ≤ y).

    Where the result `is_too_large_for_ratios`, its derivatives in the limits and in ρ come out as 0. The
    caller must mark them as undefined, as `boxes.with_nan_guards` does.
    """
    return _log_orthant(*x, *y, rho, inverse_df)


def log_orthant_by_quadrature(
    node_count: int, x: ScaledFloat, y: ScaledFloat, rho: Array, inverse_df: Array
) -> Array:
    """Return the value of `log_orthant`, with `node_count` nodes on each panel and no derivative rule."""
    x_value, y_value, _ = on_common_scale(x, y)
    x, y = select(x_value <= y_value, (x, y), (y, x))  # From here on, x ≤ y.
    has_no_sliver = is_singular(rho) | jnp.isinf(x_value) | jnp.isinf(y_value)
    log_sliver, from_minus_one = _log_sliver(
        x.finite_or_zero(), y.finite_or_zero(), jnp.where(is_singular(rho), 0, rho), inverse_df, node_count
    )
    log_sliver = materialise(jnp.where(has_no_sliver, -jnp.inf, log_sliver))
    from_minus_one = jnp.where(has_no_sliver, rho < 0, from_minus_one)

    # P at the end of the sliver: the mass of (-y, x] at ρ = -1, and of (-∞, x] at ρ = 1.
    lower = ScaledFloat(
        jnp.where(from_minus_one, -y.value, -jnp.inf), jnp.where(from_minus_one, y.log_scale, 0)
    )
    log_at_end = log_interval(lower, x, inverse_df)

    is_sliver_larger = from_minus_one & (log_sliver > log_at_end)
    log_larger, log_smaller = select(is_sliver_larger, (log_sliver, log_at_end), (log_at_end, log_sliver))
    ratio = jnp.where(log_smaller == -jnp.inf, 0, exp(jnp.minimum(log_smaller - log_larger, 0)))
    # Only rounding in two huge logs can make a sliver as large as the mass that it is subtracted from.
    value = log_larger + log1p(jnp.where(from_minus_one, ratio, -jnp.minimum(ratio, 0.999)))
    return nan_unless(is_valid(rho, x_value, y_value, inverse_df), value)


def _log_sliver(
    x: ScaledFloat, y: ScaledFloat, rho: Array, inverse_df: Array, node_count: int
) -> tuple[Array, Array]:
    """Return the log of the sliver, and whether it ends at ρ = -1. The limits are finite, and |ρ| < 1.

    Two constant factors are taken out of the integrand, so that nothing overflows or underflows. Dividing
    1 + (M² + g²)/ν by 1 + M²/ν multiplies g by c(M), with c as in `geometry.py`. Dividing what is left by its
    value at t = 0 multiplies A and B by c(g) too. The logs of the two factors are -D(M)/2 and -D(g)/2.
    """
    x_value, y_value, log_scale = on_common_scale(x, y)
    is_x_larger = abs(x_value) >= abs(y_value)
    large, small = jnp.where(is_x_larger, x_value, y_value), jnp.where(is_x_larger, y_value, x_value)
    large_deviance = deviance(ScaledFloat(large, log_scale), inverse_df)
    large_times_c = materialise(abs(over_hypot(large, inverse_df)[0]))  # M·c(M)
    large, small = 0.25 * large, 0.25 * small  # So that no sum overflows. Only their ratio matters below.

    def rescaled(length: Array) -> Array:
        """Multiply by c(M)/√(1 - ρ²), and by the sign of the larger limit."""
        return finite(length / jnp.where(large == 0, 1, large) * large_times_c * inverse_sd(rho))

    g = materialise(rescaled(residual(large, small, rho)))
    g_times_c, c_of_g = over_hypot(g, inverse_df)
    cap = _LARGEST_COEFFICIENT[rho.dtype.name]
    # The two terms of g = a - b, since e^(∓λ) = (1 ∓ ρ)/√(1 - ρ²).
    a, b = (
        jnp.minimum(rescaled(0.5 * (large + sign * small) * (1 - sign * rho)) * c_of_g, cap)
        for sign in (1, -1)
    )
    difference_of_squares = materialise(jnp.clip(g_times_c, -cap, cap) * (a + b))  # Without cancellation.

    # The derivative in λ of the log of the integrand is a² - b² - ρ. If that is positive, the peak lies
    # above λ and the integral runs down, with A = a and B = b. Otherwise the two change places.
    from_minus_one = difference_of_squares >= rho
    sign = jnp.where(from_minus_one, 1, -jnp.ones_like(difference_of_squares))
    integrand = _SliverIntegrand(
        materialise(jnp.where(from_minus_one, a, b) ** 2),
        sign * difference_of_squares,
        sign * rho,
        inverse_df,
    )
    total = integrand.integral(node_count) * conditional_sd(rho) * (8 / math.pi)
    return log(total) - 0.5 * (large_deviance + deviance(ScaledFloat.of(g), inverse_df)), from_minus_one


class _SliverIntegrand(NamedTuple):
    """sech(λ - t) times the power (1 + (g(t)² - g(0)²)/ν)^(-ν/2), at depths t ≥ 0.

    The variable of integration is v in [0, 1), with e^(-t) = (1 - v)⁸, so that few nodes go deep.
    """

    a_squared: Array  # A²
    difference_of_squares: Array  # A² - B²
    rho: Array  # tanh λ. For an integral up to ρ = 1 it is negated, which makes that one run down too.
    inverse_df: Array

    def __call__(self, v: Array) -> Array:
        """Return the sliver's integrand per unit of v, without its constant factor 8·√(1 - ρ²)/π."""
        # 1 - e^(-2t) = 1 - (1 - v)¹⁶, by four squarings in a form that does not cancel for a small v.
        drop = v
        for _ in range(4):
            drop *= 2 - drop
        complement = 1 - v
        g_squared_growth = drop * (self.difference_of_squares + self.a_squared * drop * (1 / complement**16))
        sech_times_jacobian = complement**7 * (1 / ((1 - self.rho) + (1 + self.rho) * complement**16))
        log_power = -0.5 * deviance_of_square_forward_only(g_squared_growth, self.inverse_df)
        return sech_times_jacobian * exp(log_power)

    def integral(self, node_count: int) -> Array:
        """Integrate over the panels (0, knee) and (knee, end), whose edges count as constants."""
        knee, end = _SliverIntegrand._make(lax.stop_gradient(self)).panel_edges()
        nodes, weights = gauss_legendre(node_count, float)
        # Each row is a node and its weight on [0, 1]. It comes twice: even rows serve the first panel, and
        # odd rows the second.
        rule = jnp.asarray(np.column_stack([1 + nodes, weights]).repeat(2, axis=0) / 2, end.dtype)

        def add_node(k: Array, total: Array) -> Array:
            # XLA workaround (jaxlib 0.10 to 0.12): the barrier keeps the integrand's constant parts from
            # being hoisted out of the loop and stored.
            total, integrand = lax.optimization_barrier((total, self))
            node, weight = rule[k]
            start, width = jnp.where(k % 2 == 0, 0, knee), jnp.where(k % 2 == 0, knee, end - knee)
            return total + weight * width * integrand(start + node * width)

        return repeat(2 * node_count, add_node, zeros_like_all(*self))

    def panel_edges(self) -> list[Array]:
        """Return two values of v: the knee, by which both factors have turned down, and the cut-off."""
        # The sech rises until t = λ, by up to e^λ, which the power must make up for.
        sech_peak = materialise(0.5 * log(jnp.maximum((1 + self.rho) / (1 - self.rho), 1)))
        fall = _CUTOFF[sech_peak.dtype.name] + sech_peak
        # Past its peak the sech falls like e^(-t), so it ends the integral if the power has not.
        end = materialise(jnp.minimum(self._depth_of_fall(fall), fall + sech_peak))
        knee = jnp.clip(
            jnp.maximum(self._depth_of_fall(0.5 / (1 + self.inverse_df)), sech_peak), end / 8, end
        )
        # v = 1 - e^(-t/8), which would cancel for a small t.
        return [materialise(jnp.where(t < 0.01, t / 8, 1 - exp(-t / 8))) for t in (knee, end)]

    def _depth_of_fall(self, fall: Array) -> Array:
        """Return the t at which the power has fallen to e^(-fall)."""
        # There g² has grown by G = ν·(e^w - 1), with w = 2·fall/ν. The cap keeps e^w finite for a small ν.
        w = jnp.minimum(2 * fall * self.inverse_df, 2.2 * _CUTOFF[fall.dtype.name])
        growth = jnp.where(w < 1e-3, 2 * fall, (exp(w) - 1) * (1 / self.inverse_df))
        # u = e^(2t) - 1 solves A²·u² + (A² - B² - G)·u - G = 0. Take the form of the positive root that does
        # not cancel.
        linear = self.difference_of_squares - growth
        total = jnp.sqrt(linear * linear + 4 * self.a_squared * growth) + abs(linear)
        u = jnp.where(linear > 0, 2 * growth / total, 0.5 * total / self.a_squared)
        return 0.5 * log1p(jnp.minimum(u, float(jnp.finfo(fall.dtype).max)))


# The derivative rule. `with_jets` takes plain arrays, so each limit comes as a value and a log scale.


def _log_orthant_value(
    x: Array, x_log_scale: Array, y: Array, y_log_scale: Array, rho: Array, inverse_df: Array
) -> Array:
    return log_orthant_by_quadrature(
        _NODES[x.dtype.name], ScaledFloat(x, x_log_scale), ScaledFloat(y, y_log_scale), rho, inverse_df
    )


def _log_orthant_partials(
    log_mass: Array,
    x_value: Array,
    x_log_scale: Array,
    y_value: Array,
    y_log_scale: Array,
    rho: Array,
    inverse_df: Array,
) -> Partials:
    """Return ∂P/∂x = f(x)·P(Y ≤ y | X = x), the same for y, and ∂P/∂ρ, each over P."""
    x, y = ScaledFloat(x_value, x_log_scale), ScaledFloat(y_value, y_log_scale)
    # A new first axis holds the derivative in x and that in y, so that one kernel serves both.
    limit, other = stacked(x, y), stacked(y, x)
    conditional_inverse_df = inverse_df_plus(inverse_df)[None]
    score = ScaledFloat.of(conditional_score(limit.finite_or_zero(), other, rho[None], inverse_df[None]))
    log_partials = log_pdf(limit.finite_or_zero(), inverse_df[None]) + logcdf(score, conditional_inverse_df)
    log_partials = jnp.where(jnp.isinf(limit.value), -jnp.inf, log_partials)
    wrt_x, wrt_y = jnp.unstack(materialise(derivative_of_log(log_partials, log_mass[None])))
    wrt_rho = derivative_of_log(log_derivative_in_rho(x, y, rho, inverse_df), log_mass)
    return wrt_x, 0 * x_log_scale, wrt_y, 0 * y_log_scale, wrt_rho


_log_orthant = with_jets(_log_orthant_value, _log_orthant_partials)


def log_derivative_in_rho(x: ScaledFloat, y: ScaledFloat, rho: Array, inverse_df: Array) -> Array:
    """Return the log of ∂P/∂ρ. That derivative is 0 at an infinite limit, and counts as 0 at ρ = ±1."""
    is_zero = is_singular(rho) | jnp.isinf(x.value) | jnp.isinf(y.value)
    rho = jnp.where(is_singular(rho), 0, rho)
    log_factor = log(density_factor(rho))
    value = log_factor - 0.5 * joint_deviance(x.finite_or_zero(), y.finite_or_zero(), rho, inverse_df)
    return jnp.where(is_zero, -jnp.inf, value)


def derivative_of_log(log_derivative: Array, log_mass: Array) -> Array:
    """Return P'/P, a derivative of log P, from log P' and log P.

    It is 0 where log P is -inf or `is_too_large_for_ratios`.
    """
    is_zero = is_too_large_for_ratios(log_mass) | (log_derivative == -jnp.inf)
    ratio = exp(jnp.where(is_zero, 0, log_derivative) - jnp.where(is_zero, 0, log_mass))
    return nan_unless(~jnp.isnan(log_mass), jnp.where(is_zero, 0, ratio))


def is_too_large_for_ratios(log_mass: Array) -> Array:
    """Tell where the rounding of a log, ε·|log|, would put an error of over 1% into a ratio of masses."""
    return abs(log_mass) * float(jnp.finfo(log_mass.dtype).eps) > 0.01
