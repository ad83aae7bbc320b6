"""Reading the caller's data and formulas into a `Sample`.

`read_sample` parses the formulas, reads the columns that they use, evaluates the outcomes, and drops the
incomplete rows (listwise deletion). In a selection model, an unselected row needs nothing of the second
equation. In a multivariate one, a row needs nothing of an equation whose outcome it lacks. The design
matrices are built later, by `Sample.build`.

Weights, offsets and cluster groups are called extras. Each is keyed by its role, the argument of `fit` that
gave it: "freq_weights", "sample_weights", "offsets[0]", "offsets[1]" or "groups". Its source is what the
caller passed: the name of a column, or an array.
"""

import ast
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from jax_bvn._data.columns import Column
from jax_bvn._data.formulas.checks import warn_of_logical_sum, warn_of_misread_variable, warn_of_operators
from jax_bvn._data.formulas.design import evaluate_as_column, where_missing
from jax_bvn._data.formulas.evaluation import cross_row_steps
from jax_bvn._data.formulas.missing_values import any_missing
from jax_bvn._data.formulas.parsing import (
    ROWWISE_METHODS,
    Expression,
    Formula,
    callee_name,
    columns_in,
    identifiers_in,
    is_arithmetic,
    reads_other_rows,
)
from jax_bvn._data.levels import OrderAmbiguities, warn_of_guessed_orders
from jax_bvn._data.reading import read_numbers, read_variable, warn_of_missing_codes
from jax_bvn._data.tables import Table
from jax_bvn._data.weights import read_groups, read_weight, warn_of_fractions
from jax_bvn._messages import pandas, reprs
from jax_bvn.probit._estimation.outcome_checks import (
    check_dropped_rows,
    check_pairs,
    check_structure,
    rank_outcome,
    rank_outcomes,
)
from jax_bvn.probit._estimation.sample import OFFSETS, WEIGHTS, Sample, weights_of


def read_sample(texts: tuple[str, ...], data: Any, kind: str, sources: dict[str, Any], levels: Any) -> Sample:
    """Read the columns that the model uses, and drop the rows that lack any of them."""
    table = Table(data)
    available = [name for name in table.names if isinstance(name, str)]
    formulas = [Formula(text, available) for text in texts]
    outcome_expressions = [formula.outcome for formula in formulas]
    # `levels` may also name a computed outcome or an offset, which are not columns of the table.
    computed_outcomes = {outcome.text for outcome in outcome_expressions if outcome.column != outcome.text}
    column_levels = (
        {k: v for k, v in levels.items() if k not in (*computed_outcomes, *OFFSETS)}
        if isinstance(levels, Mapping)
        else levels
    )
    columns = _read_columns(Table(data, column_levels), formulas)
    data_names = set(columns)
    index = pandas.RangeIndex(table.size) if table.index is None else table.index

    # A subexpression that depends on other rows, such as x.rank(), would change as rows are dropped. So it is
    # computed once on the whole table, and the formulas are parsed again with it as a column. So is a
    # computed outcome, which the other formula may use as a regressor.
    steps = cross_row_steps(_all_expressions(formulas), columns, index)
    if steps := _self_trimming_regressors(formulas, columns, index) | steps:
        columns |= steps
        outcome_expressions = [Formula(text, available, steps).outcome for text in texts]
    outcomes = [
        evaluate_as_column(e, columns, index, (levels or {}).get(e.text)) for e in outcome_expressions
    ]
    columns |= {outcome.name: outcome for outcome in outcomes}
    if derived := [name for name in columns if name not in data_names]:
        formulas = [Formula(text, available, derived) for text in texts]
    check_structure(formulas, kind)

    extras = read_extras(table, sources)
    # A row of weight 0 is dropped, but is not reported as missing.
    counted = weights_of(extras, table.size) != 0
    ambiguities: OrderAmbiguities = {}
    keep, outcomes = _usable_rows(formulas, columns, index, outcomes, extras, counted, kind, ambiguities)
    rows = slice(None) if keep.all() else keep
    outcomes = rank_outcomes([outcome.take(rows) for outcome in outcomes], kind, ambiguities)
    check_pairs(outcomes)
    warn_of_guessed_orders(ambiguities)
    _warn_of_likely_mistakes(formulas, outcome_expressions, columns, index, keep, outcomes)
    regressors = _regressor_columns(formulas, columns, rows)
    if kind != "ordered":  # A binary outcome enters the other equation as it was ranked: 0 or 1.
        regressors |= {outcome.name: outcome for outcome in outcomes if outcome.name in regressors}
    # For reading new data later, the sample records the other values that these expressions' inputs took.
    expressions = [e for formula in formulas for e in formula.expressions.values()]
    expressions += [
        e for e in outcome_expressions if e.text in regressors or data_names.issuperset(e.variables)
    ]
    return Sample(
        kind=kind,
        formulas=texts,
        outcomes=tuple(outcomes),
        regressors=regressors,
        extras=_used_extras(extras, rows, sources, levels or {}),
        sources={role: source for role, source in sources.items() if isinstance(source, str)},
        labels=np.flatnonzero(keep) if table.index is None else table.index[rows].copy(deep=True),
        n_missing=int(np.count_nonzero(counted & ~keep)),
        derived=tuple(name for name in derived if name in regressors),
        left_out=_left_out_values(expressions, columns, ~keep),
    )


def read_extras(table: Table, sources: dict[str, Any]) -> dict[str, np.ndarray]:
    """Read weights, offsets and groups, with NaN where they are missing."""
    extras = {}
    for role, source in sources.items():
        if role in WEIGHTS:
            extras[role] = read_weight(table, source, role)
            continue
        values, name = table.raw(source, role), source if isinstance(source, str) else role
        extras[role] = (
            read_groups(values, name) if role == "groups" else read_numbers(values, name).finite_numbers()
        )
    return extras


def offset_sources(offsets: Any) -> dict[str, Any]:
    """Check the argument `offsets`, and return those that were given, by role."""
    if not isinstance(offsets, tuple | list) or len(offsets) != 2:
        raise ValueError(
            "offsets must be a pair with one entry for each equation, such as ('exposure', None)."
        )
    return {role: source for role, source in zip(OFFSETS, offsets, strict=True) if source is not None}


def _all_expressions(formulas: list[Formula]) -> list[Expression]:
    return [e for formula in formulas for e in (formula.outcome, *formula.expressions.values())]


def _read_columns(table: Table, formulas: list[Formula]) -> dict[str, Column]:
    """Read each column that the formulas use, by the caller's `levels` if it has any."""
    expressions = _all_expressions(formulas)
    groupings = (node for e in expressions for node in ast.walk(e.tree) if callee_name(node) == "groupby")
    # The columns that label groups: the keys of a groupby, and factors.
    label_names = {
        name for node in groupings for key in getattr(node, "args", ()) for name in columns_in(key)
    }
    label_names |= {name for formula in formulas for name in formula.categorical}
    return {
        name: table.column(name)
        if table.levels.get(name) is not None
        else read_variable(table.raw(name), name, name in label_names)
        for name in dict.fromkeys(name for expression in expressions for name in expression.variables)
    }


def _self_trimming_regressors(
    formulas: list[Formula], columns: dict[str, Column], index: Any
) -> dict[str, Column]:
    """Evaluate the regressors that drop rows by a statistic of their data, as x.where(x < x.max()) does.

    Evaluated again on the remaining rows, the statistic would change and drop more. So they are computed
    once, on the whole table.
    """
    trimming, all_rows = {}, np.ones(len(index), bool)
    for expression in (e for formula in formulas for e in formula.expressions.values()):
        tree = expression.tree
        if (
            reads_other_rows(tree)
            or is_arithmetic(tree, ROWWISE_METHODS)
            or not identifiers_in(tree) & {"where", "mask", "nan"}
        ):
            continue
        with suppress(ValueError):  # An error is reported later, if it recurs in the rows that are used.
            lost = where_missing(expression, columns, index, all_rows, ())
            if lost.any() and where_missing(expression, columns, index, ~lost, ()).any():
                text = vars(tree)["source"]
                trimming[text] = replace(evaluate_as_column(expression, columns, index), name=text)
    return trimming


def _usable_rows(
    formulas: list[Formula],
    columns: dict[str, Column],
    index: Any,
    outcomes: list[Column],
    extras: dict[str, np.ndarray],
    counted: np.ndarray,
    kind: str,
    ambiguities: OrderAmbiguities,
) -> tuple[np.ndarray, list[Column]]:
    """Return a mask of the complete rows, and the outcomes, with NaN for a second that is not selected."""

    def complete(side: int, rows: np.ndarray) -> np.ndarray:
        """Narrow the mask `rows` to those with every value that equation `side` needs."""
        needed = [values for role, values in extras.items() if role not in OFFSETS or role == OFFSETS[side]]
        rows = rows & ~any_missing([*needed, outcomes[side].values], len(rows))
        indicators = [] if kind == "ordered" else [o.name for o in outcomes if o is not outcomes[side]]
        # Plain columns come first, so that no expression fails on a row that they rule out.
        for expression in sorted(formulas[side].expressions.values(), key=lambda e: not e.column):
            # If its inputs are all missing, drop every row. A transform would raise an error that hid why.
            rows &= not expression.variables or any(columns[n].present.any() for n in expression.variables)
            rows &= ~where_missing(expression, columns, index, rows, indicators)
        return rows

    first, second, *others = outcomes
    if kind == "multivariate":
        keep = counted & np.any([outcome.present for outcome in outcomes], axis=0)
        for side, outcome in enumerate(outcomes):
            keep = (keep & ~outcome.present) | complete(side, keep)
    elif (keep := complete(0, counted)).any() and kind == "selection":
        check_dropped_rows(outcomes, columns, keep, counted, kind)
        # Which rows are selected depends on the order of the first outcome's levels, so settle it now.
        # `declared` keeps `rank_outcomes` from questioning that order again.
        first = replace(
            first.with_levels(rank_outcome(first.take(keep), kind, ambiguities).levels or ()), declared=True
        )
        selected = keep & (first.values == 1)
        keep = (keep & ~selected) | complete(1, selected)
        second = replace(second, values=np.where(selected, second.values, np.nan))
    else:
        keep = complete(1, keep)
    if not keep.any():
        empty = [name for name, column in columns.items() if not column.present.any()]
        cause = f"there are no values in {reprs(empty)}" if empty else "each lacks a value or has weight 0"
        raise ValueError(f"No rows are left to fit: {cause}.")
    check_dropped_rows([first, *outcomes[1:]], columns, keep, counted, kind, is_final=True)
    return keep, [first, second, *others]


def _warn_of_likely_mistakes(
    formulas: list[Formula],
    outcome_expressions: list[Expression],
    columns: dict[str, Column],
    index: Any,
    keep: np.ndarray,
    outcomes: list[Column],
) -> None:
    """Warn of operators and values that may not mean what the caller thinks, in the rows that are used."""
    expressions = [*outcome_expressions, *_all_expressions(formulas)]
    checked = {outcome.name for outcome in outcomes}
    for formula, left, outcome in zip(formulas, outcome_expressions, outcomes, strict=True):
        warn_of_operators(formula, columns)
        seen = keep.copy()
        seen[keep] = outcome.present
        rows = slice(None) if seen.all() else seen
        used = {name: columns[name].take(rows) for name in (*left.variables, *formula.variables)}
        labels = index[rows]
        for expression in (left, *formula.expressions.values()):
            with suppress(ValueError):  # An outcome in words is 0 or 1 only once it is ranked.
                warn_of_logical_sum(expression, used, labels)
        for name, column in used.items():
            if name not in checked:
                warn_of_misread_variable(column, expressions)
                checked.add(name)


def _regressor_columns(formulas: list[Formula], columns: dict[str, Column], rows: Any) -> dict[str, Column]:
    """Return the columns on the right of the formulas, in the rows that are used."""
    factors = {name for formula in formulas for name in formula.categorical}
    regressors = {name: columns[name].take(rows) for formula in formulas for name in formula.variables}
    # Listing the levels of a column of numbers does not make it a factor.
    for name, column in regressors.items():
        if (
            column.declared
            and name not in factors
            and not any(isinstance(x, str) for x in column.levels or ())
        ):
            regressors[name] = Column(name, column.numbers())
    return regressors


def _used_extras(
    extras: dict[str, np.ndarray], rows: Any, sources: dict[str, Any], levels: Mapping[str, Any]
) -> dict[str, np.ndarray]:
    """Return the extras in the rows that are used, with the groups numbered from 0, and check them."""
    extras = {role: values[rows] for role, values in extras.items()}
    if "groups" in extras:
        extras["groups"] = np.unique(extras["groups"], return_inverse=True)[1]
        if not extras["groups"].any():
            raise ValueError("groups has only one value in the rows used. Clustering needs two or more.")
    for role in filter(extras.__contains__, OFFSETS):
        name = sources[role] if isinstance(sources[role], str) else role
        warn_of_missing_codes(Column(name, extras[role], declared=name in levels))
    warn_of_fractions(extras.get("freq_weights", np.empty(0)))
    return extras


def _left_out_values(
    expressions: list[Expression], columns: dict[str, Column], rows: np.ndarray
) -> dict[str, Column]:
    """Return the distinct values, in the dropped `rows`, of factors and of the inputs of expressions."""
    names = [
        name
        for e in expressions
        for name in e.variables
        if e.coding or e.column != e.text or not columns[name].is_numeric
    ]
    return {name: replace(columns[name], values=np.unique(columns[name].values[rows])) for name in names}
