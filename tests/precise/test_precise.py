import csv
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from fractions import Fraction
from math import inf, nan
from pathlib import Path

import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpmath import mpf

from jax_bvn import precise
from tests.paper import oracle
from tests.paper.methods import CDF_METHODS, OWENS_T_METHODS

SHARED = Path(__file__).parents[3] / "shared"

CDF_POINTS = [
    (0.5, -1.0, 0.3),
    (3.0, 2.0, -0.7),
    (-2.0, -2.0, -0.9),
    (-9.0, 0.0, 0.25),
    (-12.0, 5.0, -0.6),
    (1.0, 1.001, 0.99999),  # Eq. 41.
    (1.5, -1.5, -1 + 2**-40),  # The ridge, where the two values of T cancel.
    (1e-200, -2e-200, 0.4),
    (-14.0, -14.0, -0.25),  # Next to the change of method at 128 bits.
    (-40.0, -40.0, -0.9),
    (-40.0, 40.0, -1 + 2**-30),
    (0.0, -30.0, 0.5),
    (-1e5, -3.0, 0.8),
    (25.0, -0.5, -0.3),
]
OWENS_T_POINTS = [
    (2.0, 0.5),
    (-0.3, -7.0),
    (6.5, 0.4375),
    (20.0, 0.9),
    (1.0, 1e-300),
    (1e5, 1e-30),
    (1e-3, 1e6),
]


def assert_close(value, expected, bits):
    assert isinstance(value, mpf)
    with mpmath.workprec(bits + 64):
        assert abs(value - expected) <= mpmath.ldexp(abs(expected), -bits), (value, expected)


@pytest.mark.parametrize("point", CDF_POINTS, ids=str)
def test_cdf_is_relatively_accurate_by_every_fast_method(point):
    expected = oracle.cdf(*point, bits=128)
    for method in ["auto", *CDF_METHODS]:
        if method not in ("tetrachoric", "vasicek"):
            assert_close(precise.cdf(*point, bits=128, method=method), expected, 128)
    for bits in 1, 24, 53, 100:
        assert_close(precise.cdf(*point, bits=bits), expected, bits)
    with mpmath.workprec(200):
        assert_close(precise.logcdf(*point, bits=100), mpmath.log(expected), 100)


@pytest.mark.parametrize("point", OWENS_T_POINTS, ids=str)
def test_owens_t_is_relatively_accurate_by_every_fast_method(point):
    expected = oracle.owens_t(*point, bits=128)
    for method in ["auto", *OWENS_T_METHODS]:
        if method not in ("tetrachoric", "vasicek"):
            assert_close(precise.owens_t(*point, bits=128, method=method), expected, 128)


@pytest.mark.parametrize("method", ["tetrachoric", "vasicek"])
def test_the_original_series_are_relatively_accurate_too(method):
    for h, a in (1.0, 0.4), (9.0, -3.0):  # He₂(1) = 0 must not end the sum.
        assert_close(precise.owens_t(h, a, bits=80, method=method), oracle.owens_t(h, a, 80), 80)
    assert_close(precise.cdf(-4, -3, -0.5, bits=80, method=method), oracle.cdf(-4, -3, -0.5, 80), 80)


@pytest.mark.parametrize("method", ["auto", *CDF_METHODS])
def test_eq_16_at_1024_bits(method):
    with mpmath.workprec(2048):
        rho, phi = mpmath.sqrt(2) / 2, mpmath.ncdf(mpf("2.1"))
        a, b = precise.cdf("2.1", 0, [rho, -rho], bits=1024, method=method)
        assert abs(a - phi * (1 - phi / 2)) < mpf(2) ** -1024
        assert abs(b - phi**2 / 2) < mpf(2) ** -1024


@given(st.floats(-60, 60), st.integers(1, 600))
def test_eq_16_in_the_tails(h, bits):
    with mpmath.workprec(bits + 64):
        phi = mpmath.ncdf(h)
        assert_close(precise.cdf(h, 0, -mpmath.sqrt(2) / 2, bits=bits), phi**2 / 2, bits)
        assert_close(precise.owens_t(h, 1, bits=bits), phi * mpmath.ncdf(-h) / 2, bits)


@given(st.floats(-50, 50), st.floats(-50, 50), st.floats(-1, 1), st.integers(1, 300))
def test_two_quadrants_make_a_half_plane(x, y, rho, bits):
    with mpmath.workprec(bits + 64):
        assert_close(
            precise.cdf(x, y, rho, bits=bits) + precise.cdf(x, -y, -rho, bits=bits), mpmath.ncdf(x), bits
        )


@given(st.floats(-45, 45), st.floats(-45, 45), st.floats(-1, 1))
def test_the_asymptotic_series_agrees_with_the_convergent_one(x, y, rho):
    # More bits move the change of method outwards.
    assert_close(precise.cdf(x, y, rho, bits=30), precise.cdf(x, y, rho, bits=1500), 30)


@pytest.mark.parametrize(("x", "y"), [(1.5, 2.0), (9.0, 12.0), (300.0, 300.0), (-1e4, 1e4), (-1e100, -1e100)])
def test_logcdf_from_next_to_one_to_far_past_underflow(x, y):
    with mpmath.workprec(1000):
        expected = sum(
            mpmath.log1p(-mpmath.ncdf(-z)) if z > 0 else mpmath.log(mpmath.ncdf(z)) for z in (x, y)
        )
    assert_close(precise.logcdf(x, y, 0, bits=200), expected, 200)


@pytest.mark.parametrize("bits", [2, 53, 128])
def test_logcdf_next_to_a_quarter(bits):
    with mpmath.workprec(500):
        for rho in 2.0 ** -np.arange(bits + 30, bits + 60):
            assert_close(precise.logcdf(0, 0, rho, bits=bits), -mpmath.log(4), bits)


def test_edges():
    with mpmath.workprec(1500):
        phi = mpmath.ncdf
        assert_close(precise.cdf(-30, 2, 1), phi(-30), 128)
        assert_close(precise.cdf(31, -30, -1), phi(-30) - phi(-31), 128)
        assert_close(precise.cdf(1e-300, 0, -1), phi(1e-300) - 0.5, 128)
        assert_close(precise.cdf(inf, -3, -0.5), phi(-3), 128)
        assert_close(precise.logcdf(inf, 30, 0.5), mpmath.log1p(-phi(-30)), 128)
        assert_close(precise.owens_t(-20, "-inf"), -phi(-20) / 2, 128)
        assert_close(precise.owens_t(0, 1e300), mpmath.atan(1e300) / (2 * mpmath.pi), 128)
        assert_close(precise.cdf(0, 0, "-0.5"), mpf(1) / 6, 128)
    assert precise.cdf([-inf, 1, inf, 1e300], [inf, -1, inf, 1e300], [0.5, -1, 0, 0.5]) == [0, 0, 1, 1]
    assert precise.logcdf([-inf, 1, inf], [0, -1, inf], [0.5, -1, 0]) == [-inf, -inf, 0]
    assert precise.owens_t([0, inf, 1], [inf, inf, 0]) == [0.25, 0, 0]


def test_arguments_are_read_exactly():
    tenth = precise.owens_t("0.1", "0.1", bits=200)
    assert_close(tenth, oracle.owens_t("0.1", "0.1", 200), 200)
    assert tenth == precise.owens_t(Fraction(1, 10), Decimal("0.1"), bits=200)
    assert (
        tenth != precise.owens_t(0.1, 0.1, bits=200) == precise.owens_t(mpf(0.1), np.float64(0.1), bits=200)
    )
    # ρ is 1e-200 from -1, far below the precision asked for, and Φ₂ is arccos(-ρ)/2π.
    with mpmath.workprec(200):
        expected = mpmath.sqrt(mpf("2e-200")) / (2 * mpmath.pi)
    assert_close(precise.cdf(0, 0, "-0." + "9" * 200, bits=64), expected, 64)


def test_sequences_broadcast_to_lists():
    x, y = np.array([[-1.0], [2.0]], np.float32), ["0.5", mpf(1), jnp.asarray(3.0)]
    expected = [[precise.cdf(a, b, 0.25) for b in (0.5, 1, 3)] for a in (-1, 2)]
    assert precise.cdf(x, y, jnp.asarray(0.25)) == expected
    assert precise.owens_t(range(2), np.int64(1)) == [0.125, precise.owens_t(1, 1)]
    assert precise.cdf([], 0, 0) == []
    assert isinstance(precise.cdf(np.array(1.0), 0, 0), mpf)


def test_global_precision_is_neither_used_nor_changed():
    expected = precise.logcdf("2.3", "1.7", "-0.4", bits=300), precise.owens_t(2, -inf, bits=300)
    with mpmath.workprec(7):
        assert (
            precise.logcdf("2.3", "1.7", "-0.4", bits=300),
            precise.owens_t(2, -inf, bits=300),
        ) == expected
        with pytest.raises(ValueError, match="terms"):
            precise.owens_t(1e-6, 1e6, method="tetrachoric")
        assert mpmath.mp.prec == 7


def test_threads_keep_their_own_precision():
    def evaluate(bits):
        return precise.cdf(-3, 1, 0.5, bits=bits, method="recursion1")

    precisions = [20, 200] * 8
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(evaluate, precisions)) == list(map(evaluate, precisions))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((0, 0, 0), {"bits": 10**9}, "limit of 16,384"),
        ((0, 0, 0), {"bits": 0}, "from 1"),
        ((0, 0, 0), {"bits": 53.5}, "integer"),
        ((0, 0, 0), {"method": "quad"}, "'auto', 'recursion1', 'recursion2', 'tetrachoric'"),
        ((0, 0, "1.00000000000000000000001"), {}, r"outside \[-1, 1\]"),
        ((inf, inf, inf), {}, r"outside \[-1, 1\]"),
        ((nan, 0, 0), {}, "x is NaN"),
        ((0, [1, mpmath.nan], 0), {}, "y is NaN"),
        ((0, 0, "nan"), {}, "rho is NaN"),
        (("one", 0, 0), {}, "not a decimal number"),
        (("1e999999999999", 0, 0), {}, "size limit"),
        ((mpf("1e-999999999999"), 0, 0), {}, "size limit"),
        (([1, 2], [1, 2, 3], 0), {}, "do not broadcast"),
        ((0, 0, "0." + "9" * 20_000), {}, "working precision"),
        ((1e-4, 1, 0.5), {"method": "tetrachoric", "bits": 16_384}, "100,000 terms"),
        ((1, 0.5001, 0.5), {"method": "vasicek"}, "100,000 terms"),
    ],
)
def test_bad_requests_fail_with_the_cause(arguments, options, message):
    for function in precise.cdf, precise.logcdf:
        with pytest.raises(ValueError, match=message):
            function(*arguments, **options)


@pytest.mark.parametrize("value", [1j, mpmath.mpc(1, 1), None, [[1], [1, 2]]])
def test_what_is_not_real_is_a_type_error(value):
    with pytest.raises(TypeError, match="Pass real numbers"):
        precise.owens_t(value, 1)


def run_python(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, check=False)


def test_without_mpmath_the_error_names_the_extra():
    run = run_python("import sys; sys.modules['mpmath'] = None; import jax_bvn.series, jax_bvn.precise")
    assert "pip install mpmath" in run.stderr


def test_results_are_the_same_without_gmpy2():
    call = "precise.cdf([0.5, -40], -1, -0.3, bits=300)"
    code = f"import mpmath; from jax_bvn import precise; print(mpmath.libmp.BACKEND, mpmath.nstr({call}, 90))"
    expected = mpmath.nstr(precise.cdf([0.5, -40], -1, -0.3, bits=300), 90)
    assert run_python(code, MPMATH_NOGMPY="1").stdout.strip() == f"python {expected}"


@pytest.mark.sweep
@pytest.mark.skipif(not SHARED.is_dir(), reason="needs the shared reference values")
@pytest.mark.parametrize(("table", "name"), [("cdf", "logcdf"), ("owens_t", "owens_t")])
def test_against_ball_arithmetic(table, name):
    with open(SHARED / "reference" / f"{table}.csv") as file:
        for row in csv.DictReader(file):
            point = [float(row[key]) for key in ("x", "y", "rho", "h", "a") if key in row]
            value = float(getattr(precise, name)(*point, bits=64))
            assert value == pytest.approx(float(row[name]), rel=2.3e-16, abs=1e-307), row
