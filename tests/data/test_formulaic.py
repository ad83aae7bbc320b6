"""What `_data/formulas/internals.py` takes from formulaic without a promise, and which it may change."""

import ast
import tomllib

import formulaic
import numpy as np
import pytest

from jax_bvn._data.formulas import internals
from tests.support import ROOT


def centred_twice():
    call = ast.parse("center(x)", mode="eval")
    internals.give_state(call.body, ast.Name("state", ast.Load()))
    code, scope = compile(ast.fix_missing_locations(call), "", "eval"), internals.transforms() | {"state": {}}
    return [eval(code, scope | {"x": np.array(x)}).tolist() for x in ([1.0, 3.0], [7.0])]


def stateful_calls():
    return [
        internals.is_stateful(ast.parse(f"{name}(x)", mode="eval").body) for name in ("bs", "poly", "log")
    ]


def coded_values():
    bs = internals.transforms()["bs"](np.arange(9.0), df=3, _state={})
    return internals.has_coding(bs), internals.has_coding(np.arange(9.0))


USES = {
    "the terms of each side": (
        lambda: internals.parse_sides("y ~ . + 2:log( x )", ["y", "x"]),
        (
            [[("y",)], [("1",), ("x",), ("2", "log(x)")]],
            {"y": "lookup", "1": "literal", "x": "lookup", "2": "literal", "log(x)": "python"},
        ),
    ),
    "the tree of operators": (
        lambda: list(internals.operations("y ~ . - x:z", ["y", "x"])),
        [("-", [("1",), ("x",)], [("x", "z")]), (":", [("x",)], [("z",)])],
    ),
    "terms made by hand": (
        lambda: internals.model_matrix([("1",), ("2", "f(x)")], {"f(x)": np.array([3.0])}, 1).to_dict("list"),
        {"Intercept": [1], "f(x)": [6]},
    ),
    "the mark of a stateful transform": (stateful_calls, [True, True, False]),
    "the state of a transform": (centred_twice, [[-1, 1], [5]]),
    "values with a coding": (coded_values, (True, False)),
}


@pytest.mark.parametrize("part", USES)
def test_formulaic_still_offers(part):
    use, expected = USES[part]
    advice = f"formulaic {formulaic.__version__} has changed {part}: adapt _data/formulas/internals.py"
    try:
        assert use() == expected, advice
    except (AttributeError, ImportError, KeyError, TypeError) as error:
        raise AssertionError(advice) from error


def test_the_cap_admits_no_later_series_than_the_one_tested():
    major, minor = map(int, formulaic.__version__.split(".")[:2])
    extra = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]["fit"]
    assert next(line for line in extra if line.startswith("formulaic")).endswith(f",<{major}.{minor + 1}")
