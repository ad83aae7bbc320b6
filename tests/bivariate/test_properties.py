"""Identities that hold for all arguments."""

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import jax_bvn as bvn

limits = st.floats(-40, 40, allow_subnormal=False) | st.floats(-3, 3, allow_subnormal=False)
rhos = st.floats(-1, 1, allow_subnormal=False)
widths = st.floats(-8, 1).map(lambda power: 10**power)


@given(limits, limits, rhos)
def test_symmetry_and_reflection(x, y, rho):
    with jax.enable_x64():
        np.testing.assert_allclose(bvn.logcdf(x, y, rho), bvn.logcdf(y, x, rho), rtol=1e-14)
        np.testing.assert_allclose(
            bvn.cdf(x, y, rho) + bvn.cdf(x, -y, -rho), norm.cdf(x), rtol=1e-12, atol=1e-300
        )


@given(limits, limits, rhos, rhos)
def test_monotone_in_rho(x, y, first, second):
    with jax.enable_x64():
        low, high = (float(bvn.logcdf(x, y, rho)) for rho in sorted((first, second)))
    assert low <= high + 4e-14 * max(1, abs(high)) or low == high


@given(limits, limits)
def test_independence(x, y):
    with jax.enable_x64():
        np.testing.assert_allclose(
            bvn.logcdf(x, y, 0.0), norm.logcdf(x) + norm.logcdf(y), rtol=1e-12, atol=1e-300
        )


@given(st.floats(0, 30), st.floats(1e-3, 1e3))
def test_eq_15(h, a):
    with jax.enable_x64():
        total = bvn.owens_t(h, a) + bvn.owens_t(a * h, 1 / a)
    expected = (norm.sf(h) + norm.sf(a * h)) / 2 - norm.sf(h) * norm.sf(a * h)
    np.testing.assert_allclose(total, expected, rtol=1e-12)


def test_all_passes_agree_on_round_numbers_at_the_switches(x64):
    """Decimal grids land within an ulp of the thresholds, where passes that chose apart would be far off."""
    x, y, rho = np.meshgrid(
        np.arange(-28, 29) / 10, np.arange(-28, 29) / 10, [0, 0.6, -0.8, 15 / 17, 12 / 13]
    )
    corners = [
        sign * bvn.cdf(x + dx, y + dy, rho) for sign, dx, dy in ((1, 1, 2), (-1, 1, 0), (-1, 0, 2), (1, 0, 0))
    ]
    np.testing.assert_allclose(bvn.rectangle(x, x + 1, y, y + 2, rho), sum(corners), rtol=0, atol=1e-15)


@given(limits, widths, widths, limits, widths, rhos)
def test_adjacent_rectangles_add_up(x, first, second, y, height, rho):
    ends = np.array([x, x + first, x + first + second])
    with jax.enable_x64():
        left, right, whole = np.asarray(
            bvn.log_rectangle(ends[[0, 1, 0]], ends[[1, 2, 2]], y, y + height, rho)
        )
    np.testing.assert_allclose(np.logaddexp(left, right), whole, rtol=1e-11, atol=1e-11)
