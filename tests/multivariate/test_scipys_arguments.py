"""Calls that were written for `scipy.stats.multivariate_normal`."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from jax_bvn import multivariate_normal as mvn
from jax_bvn import multivariate_t
from tests.reference import structured

pytestmark = pytest.mark.usefixtures("x64")
COV = np.array([[2.0, 0.6], [0.6, 1.0]])
# With these correlations the orthant at 0 has the mass 1/(d + 1).
HALVES = 0.5 + 0.5 * np.eye(5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        (([1.0], None, 1.0, False), {}),
        (([1.0, 2], None, COV), {"lower_limit": -1}),
        (([1.0, 2], [0, 1], COV, True, 10**6, 1e-8, 1e-8), {"lower_limit": [-1, 0]}),
        (([1.0, 2], None, stats.Covariance.from_cholesky(np.linalg.cholesky(COV))), {"rng": 3}),
        (([1.0, 2], 0.5, stats.Covariance.from_cholesky(np.linalg.cholesky(COV))), {"rng": np.random}),
        (([1.0, 2], [0, 1], COV, 1, 10**6), {}),
        (([1.0, 2], [0, 1], None), {"allow_singular": True, "maxpts": None, "rng": np.random.default_rng(0)}),
    ],
)
def test_the_same_call_gives_the_same_result(arguments, options):
    expected = stats.multivariate_normal.cdf(*arguments, **options)
    np.testing.assert_allclose(mvn.cdf(*arguments, **options), expected, rtol=1e-12)


@pytest.mark.parametrize("number", [0, 1, np.int64(1)])
def test_a_bare_zero_or_one_in_the_fourth_place_is_the_lower_limit_with_a_warning(number):
    with pytest.warns(UserWarning, match=f"lower_limit={number} or allow_singular={bool(number)}") as caught:
        actual = mvn.cdf([2.0], None, 1.0, number)
    assert caught[0].filename == __file__
    np.testing.assert_allclose(actual, special.ndtr(2) - special.ndtr(number))


@pytest.mark.parametrize("number", [0.0, 1.0, -1, [0]])
def test_any_other_number_there_is_the_lower_limit(number):
    np.testing.assert_allclose(mvn.cdf([2.0], None, 1.0, number), special.ndtr(2) - special.ndtr(number))


def test_a_maxpts_of_zero_is_the_default():
    def program(**options):
        return str(jax.make_jaxpr(lambda x: mvn.cdf(x, cov=HALVES, **options))(np.zeros(5)))

    assert program(maxpts=0) == program()


def test_the_t_takes_scipys_none_and_global_generator():
    actual = multivariate_t.cdf([1.0], df=None, random_state=np.random)
    np.testing.assert_allclose(actual, stats.cauchy.cdf(1), rtol=1e-12)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"points": 64, "maxpts": 64}, TypeError, "Pass only one"),
        ({"key": jax.random.key(0), "rng": 0}, TypeError, "Pass only one"),
        ({"abseps": -1}, ValueError, "abseps must be 0 or more"),
        ({"releps": "tight"}, TypeError, "releps must be a number"),
        ({"eps": 1e-3}, TypeError, "no option 'eps'"),
    ],
)
def test_bad_options_raise(options, error, message):
    with pytest.raises(error, match=message):
        mvn.cdf([0, 0], **options)


def test_an_accuracy_beyond_the_dtype_warns():
    with pytest.warns(UserWarning, match="precision of float32"):
        mvn.cdf(np.float32(1), releps=1e-9)


def test_an_accuracy_that_traced_code_cannot_check_warns():
    with pytest.warns(UserWarning, match="neither pursued nor checked"):
        jax.eval_shape(lambda: mvn.cdf(np.zeros(5), abseps=1e-5))
    jax.eval_shape(lambda: mvn.cdf(np.zeros(2), abseps=1e-5))


@pytest.mark.slow
def test_a_requested_accuracy_is_reached_or_reported():
    options = {"cov": HALVES, "maxpts": 64}
    values = [mvn.cdf(np.zeros(5), **options, releps=0.1, rng=seed) for seed in (0, 0, 1)]
    assert values[0] == values[1] != values[2]
    np.testing.assert_allclose(values, 1 / 6, rtol=1e-2)
    with pytest.warns(UserWarning, match="at most 64 lattice points"):
        mvn.cdf(np.zeros(5), **options, abseps=1e-7, rng=0)


@pytest.mark.sweep
def test_the_points_rise_to_meet_a_tolerance():
    chain, upper = 0.9 ** abs(np.subtract.outer(range(10), range(10))), np.ones(10)
    value, error = mvn.logcdf_with_error(upper, cov=chain, releps=1e-5)
    assert 3 * error < 1e-5
    assert value == pytest.approx(structured.markov_chain(-np.inf * upper, upper, 0.9).log_p, abs=1e-5)


@pytest.mark.parametrize(
    ("cov", "message"),
    [
        (np.tril(COV), "only its lower triangle"),
        (np.triu(COV), "only its upper triangle"),
        ([[2, 0.1], [0.6, 1]], "far from symmetric.*the lower triangle"),
    ],
)
def test_a_matrix_far_from_symmetric_is_averaged_with_a_warning(cov, message):
    with pytest.warns(UserWarning, match=message) as caught:
        actual = mvn.cdf([1.0, 2], cov=cov)
    assert caught[0].filename == __file__
    assert actual == mvn.cdf([1.0, 2], cov=(cov + np.transpose(cov)) / 2)


def test_rounding_is_no_asymmetry():
    np.testing.assert_allclose(mvn.cdf([1.0, 2], cov=COV + np.triu(COV) * 1e-7), mvn.cdf([1.0, 2], cov=COV))
