"""Failure is never silent."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from jax_bvn import probit
from jax_bvn._fitting import newton
from tests.support import FORMULAS, errors

FIRST, SECOND = FORMULAS["binary"]


def assert_failure(category, pattern, *arguments, **options):
    with pytest.warns(category, match=pattern) as caught:
        result = probit.fit(*arguments, **options)
    assert [warning.filename for warning in caught] == [__file__]
    assert not result.converged
    assert np.isnan(
        [*errors(result), *result.pvalues, result.lr_test().pvalue, result.wald_test().pvalue]
    ).all()
    assert "Do not use these estimates" in str(result.summary())
    return result


@pytest.mark.slow
@pytest.mark.parametrize("kind", FORMULAS)
def test_a_dummy_that_decides_a_few_rows(kind, data):
    first, second = FORMULAS[kind]
    data["giveaway"] = (data[first.split()[0]] == 0) & (data.index < 20)
    assert_failure(probit.SeparationWarning, "giveaway", first + " + giveaway", second, data, kind=kind)


def test_complete_separation(data):
    result = assert_failure(
        probit.SeparationWarning, "'z' predicts 'a'", FIRST, SECOND, data.assign(a=data.z > 0.3)
    )
    with pytest.warns(probit.ConvergenceWarning, match="did not converge"):
        result.predict()
    with pytest.raises(ValueError, match="no estimate"):
        result.bootstrap()


def test_separation_by_a_combination(data):
    assert_failure(
        probit.SeparationWarning, "'a:x', 'a:z'", FIRST, SECOND, data.assign(a=data.x + data.z > 0)
    )


def test_separation_by_the_base_level_of_a_factor(data):
    data.loc[data.g == "p", "b"] = 1
    assert_failure(probit.SeparationWarning, r"'b:g\[T.q\]'", FIRST, SECOND + " + g", data)


def test_separation_at_one_cut_point(data):
    data["upper"] = data.high >= 2
    assert_failure(probit.SeparationWarning, "upper", "low ~ x", "high ~ w + upper", data, kind="ordered")


@pytest.mark.parametrize(("second", "sign"), [("a", r"\+1"), ("1 - a", "-1"), ("both", r"\+1")])
@pytest.mark.parametrize("regressors", ["1", "x"])
def test_rho_runs_to_the_boundary(second, sign, regressors, data):
    data["c"] = data.eval(second)
    assert_failure(
        probit.BoundaryWarning,
        f"boundary at {sign}.*'a' and 'c'",
        f"a ~ {regressors}",
        f"c ~ {regressors}",
        data,
    )


@pytest.mark.parametrize(
    ("kind", "formulas"),
    [
        ("selection", ("a ~ 1", "b ~ 1")),
        ("selection", ("a ~ d", "b ~ d")),
        ("partial", ("both ~ 1", "both ~ 1")),
        pytest.param("partial", ("both ~ d", "both ~ 1"), marks=pytest.mark.sweep),
        ("binary", ("a ~ 1", "b ~ a")),
    ],
)
@pytest.mark.slow
def test_a_model_that_is_not_identified(kind, formulas, data):
    assert_failure(probit.SingularHessianWarning, "do not identify '", *formulas, data, kind=kind)


def test_a_failed_line_search_is_not_blamed_on_maxiter(data, monkeypatch):
    monkeypatch.setattr(newton, "_SHORTEST_STEP", 2)  # It gives up at once.
    assert_failure(probit.ConvergenceWarning, "No step led uphill. Simplify", FIRST, SECOND, data)


def test_running_out_of_steps(data):
    assert_failure(
        probit.ConvergenceWarning, "Raise maxiter", *FORMULAS["partial"], data, kind="partial", maxiter=1
    )


def test_failed_bootstrap_replicates_are_counted(data):
    data["rare"] = data.index.isin([data.a.idxmin(), data.a.idxmax()])
    result = probit.fit(FIRST + " + rare", SECOND, data)
    with pytest.warns(probit.ConvergenceWarning, match="of 8 bootstrap fits"):
        assert 0 < result.bootstrap(8, seed=0).rho.isna().sum() < 8


@pytest.mark.parametrize(
    ("first", "second", "options", "pattern"),
    [
        ("a ~ x + z + sum", SECOND, {}, "'sum' is collinear with 'x', 'z'.*Remove"),
        ("a ~ x + one", SECOND, {}, "'one' is collinear with 'Intercept'"),
        ("a ~ x + I(0 * z)", SECOND, {}, r"'I\(0 \* z\)' is 0"),
        ("low ~ one", "high ~ x", {"kind": "ordered"}, "'one' is collinear with 'the cut points'"),
        ("one ~ x", SECOND, {}, "'one' is constant"),
        (FIRST, "same ~ x", {"kind": "selection"}, "'same' is constant"),
        ("low ~ x", SECOND, {}, "'low' has 3 levels.*kind='ordered'"),
        ("g ~ x", "high ~ x", {"kind": "ordered"}, "'g' has 3 unordered levels.*ordered=True"),
        ("z ~ x", "high ~ x", {"kind": "ordered"}, "'z' has 600 levels"),
        ("a ~ endless", SECOND, {}, "'endless'.*infinite or undefined in 1 row"),
        ("a ~ np.log(x)", SECOND, {}, r"'np.log\(x\)'.*undefined"),
        ("a ~ nothing", SECOND, {}, "no values in 'nothing'"),
        ("a ~ C(x)", SECOND, {}, "'x' would be a factor with 600 levels"),
        ("a ~ Intercept", SECOND, {}, "column named 'Intercept'"),
        ("a ~ typo", SECOND, {}, "no column 'typo'"),
        ("a ~ helper(x)", SECOND, {}, "helper.*as a column"),
        ("a ~ jumble", SECOND, {}, "'jumble' mixes text"),
        ("a ~ my column", SECOND, {}, "backticks"),
        ("x + z", SECOND, {}, "one outcome"),
        ("a ~ 0", SECOND, {}, "nothing to estimate"),
        ("a ~ a + x", SECOND, {}, "its own equation"),
        ("a ~ b", "b ~ a", {}, "regressors of each other"),
        (FIRST, "b ~ a", {"kind": "selection"}, "neither can be"),
        (FIRST, FIRST, {}, "kind='partial'"),
        (FIRST, SECOND, {"kind": "partial"}, "one observed outcome"),
        (FIRST, SECOND, {"kind": "heckman"}, "kind must be one of"),
        (FIRST, SECOND, {"freq_weights": "x"}, "'x' is negative"),
        (FIRST, SECOND, {"sample_weights": "endless"}, "'endless' is infinite"),
        (FIRST, SECOND, {"freq_weights": [1, 2]}, "'freq_weights' has 2 values"),
        (FIRST, SECOND, {"freq_weights": pd.Series(1, range(1, 601))}, "index of 'freq_weights'"),
        (FIRST, SECOND, {"offsets": "x"}, "must be a pair"),
        (FIRST, SECOND, {"cov_type": "cluster"}, "go together"),
        (FIRST, SECOND, {"groups": "g"}, "go together"),
        (FIRST, SECOND, {"cov_type": "cluster", "groups": "one"}, "two or more"),
        (FIRST, SECOND, {"cov_type": "opg", "sample_weights": "one"}, "not valid with sample_weights"),
        (FIRST, SECOND, {"maxiter": 0}, "positive integer"),
    ],
)
def test_bad_input_is_named(first, second, options, pattern, data):
    endless, jumble = np.r_[np.inf, np.ones(599)], ["many", *range(599)]
    data = data.assign(
        sum=data.x + data.z, one=1, same=data.a, endless=endless, nothing=np.nan, jumble=jumble
    )
    with pytest.raises(ValueError, match=pattern):
        probit.fit(first, second, data, **options)


def test_data_must_be_a_table():
    with pytest.raises(TypeError, match="DataFrame or a dict"):
        probit.fit(FIRST, SECOND, np.zeros((5, 5)))


def test_without_the_extra_the_jax_layers_work_and_the_error_names_the_command():
    script = """
import sys
sys.modules.update(pandas=None, formulaic=None, tqdm=None)
from jax_bvn import copula, probit
fitted = copula.fit([0.2, 0.4, 0.7], [0.3, 0.8, 0.6])
print(round(float(probit.binary_loglik(0, 0, 1, 1, 0)), 3), fitted.converged)
probit.fit("a ~ 1", "b ~ 1", {})
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert run.stdout == "-1.386 True\n"
    assert 'pip install "formulaic<1.3" jinja2 pandas tqdm' in run.stderr.splitlines()[-1]
