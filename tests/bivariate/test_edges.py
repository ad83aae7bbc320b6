"""Singular correlations, infinities, bad input and dtypes."""

import itertools
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import jax_bvn as bvn

INF = np.inf
ARITY = {"owens_t": 2, "cdf": 3, "logcdf": 3, "pdf": 3, "logpdf": 3, "rectangle": 5, "log_rectangle": 5}
DTYPES = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@cache
def compiled(name):
    return jax.jit(jax.vmap(jax.value_and_grad(getattr(bvn, name), range(ARITY[name]))))


def grid(name, dtype):
    """Return every combination of awkward arguments, valid or not, so that each function compiles once."""
    big, tiny = (1e300, 1e-250) if dtype == np.float64 else (1e38, 1e-25)
    limits = [-INF, -big, -40, -1, 0, tiny, 1, 1.5, 40, big, INF, np.nan]
    nearly_one = 1 - np.finfo(dtype).epsneg
    rhos = [-1, -nearly_one, -0.5, 0, 0.9, nearly_one, 1, 1.5, -INF, np.nan]
    axes = [limits, limits] if name == "owens_t" else [limits] * (ARITY[name] - 1) + [rhos]
    return np.array(list(itertools.product(*axes)), dtype).T


@cache
def on_grid(name, dtype):
    arguments = grid(name, dtype)
    with jax.enable_x64(dtype == np.float64):
        value, derivatives = compiled(name)(*arguments)
    assert value.dtype == dtype
    valid = ~np.isnan(arguments).any(0) & ((abs(arguments[-1]) <= 1) | (name == "owens_t"))
    return arguments.astype(float), np.asarray(value), np.array(derivatives), valid


def valid_rows(name, dtype, condition=lambda *_: True):
    arguments, value, derivatives, valid = on_grid(name, dtype)
    with np.errstate(invalid="ignore"):
        rows = valid & condition(*arguments)
    return arguments[:, rows], value[rows], derivatives[:, rows]


def assert_close(got, expected, dtype):
    np.testing.assert_allclose(got, expected, rtol=0, atol=3 * np.finfo(dtype).eps)


@pytest.mark.slow
@DTYPES
@pytest.mark.parametrize("name", ARITY)
def test_only_bad_elements_are_nan_and_gradients_are_finite(name, dtype):
    arguments, value, derivatives, valid = on_grid(name, dtype)
    assert not arguments.T[np.isnan(value) == valid].tolist()
    assert not arguments.T[np.isfinite(derivatives).all(0) != valid].tolist()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["owens_t", "logcdf", "logpdf", "log_rectangle"])
def test_no_single_operation_makes_a_nan_from_valid_input(name):
    arguments, _, _ = valid_rows(name, np.float32)
    sample = np.random.default_rng(0).choice(arguments.astype(np.float32), 5000, axis=1)
    with jax.disable_jit(), jax.debug_nans():
        value, pullback = jax.vjp(getattr(bvn, name), *sample)
        derivatives = pullback(jnp.ones_like(value))
    assert np.isfinite(derivatives).all()


@DTYPES
@pytest.mark.parametrize("name", ["cdf", "rectangle"])
def test_probabilities_stay_in_range_and_agree_with_their_logs(name, dtype):
    _, value, _ = valid_rows(name, dtype)
    _, log, derivatives = valid_rows("logcdf" if name == "cdf" else "log_rectangle", dtype)
    assert np.all((value >= 0) & (value <= 1) & (log <= 0))
    assert_close(np.exp(log), value, dtype)
    assert np.all(derivatives[:, log == -INF] == 0)


@DTYPES
def test_singular_correlations_follow_eq_3(dtype):
    (x, y, rho), value, (dx, _, d_rho) = valid_rows("cdf", dtype, lambda x, y, rho: abs(rho) == 1)
    joint = np.where(rho > 0, norm.cdf(np.minimum(x, y)), np.maximum(norm.cdf(x) - norm.sf(y), 0))
    assert_close(value, joint, dtype)
    share = np.where(y == rho * x, 0.5, y > rho * x)
    assert_close(dx, norm.pdf(np.clip(x, -50, 50)) * share, dtype)
    assert np.all(d_rho == 0)


@DTYPES
def test_impossible_events_have_log_minus_infinity(dtype):
    _, log, _ = valid_rows("logcdf", dtype, lambda x, y, rho: (x == -INF) | ((rho == -1) & (x <= -y)))
    assert np.all(log == -INF)
    for name, expected in (("rectangle", 0), ("log_rectangle", -INF)):
        _, value, derivatives = valid_rows(name, dtype, lambda a, b, c, d, rho: (a >= b) | (c >= d))
        assert np.all(value == expected)
        assert np.all(derivatives == 0)


@DTYPES
def test_an_infinite_limit_leaves_the_margin(dtype):
    (x, _, _), log, (dx, dy, _) = valid_rows("logcdf", dtype, lambda x, y, rho: (y > 1e30) & (abs(x) < 50))
    tolerance = {"rtol": 1e-12 if dtype == np.float64 else 1e-6, "atol": 1e-37}
    np.testing.assert_allclose(log, norm.logcdf(x), **tolerance)
    np.testing.assert_allclose(dx, np.exp(norm.logpdf(x) - norm.logcdf(x)), **tolerance)
    assert np.all(dy == 0)


@DTYPES
def test_rectangle_is_four_corners(dtype):
    (a, b, c, d, rho), value, _ = valid_rows("rectangle", dtype, lambda a, b, c, d, rho: (a < b) & (c < d))
    with jax.enable_x64():
        corners = np.asarray(bvn.cdf(np.array([b, a, b, a]), np.array([d, d, c, c]), rho))
    assert_close(value, corners[0] - corners[1] - corners[2] + corners[3], dtype)


@DTYPES
def test_singular_rectangle_gradient_is_the_one_sided_limit(dtype):
    (_, b, c, d, rho), log, derivatives = valid_rows(
        "log_rectangle", dtype, lambda a, b, c, d, rho: (abs(rho) == 1) & (b - a >= 0.5) & (d - c >= 0.5)
    )
    rows = (log > -10) & (abs(b) < 50)
    b, c, d, rho = b[rows], c[rows], d[rows], rho[rows]
    expected = norm.pdf(b) * (np.sign(rho * b - c) + np.sign(d - rho * b)) / 2 / np.exp(log[rows])
    np.testing.assert_allclose(derivatives[1, rows], expected, rtol=1e-5, atol=1e-30)
    assert np.all(derivatives[4] == 0)


@DTYPES
def test_owens_t_limits(dtype):
    (h, a), value, _ = valid_rows("owens_t", dtype, lambda h, a: np.isinf(a) & (abs(h) < 50))
    assert_close(value, np.sign(a) * norm.sf(abs(h)) / 2, dtype)
    assert np.all(valid_rows("owens_t", dtype, lambda h, a: abs(h) > 1e30)[1] == 0)


@DTYPES
def test_singular_density(dtype):
    (x, y, rho), value, _ = valid_rows("pdf", dtype, lambda x, y, rho: (abs(rho) == 1) & (abs(x) < 50))
    np.testing.assert_array_equal(value, np.where(y == rho * x, INF, 0))


def test_logs_hold_until_they_overflow(x64):
    np.testing.assert_allclose(bvn.logcdf(-1e150, 0.0, 0.6), -0.5e300, rtol=1e-15)
    np.testing.assert_allclose(bvn.logcdf(-1e150, 0.0, -0.6), -0.5e300 / 0.64, rtol=1e-15)
    np.testing.assert_allclose(bvn.logcdf(1e-200, 1e-200, -1.0), np.log(2e-200 * norm.pdf(0)), rtol=1e-15)


def test_a_masked_impossible_term_does_not_poison_a_sum():
    def total(rho):
        terms = bvn.logcdf(jnp.array([0.0, -INF]), 0.0, rho)
        return jnp.where(jnp.array([True, False]), terms, 0).sum()

    np.testing.assert_allclose(jax.grad(total)(0.0), 2 / np.pi, rtol=1e-6)
    np.testing.assert_allclose(jax.hessian(total)(0.0), -4 / np.pi**2, rtol=1e-6)


@pytest.mark.parametrize("name", ARITY)
@pytest.mark.parametrize(
    ("first", "rest", "expected"),
    [
        (np.int32, int, np.float64),
        (np.bool_, float, np.float64),
        (np.float32, float, np.float32),
        (np.float32, np.int64, np.float32),
        (np.float32, np.float64, np.float64),
        (np.float16, float, np.float32),
        (jnp.bfloat16, np.float16, np.float32),
    ],
)
def test_promotion_under_strict_rules(x64, name, first, rest, expected):
    arguments = np.zeros((2, 1), first), np.zeros(3, first), *(rest(0) for _ in range(ARITY[name] - 2))
    if name == "owens_t":
        arguments = np.zeros((2, 3), first), rest(0)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        result = jax.eval_shape(getattr(bvn, name), *arguments)
    assert (result.shape, result.dtype) == ((2, 3), expected)


def test_half_precision_is_computed_in_float32():
    np.testing.assert_allclose(bvn.cdf(np.float16(-8), np.float16(0), 0), norm.cdf(-8) / 2, rtol=1e-5)


def test_lists_series_big_integers_and_keywords():
    expected = [0.5, norm.cdf(1)]
    np.testing.assert_allclose(bvn.cdf([0, 1], 10**30, rho=0.5), expected, rtol=1e-6)
    np.testing.assert_allclose(bvn.cdf(x=pd.Series([0, 1]), y=1e300, rho=0.5), expected, rtol=1e-6)


@pytest.mark.parametrize("name", [*ARITY, "sf", "logsf"])
def test_empty_and_complex_arguments(name):
    function, rest = getattr(bvn, name), [0.0] * (ARITY.get(name, 3) - 1)
    assert function(np.zeros((0, 3)), *rest).shape == (0, 3)
    with pytest.raises(TypeError, match="real arguments"):
        function(1j, *rest)


@pytest.mark.parametrize("value", ["1", None])
def test_other_objects_are_refused(value):
    with pytest.raises(TypeError, match="real arguments"):
        bvn.cdf(value, 0, 0)
