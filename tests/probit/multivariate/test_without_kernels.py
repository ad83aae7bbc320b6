"""What `fit_multivariate` does without a kernel past two dimensions: two equations, checks, the Hessian."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jax_bvn import probit
from jax_bvn.probit._estimation.multivariate import _effort
from jax_bvn.probit._likelihood.ghk_hessian import simulated_hessians
from tests.support import FORMULAS, jacobian, phi2

THREE = ["a ~ x", "b ~ x", "d ~ x"]


@pytest.mark.parametrize(
    ("formulas", "options"),
    [
        (FORMULAS["binary"], {"freq_weights": "n", "cov_type": "opg"}),
        (FORMULAS["binary"], {"sample_weights": "n", "levels": {"a": [1, 0]}}),
        (("a ~ x + z", "treated ~ a + w + g"), {"cov_type": "cluster", "groups": np.arange(600) // 7}),
    ],
)
def test_two_equations_equal_fit(data, formulas, options):
    data = data.assign(n=1 + data.index % 3, x=data.x.mask(data.index % 50 == 0))
    actual, expected = (
        probit.fit_multivariate(formulas, data, **options),
        probit.fit(*formulas, data, **options),
    )
    np.testing.assert_array_equal(actual.tidy(), expected.tidy())
    pd.testing.assert_frame_equal(actual.cov_params(), expected.cov_params())
    pd.testing.assert_series_equal(actual.wald_test(), expected.wald_test())
    assert (actual.llf, actual.llf_error, actual.n_missing, actual.bic) == (expected.llf, 0, 12, expected.bic)
    if "sample_weights" not in options:
        pd.testing.assert_series_equal(actual.lr_test(), expected.lr_test())
    for which in ("marginal", "joint", "linear"):
        pd.testing.assert_frame_equal(actual.predict(data, which), expected.predict(data, which), rtol=1e-10)


def selected_sample(seed):
    generator = np.random.default_rng(seed)
    x, errors = generator.normal(size=600), generator.multivariate_normal([0] * 3, 0.5 + 0.5 * np.eye(3), 600)
    data = pd.DataFrame(0.5 * x[:, None] + errors > 0, columns=[*"abd"]).astype(float).assign(x=x)
    return data.assign(b=data.b.where(data.a == 1))


@pytest.mark.parametrize("order", [1, -1])
def test_an_outcome_that_selects_the_other_gives_the_highest_maximum_of_the_selection_model(order):
    data = selected_sample(140)  # It has a lower maximum at rho = -0.63.
    result = probit.fit_multivariate(THREE[:2][::order], data)
    assert result.llf == pytest.approx(probit.fit(*THREE[:2], data, kind="selection").llf)
    assert result.corr.a.b < -0.98
    assert result.wald_test("rho(b,a) = 0").equals(result.wald_test("rho(a, b) = 0"))


def test_selection_among_three_outcomes_warns():
    with pytest.raises(probit.DataWarning, match="'b' is observed at only one level of 'a'"):
        probit.fit_multivariate(THREE, selected_sample(0))  # The tests turn warnings into errors.


def test_either_of_two_outcomes_may_be_missing(data):
    data = data.assign(a=data.a.mask(data.index % 5 == 0), b=data.b.mask(data.index % 4 == 0))
    # A regressor is not needed where its outcome is missing.
    result = probit.fit_multivariate(["a ~ z", "b ~ w"], data.assign(z=data.z.where(data.a.notna())))
    assert (result.nobs, result.n_missing) == (570, 30)

    def loglik(theta):
        signs = (2 * data[["a", "b"]] - 1).to_numpy().T
        limits = np.nan_to_num(signs * [theta[0] + theta[1] * data.z, theta[2] + theta[3] * data.w], nan=30)
        return np.log(phi2(*limits, np.nan_to_num(signs.prod(axis=0)) * theta[4])).sum()

    table = result.tidy()
    theta = table.estimate.to_numpy()
    assert result.llf == pytest.approx(loglik(theta), abs=1e-9)
    np.testing.assert_allclose(jacobian(loglik, theta), 0, atol=1e-5)
    hessian = jacobian(lambda point: jacobian(loglik, point, 1e-4), theta, 1e-4)
    np.testing.assert_allclose(table.se, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=1e-5)
    assert "a: success is 1, failure is 0, missing in 90" in str(result.summary())
    assert result.predict().isna().sum().tolist() == [90, 0]


@pytest.mark.parametrize(
    ("formulas", "options", "message"),
    [
        ("a ~ x", {}, "must be a list"),
        (["a ~ x"], {}, "at least 2"),
        ([f"y{k} ~ x" for k in range(31)], {}, "Too many equations: 31"),
        (["a ~ x", "b ~ x", "a ~ z"], {}, "Several formulas have the outcome 'a'"),
        (["a ~ d", "b ~ a", "d ~ b"], {}, "'a', 'b' and 'd' are regressors of each other"),
        (["a ~ x", "b ~ x", "low ~ x"], {}, "'low' has 3 levels.*missing answer.$"),
        (["a ~ x", "b ~ x", "I(x > 99) ~ z"], {}, "constant"),
        (["a ~ x", "b ~ x", "d ~ x + I(2 * x)"], {}, "collinear"),
        (["a ~ x", "early ~ x", "late ~ x"], {}, "'early' and 'late' are never observed in the same row"),
        (["a ~ x", "b ~ x", "d ~ if_d"], {}, "'if_d' is missing wherever 'd' is 0"),
        (THREE, {"points": 5}, "points must be from 32"),
        (THREE, {"seed": -1}, "seed must be"),
        (THREE, {"cov_type": "cluster"}, "go together"),
    ],
)
def test_a_mistake_is_named(data, formulas, options, message):
    data = data.assign(early=data.b[:300], late=data.d[300:], if_d=data.x.where(data.d == 1))
    with pytest.raises((TypeError, ValueError), match=message):
        probit.fit_multivariate(formulas, data, **options)


@pytest.mark.parametrize(
    ("outcome", "message"),
    [("x > 0", "'x' predicts 'y' perfectly"), ("x > z", "combination of.*'y:x', 'y:z'")],
)
def test_separation_is_named(data, outcome, message):
    with pytest.warns(probit.SeparationWarning, match=message):
        result = probit.fit_multivariate([*THREE, "both ~ w", "y ~ x + z"], data.assign(y=data.eval(outcome)))
    assert not result.converged
    assert np.isnan([*result.bse, result.llf_error, result.corr_se.a.b, result.lr_test().pvalue]).all()
    assert "Do not use these estimates" in str(result.summary())
    with pytest.warns(probit.ConvergenceWarning, match="did not converge"):
        result.predict()


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.floats(-1.2, 1.2), min_size=6, max_size=6), st.permutations([1, -1, 0]))
def test_simulated_hessians_matches_differences_of_a_bivariate_probability(point, signs):
    """With one of three outcomes missing, the probability is bivariate."""
    point, signs, below = np.array(point), np.array(signs), np.tril_indices(3, -1)

    def factor(theta):
        matrix = np.zeros((3, 3))
        matrix[below] = theta[3:]
        return matrix

    def log_p(theta):
        rows = (signs[:, None] * (np.eye(3) + factor(theta)))[signs != 0]
        scales = np.linalg.norm(rows, axis=1)
        return np.log(phi2(*(signs * theta[:3])[signs != 0] / scales, rows[0] @ rows[1] / scales.prod()))

    columns = [np.tile(vector[:3, None], 4) for vector in (point, signs, jacobian(log_p, point))]
    in_indices, mixed, in_factor = simulated_hessians(
        columns[0], factor(point), *columns[1:], np.full(4, 0.25), 4096, np.random.default_rng(0)
    )
    actual = np.block([[in_indices.sum(-1), mixed.sum(-1)], [mixed.sum(-1).T, in_factor]])
    expected = jacobian(lambda theta: jacobian(log_p, theta, 1e-3), point, 1e-3)
    np.testing.assert_allclose(actual, expected, atol=0.01 * max(1, abs(expected).max()))


def test_patterns_are_read_in_the_levels_of_the_data(data):
    result = probit.fit_multivariate(FORMULAS["binary"], data.assign(b=data.b.map({0: "no", 1: "yes"})))
    joint = result.predict(which="joint")
    for which in (
        [1, "no"],
        {"b": "no", "a": 1},
        np.array([[1, "no"]], object),
        pd.DataFrame([{"a": 1, "b": "no"}]),
    ):
        pd.testing.assert_frame_equal(result.predict(which=which), joint[["a=1, b=no"]])
    margins = result.predict(which=[[None, "no"], {"a": 0}])
    np.testing.assert_allclose(margins, 1 - result.predict()[["b=yes", "a=1"]], atol=1e-15)
    assert result.predict(data[:0], "joint").shape == (0, 4)
    mistakes = {
        "each of": [1],
        "outcomes are": {"c": 1},
        "has the levels": [1, 0],
        "some outcome": {},
        "one of": "all",
    }
    for message, which in mistakes.items():
        with pytest.raises(ValueError, match=message):
            result.predict(which=which)


def test_all_patterns_of_many_outcomes_are_refused(data):
    formulas = [f"I(x > {k / 10}) ~ x" for k in range(11)]  # Separated, so that nothing is compiled.
    with pytest.warns(probit.SeparationWarning):
        result = probit.fit_multivariate(formulas, data)
    with pytest.raises(ValueError, match="2,048 patterns"):
        result.predict(which="joint")


@pytest.mark.parametrize(
    ("rows", "count", "points"), [(10**4, 1, 64), (64, 100, 512), (64, 10**9, 4096), (10**5, 1000, 64)]
)
def test_large_weights_raise_the_effort_within_its_budget(rows, count, points):
    chosen, copies = _effort(np.full(rows, float(count)), None)
    assert chosen == points
    assert (copies > 1).all() == (count > 1)
    assert (copies - 1).sum() * chosen <= max(2**21, rows * chosen)
