import math
import os
import subprocess
import sys
from functools import cache

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy import inf, nan
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import jax_bvn as bvn
from jax_bvn import precise, series
from tests.paper import oracle
from tests.paper.methods import CDF_METHODS, OWENS_T_METHODS

# Most calls share one shape, so that each method compiles once.
SIZE = 256
ROUNDING = 4e-16
# These add up thousands of terms at some points, and say so when that is not enough.
SLOW_METHODS = ("tetrachoric", "vasicek", "unified")


@pytest.fixture(autouse=True, scope="module")
def strict_float64():
    with jax.enable_x64(), jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


def filled(*columns):
    return [np.resize(np.asarray(column, float), SIZE) for column in columns]


@cache
def cases(name):
    """Return seeded arguments and true values: some by quadrature, the others by SciPy or `precise`."""
    random = np.random.default_rng(1)
    x, y = random.normal(0, 2.5, (2, SIZE))
    rho = random.uniform(-1, 1, SIZE)
    if name == "owens_t":
        arguments = x, np.tan(rho * np.pi / 2)
        true = special.owens_t(*arguments)
    else:
        # Every fourth point is on the ridge, where eq. 41 applies.
        rho[::4] = np.sign(rho[::4]) * (1 - 10 ** random.uniform(-15, -2, SIZE // 4))
        y[::4] = rho[::4] * x[::4] + random.normal(size=SIZE // 4) * np.sqrt(1 - rho[::4] ** 2)
        arguments = x, y, rho
        true = np.array(precise.cdf(*arguments, bits=64), float)
    true[:24] = [getattr(oracle, name)(*point, bits=60) for point in np.transpose(arguments)[:24]]
    return arguments, true


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"),
    [
        pytest.param(name, method, marks=pytest.mark.slow if method.startswith(SLOW_METHODS) else ())
        for name, methods in (("owens_t", OWENS_T_METHODS), ("cdf", CDF_METHODS))
        for method in methods
    ],
)
def test_every_method_converges_to_the_true_value(name, method):
    arguments, true = cases(name)
    value, _, bound, capped = getattr(series, name)(*arguments, method=method)
    done = ~np.asarray(capped)
    assert done.mean() > 0.6 if method in SLOW_METHODS else done.all()
    assert_allclose(value[done], true[done], rtol=0, atol=1e-12 if method in SLOW_METHODS else ROUNDING)
    assert (bound is None) == method.startswith(("tetrachoric", "vasicek"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"),
    [(name, f"recursion{n}") for name in ("owens_t", "cdf") for n in (1, 2)] + [("cdf", "unified")],
)
def test_bounds_hold_wherever_the_sum_is_cut(name, method):
    arguments, true = cases(name)
    function = getattr(series, name)
    for options in [{"eps": 10.0**-n} for n in (1, 3, 7, 12)] + [{"max_steps": n} for n in (1, 2, 5, 20)]:
        result = function(*arguments, method=method, **options)
        assert np.all(abs(result.value - true) <= result.bound + ROUNDING), options


@pytest.mark.parametrize("method", ["recursion1", "recursion2"])
@pytest.mark.parametrize("name", ["owens_t", "cdf"])
def test_eps_saves_iterations_and_is_met(name, method):
    arguments, true = cases(name)
    early, full = (getattr(series, name)(*arguments, method=method, eps=eps) for eps in (1e-6, None))
    assert np.all(early.iterations <= full.iterations)
    assert int(early.iterations.sum()) < 0.7 * int(full.iterations.sum())
    assert 1e-9 < abs(early.value - true).max() < 1e-6


@pytest.mark.parametrize(("h", "a"), [(0.7, 0.9), (2.0, -0.5), (0.4, 3.0)])
def test_partial_sums_and_bounds_are_those_of_the_paper(h, a):
    n, r, q = 4, min(abs(a), 1 / abs(a)), (1 + a * a) * h * h / 2
    k, p = np.arange(n + 2), r * r / (1 + r * r)
    weights = np.cumprod(np.r_[1, 2 * k[1:] / (2 * k[1:] + 1)]) * p**k / (2 * np.pi)
    eq_40a = math.atan(r) / (2 * np.pi) - r / (1 + r * r) * (weights * special.gammainc(k + 1, q))[:-1].sum()
    eq_40b = r / (1 + r * r) * (weights * special.gammaincc(k + 1, q))[:-1].sum()
    eq_36 = r * weights[-1]
    eq_31 = eq_36 * (1 - math.exp(-q)) ** (n + 2)
    u = (special.ndtr(h) + special.ndtr(a * h)) / 2 - special.ndtr(h) * special.ndtr(a * h)

    for method, value, bound in ("recursion1", eq_40b, eq_36), ("recursion2", eq_40a, eq_31):
        result = series.owens_t(*filled(h, a), method=method, max_steps=n)
        assert_allclose(result.value, u - value if abs(a) > 1 else np.sign(a) * value, rtol=1e-13)
        assert_allclose(result.bound, bound, rtol=1e-13)
        assert np.all(result.capped & (result.iterations == n))
        stopped = series.owens_t(*filled(h, a), method=method, eps=1.001 * bound, max_steps=n)
        assert np.all(~stopped.capped & (stopped.iterations == n))


@given(st.floats(-8, 8), st.floats(-1e3, 1e3), st.integers(1, 40))
def test_the_recursions_approach_from_opposite_sides(h, a, steps):
    first, second = (
        series.owens_t(*filled(h, a), method=method, max_steps=steps).value[0]
        for method in OWENS_T_METHODS[:2]
    )
    assert min(first, second) - ROUNDING <= special.owens_t(h, a) <= max(first, second) + ROUNDING


@pytest.mark.slow
@pytest.mark.parametrize("name", ["owens_t", "cdf"])
def test_brackets_hold_with_no_allowance(name):
    arguments, true = cases(name)
    for options in {}, {"eps": 1e-2}, {"eps": 1e-9}, {"max_steps": 1}, {"max_steps": 7}:
        lower, upper, _, capped = getattr(series, f"{name}_bracket")(*arguments, **options)
        assert np.all((lower <= true) & (true <= upper)), options
        assert capped.any() == ("max_steps" in options)
        assert np.all(capped | (upper - lower < options.get("eps", 0) + 3e-15))


@pytest.mark.slow
@given(st.floats(), st.floats(), st.floats(-1, 1), st.integers(1, 200))
def test_the_bracket_holds_for_any_floats(x, y, rho, steps):
    lower, upper, *_ = series.cdf_bracket(*filled(x, y, rho), max_steps=steps)
    if math.isnan(x) or math.isnan(y):
        assert np.isnan([lower, upper]).all()
    else:
        assert float(lower[0]) <= precise.cdf(x, y, rho) <= float(upper[0])


@pytest.mark.slow
@pytest.mark.parametrize("method", CDF_METHODS)
def test_eq_16(method):
    h = np.linspace(-8, 8, SIZE)
    phi = special.ndtr(h)
    for sign, expected in (1, phi * (1 - phi / 2)), (-1, phi**2 / 2):
        value = series.cdf(*filled(h, 0, sign * math.sqrt(0.5)), method=method).value
        assert_allclose(value, expected, rtol=0, atol=ROUNDING)


def test_eq_33():
    # S is twice the series of eq. 40a at r = 1, whose arctangent term is 1/8.
    h = np.linspace(-6, 6, SIZE)
    s = 2 * (1 / 8 - series.owens_t(*filled(h, 1), method="recursion2").value)
    assert_allclose(0.5 + np.sign(h) * np.sqrt(s), special.ndtr(h), rtol=0, atol=1e-14)
    with mpmath.workprec(400):
        s = 2 * (mpmath.mpf(1) / 8 - precise.owens_t(-3, 1, bits=400, method="recursion2"))
        assert abs(0.5 - mpmath.sqrt(s) - mpmath.ncdf(-3)) < 2.0**-398


def test_the_unified_series_survives_the_underflow_of_its_first_term():
    point = 1.5, 0.8, 0.9997  # q = 820
    result = series.cdf(*filled(*point), method="unified")
    assert not result.capped.any()
    assert_allclose(result.value, float(oracle.cdf(*point, bits=60)), rtol=0, atol=1e-14)


@pytest.mark.parametrize("method", CDF_METHODS)
@pytest.mark.slow
def test_cdf_edges(method):
    phi = special.ndtr
    *arguments, expected = filled(
        *zip(
            (0, 0, -0.5, 1 / 6),
            (1e-300, -1e-308, 0.5, 1 / 3),
            (0, 1, 0, phi(1) / 2),
            (-0.0, -1, 0, phi(-1) / 2),
            (1, 1, 1, phi(1)),
            (-1, 2, 1, phi(-1)),
            (1, -1, -1, 0),
            (1, 2, -1, phi(1) - phi(-2)),
            (inf, inf, 0.3, 1),
            (-inf, 1e300, 0.3, 0),
            (1e300, 5, -0.3, phi(5)),
            (nan, 0, 0, nan),
            (0, nan, 1, nan),
            (0, 0, nan, nan),
            (1, 1, 1.01, nan),
            strict=True,
        )
    )
    result = series.cdf(*arguments, method=method)
    assert_allclose(result.value, expected, rtol=0, atol=1e-14, equal_nan=True)
    assert not result.capped.any()
    assert not result.iterations[np.isnan(expected)].any()


@pytest.mark.slow
@pytest.mark.parametrize("method", OWENS_T_METHODS)
def test_owens_t_edges(method):
    h, a = filled([0, 0, 1e-308, 2, 2, inf, -1e300, nan, 1], [inf, -inf, inf, inf, 0, 1, 1e300, 1, nan])
    (expected,) = filled([0.25, -0.25, 0.25, special.ndtr(-2) / 2, 0, 0, 0, nan, nan])
    result = series.owens_t(h, a, method=method)
    assert_allclose(result.value, expected, rtol=0, atol=1e-16, equal_nan=True)
    assert not result.capped.any()


def test_elements_do_not_depend_on_their_neighbours():
    (h, a), _ = cases("owens_t")
    together = series.owens_t(h, a)
    alone = series.owens_t(*filled(h[7], a[7]))
    mapped = jax.jit(jax.vmap(series.owens_t))(h, a)
    assert (alone.value[0], alone.iterations[0]) == (together.value[7], together.iterations[7])
    assert_allclose(mapped.value, together.value, rtol=0, atol=1e-16)


@pytest.mark.slow
def test_derivatives_are_the_closed_forms_even_of_a_rough_sum():
    def rough(point):
        return series.cdf(*point, method="recursion1", max_steps=1).value

    point = jnp.array([0.0, -0.7, 0.4])
    with jax.debug_nans():
        hessian = jax.jit(jax.hessian(rough))(point)
    assert_allclose(
        hessian, jax.jit(jax.hessian(lambda point: bvn.cdf(*point)))(point), rtol=1e-13, atol=1e-16
    )

    h, a = 1.3, np.array([0.0, -2.0])
    eq_32 = -np.exp(-h * h / 2) / np.sqrt(2 * np.pi) * (special.ndtr(a * h) - 0.5)
    eq_7 = np.exp(-h * h * (1 + a * a) / 2) / (2 * np.pi * (1 + a * a))
    by_h, by_a, by_eps = jax.grad(
        lambda h, a, eps: series.owens_t_bracket(h, a, eps=eps).upper.sum(), argnums=(0, 1, 2)
    )(h, a, 0.1)
    assert_allclose([by_h, *by_a, by_eps], [eq_32.sum(), *eq_7, 0], rtol=1e-14)


def test_gradients_at_the_edges_are_those_of_the_default_function():
    points = np.array(
        [(1, 2, 1), (1, 1, 1), (1, 2, -1), (inf, 0, 0.5), (-1e300, 0, 0), (0, 0, 2), (nan, 0, 0)]
    )
    ours, default = (
        jax.jit(jax.vmap(jax.grad(function, argnums=(0, 1, 2))))(*points.T)
        for function in (lambda *point: series.cdf(*point).value, bvn.cdf)
    )
    assert_allclose(ours, default, rtol=1e-14, equal_nan=True)


@pytest.mark.slow
def test_float32_stays_float32():
    arguments = np.float32(cases("cdf")[0])
    true = np.array(precise.cdf(*arguments, bits=53), float)
    value = series.cdf(*arguments, eps=np.float64(1e-9)).value
    lower, upper, *_ = series.cdf_bracket(*arguments)
    assert value.dtype == lower.dtype == np.float32
    assert_allclose(value, true, rtol=0, atol=2e-7)
    assert np.all((np.asarray(lower) <= true) & (true <= np.asarray(upper)))


def test_arguments_and_eps_broadcast():
    result = series.owens_t([[1], [2]], 1, method="recursion1", eps=[1e-2, 1e-5, 1e-8])
    assert_array_equal([field.shape for field in result], [(2, 3)] * 4)
    assert np.all(np.diff(result.iterations) > 0)
    assert series.owens_t(np.zeros(0), 1).value.shape == (0,)


@pytest.mark.slow
def test_sharded_input_gives_the_same_values():
    code = """
import jax, numpy as np
from jax_bvn import series
h = np.linspace(-2, 2, 8)
def t(h):
    return series.owens_t(1.0, h).value
expected, spec = t(h), jax.P("points")
with jax.set_mesh(jax.make_mesh((2,), ("points",), (jax.sharding.AxisType.Explicit,))):
    for function in t, jax.vmap(t), jax.jit(jax.shard_map(t, in_specs=spec, out_specs=spec)):
        np.testing.assert_allclose(function(jax.device_put(h, spec)), expected, atol=1e-7)
"""
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
    run = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "euler"}, ", ".join(map(repr, OWENS_T_METHODS))),
        ({"method": "unified"}, "Unknown method"),
        ({"method": "bracket"}, "Unknown method"),
        ({"method": "vasicek", "eps": 1e-3}, "Leave eps out"),
        ({"max_steps": 0}, "max_steps must be"),
        ({"max_steps": 1e3}, "max_steps must be"),
    ],
)
def test_bad_options_fail_with_the_remedy(options, message):
    with pytest.raises(ValueError, match=message):
        series.owens_t(1, 1, **options)


def test_cdf_lists_its_own_methods_and_refuses_complex_numbers():
    with pytest.raises(ValueError, match=", ".join(map(repr, CDF_METHODS))):
        series.cdf(0, 0, 0, method="euler")
    with pytest.raises(TypeError, match="real"):
        series.cdf(1j, 0, 0)
