import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import ndtr, ndtri

from jax_bvn import copula, datasets
from tests.support import box, shared_case

ANES = datasets.anes96()


def test_polychoric_matches_lavaan():
    """The figures are from lavCor in lavaan 0.6.14."""
    result = copula.polychoric(ANES.selfLR, ANES.PID)
    assert (result.converged, result.nobs) == (True, 944)
    assert result.rho == pytest.approx(0.632340387273, abs=1e-9)
    # lavaan divides by n - 1 where the sandwich has n.
    assert result.se == pytest.approx(0.0176331190892 * np.sqrt(943 / 944), rel=1e-6)
    assert result.thresholds[0][0] == pytest.approx(ndtri(16 / 944))
    assert copula.polychoric(pd.crosstab(ANES.selfLR, ANES.PID)).rho == result.rho


def test_polyserial_matches_polycor():
    """The figures are from polycor 0.8.1."""
    two_step, joint = (
        copula.polyserial(ANES.age, ANES.ClinLR, method=method) for method in ("two-step", "ml")
    )
    np.testing.assert_allclose([two_step.rho, two_step.se], [-0.04816593, 0.03364775], atol=1e-6)
    np.testing.assert_allclose([joint.rho, joint.se], [-0.04822356, 0.03369402], atol=1e-6)
    np.testing.assert_allclose(joint.thresholds[0][:2], [-1.198508, -0.121542], atol=1e-5)


def test_joint_polychoric_against_a_general_optimiser():
    table = np.array([[30, 9, 4], [12, 25, 3], [1, 22, 40]])

    def loss(theta):
        rows, columns = (np.r_[-np.inf, cuts, np.inf] for cuts in (theta[:2], theta[2:4]))
        return -np.sum(
            table * np.log(box(rows[:-1, None], rows[1:, None], columns[:-1], columns[1:], theta[4]))
        )

    peer = scipy.optimize.minimize(
        loss, [-0.5, 0.2, -0.5, 0.5, 0.6], method="Nelder-Mead", options={"xatol": 1e-8, "maxiter": 5000}
    )
    result = copula.polychoric(table, method="ml")
    np.testing.assert_allclose(
        [*np.ravel(result.thresholds), result.rho, result.llf], [*peer.x, -peer.fun], atol=1e-6
    )
    assert result.llf > copula.polychoric(table).llf


@pytest.mark.parametrize(
    "name", ["polychoric_anes96_empty_cells", "polychoric_bfi_A1_A2", "tetrachoric_lsat6_Q1_Q2"]
)
def test_reference_tables(name):
    case, data = shared_case(name)
    columns = [data[column] for column in case["variables"]]
    for method, expected in ("two-step", case), ("ml", case["ml"]["written_here"]):
        result = copula.polychoric(*columns, method=method)
        assert result.rho == pytest.approx(expected["rho"], abs=1e-8)
        assert result.se == pytest.approx(expected["rho_se"], rel=1e-3)


def test_reference_copula_fits_to_stock_returns():
    case, prices = shared_case("copula_eustock")
    ranks = copula.pseudo_observations(np.log(prices).diff())
    for pair in case["pairs"]:
        result, peer = copula.fit(*(ranks[name] for name in pair["variables"])), pair["pyvinecopulib"]["mle"]
        np.testing.assert_allclose([result.rho, result.llf], [peer["rho"], peer["loglik"]], atol=2e-6, rtol=0)


@settings(max_examples=40)
@given(st.lists(st.integers(1, 1000), min_size=4, max_size=4))
def test_a_tetrachoric_correlation_reproduces_its_table(counts):
    result = copula.polychoric(np.reshape(counts, (2, 2)))
    (x,), (y,) = result.thresholds
    assert box(-np.inf, x, -np.inf, y, result.rho) == pytest.approx(counts[0] / sum(counts), rel=1e-8)


@given(st.lists(st.tuples(st.floats(0.01, 0.99), st.floats(0.01, 0.99)), max_size=8))
def test_fit_finds_the_highest_maximum(points):
    """Points near the centre give the likelihood two maxima."""
    u, v = np.array([(0.45, 0.53), (0.52, 0.6), (0.57, 0.49), *points]).T
    x, y, grid = ndtri(u), ndtri(v), np.tanh(np.linspace(-6, 6, 2001))[:, None]
    profile = (stats.norm.logpdf(y, grid * x, np.sqrt(1 - grid**2)) - stats.norm.logpdf(y)).sum(axis=1)
    assert profile.max() - 1e-9 <= copula.fit(u, v).llf <= profile.max() + 1e-3


@pytest.mark.parametrize("margins", ["ranks", "known"])
def test_the_standard_error_of_fit_matches_simulation(margins):
    draws = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], (400, 1000))
    uniform = copula.pseudo_observations if margins == "ranks" else ndtr
    results = [copula.fit(*uniform(draw).T, margins=margins) for draw in draws]
    assert np.mean([r.se for r in results]) == pytest.approx(np.std([r.rho for r in results]), rel=0.1)


def test_pseudo_observations_share_ties_and_keep_labels():
    frame = pd.DataFrame(
        {"a": [3, 1, 3, None, 9], "b": pd.Categorical(list("lhhml"), list("lmh"), ordered=True)},
        list("vwxyz"),
    )
    expected = pd.DataFrame(
        {"a": np.array([2.5, 1, 2.5, np.nan, 4]) / 5, "b": np.array([1.5, 4.5, 4.5, 3, 1.5]) / 6}, frame.index
    )
    pd.testing.assert_frame_equal(copula.pseudo_observations(frame), expected)
    pd.testing.assert_series_equal(copula.pseudo_observations(frame.a), expected.a)
    np.testing.assert_array_equal(copula.pseudo_observations(frame[["a"]].to_numpy()), expected[["a"]])
    np.testing.assert_array_equal(
        copula.pseudo_observations(pl.DataFrame({"a": [3, 1, 3, None, 9]}))["a"], expected.a
    )


@pytest.mark.parametrize("method", ["two-step", "ml"])
@pytest.mark.parametrize(
    ("table", "rho"),
    [([[265, 31], [1023, 0]], -1), ([[5, 0], [0, 7]], 1), ([[4, 2, 0], [0, 3, 0], [0, 1, 9]], 1)],
)
def test_a_staircase_table_is_at_the_boundary(table, rho, method):
    with pytest.warns(copula.BoundaryWarning, match="boundary"):
        result = copula.polychoric(table, method=method)
    assert (result.rho, result.converged, np.isnan(result.se)) == (rho, False, True)


def test_the_correction_for_an_empty_cell_is_lavaans():
    """The figure is from lavaan 0.6.14 with its default zero.add."""
    assert copula.polychoric([[265, 31], [1023, 0]], correction=0.5).rho == pytest.approx(
        -0.8475461159, abs=1e-9
    )


def test_perfect_dependence_is_at_the_boundary():
    u = np.arange(1, 41) / 41
    for estimate in (
        lambda: copula.fit(u, 1 - u),
        lambda: copula.polyserial(ndtri(u), u < 0.5),
        lambda: copula.polyserial(u, u < 0.3, method="ml"),
    ):
        with pytest.warns(copula.BoundaryWarning, match="boundary"):
            result = estimate()
        assert (result.rho, result.converged) == (-1, False)


def test_codings_and_missing_values():
    expected = copula.polychoric(ANES.vote[2:], ANES.selfLR[2:]).rho
    names = ["far left", "left", "mild left", "centre", "mild right", "right", "far right"]
    scale = pd.Series(pd.Categorical.from_codes(ANES.selfLR - 1, names, ordered=True)).where(ANES.index != 0)
    vote = ANES.vote.map({0: "no", 1: "yes"}).where(ANES.index != 1)
    assert copula.polychoric(vote, scale).rho == expected
    assert copula.polychoric(vote, scale.sample(frac=1, random_state=0)).rho == expected
    assert copula.polychoric(vote.tolist(), scale.cat.reorder_categories(names[::-1])).rho == pytest.approx(
        -expected
    )


@pytest.mark.parametrize(
    ("estimate", "arguments", "pattern"),
    [
        (
            copula.polychoric,
            (pd.Series(list("abca"), name="colour"), [0, 1, 1, 0]),
            "'colour' has 3 unordered",
        ),
        (copula.polychoric, ([0, 1, 1], pd.Series([2, 2, 2], name="same")), "'same' is constant"),
        (copula.polychoric, ([0, 1, None, None], [None, None, 0, 1]), "'a' and 'b' have no common rows"),
        (copula.polychoric, ([0, 1], [0, 1, 1]), "must pair up"),
        (copula.polychoric, ([[1, -1], [2, 3]],), "not negative"),
        (copula.polychoric, ([[1, 0], [2, 0]],), "'columns' is constant"),
        (copula.polychoric, (ANES[["vote", "PID"]].to_numpy(),), "as two columns"),
        (copula.polyserial, ([1, 1, 1], [0, 1, 1]), "'x' is constant"),
        (copula.polyserial, ([1, 2, np.inf], [0, 1, 1]), "'x' is infinite"),
        (copula.polyserial, (list("abc"), [0, 1, 1]), "'x' must hold numbers"),
        (copula.polyserial, (ANES.vote, np.arange(944)), "'ordinal' has 944 levels"),
        (copula.fit, (ANES.age, ANES.age / 100), r"'age' is outside \[0, 1\]"),
        (copula.fit, ([0.1, 0.5, 0.7], [0.2, 0.5, 1]), "'v' is exactly 0 or 1"),
        (copula.fit, ([0.5, 0.5, 0.5], [0.2, 0.5, 0.9]), "'u' is constant"),
    ],
)
def test_bad_input_is_named(estimate, arguments, pattern):
    with pytest.raises(ValueError, match=pattern):
        estimate(*arguments)
