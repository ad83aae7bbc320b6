"""The rows that a fit is applied to: its estimation sample, or new data.

New data are coded as the sample was, with the same levels for each factor. Unlike in a fit, no row is
dropped: a missing regressor gives a prediction of NaN.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jax_bvn._data.columns import Column
from jax_bvn._data.formulas.design import Design, evaluate_as_column
from jax_bvn._data.formulas.evaluation import Evaluator
from jax_bvn._data.formulas.parsing import Expression
from jax_bvn._data.reading import read_as_levels, read_numbers
from jax_bvn._data.tables import Table
from jax_bvn._messages import DataWarning, pandas, reprs, warn
from jax_bvn.probit._estimation.read_sample import offset_sources, read_extras
from jax_bvn.probit._estimation.sample import OFFSETS, WEIGHTS, Sample

# The length of the trial data in `_computed_outcome`.
_MANY_ROWS = 211


class Rows(NamedTuple):
    """Data to predict on: regressors by name, weights and offsets by role, and the rows' labels."""

    columns: dict[str, Column]
    extras: dict[str, np.ndarray]
    labels: Any
    # For each offset that came from a column, that column's name, by role.
    offsets: dict[str, str]

    def replacing(self, column: Column) -> "Rows":
        """Return the rows with a variable changed wherever it appears, also as an offset."""
        moved = {role: column.numbers() for role, name in self.offsets.items() if name == column.name}
        return self._replace(columns=self.columns | {column.name: column}, extras=self.extras | moved)


def read_rows(sample: Sample, designs: list[Design], data: Any, offsets: Any, reduced_form: bool) -> Rows:
    """Read new data, or return the sample if `data` is None."""
    if reduced_form and sample.treatment is None:
        raise ValueError(
            "reduced_form is for a recursive model, where one outcome is a regressor of the other."
        )
    if data is None:
        if offset_sources(offsets):
            raise ValueError("offsets go with new data. Pass data too.")
        return Rows(sample.regressors, sample.extras, sample.output_labels(), _named_offsets(sample.sources))
    table = Table(data)
    outcomes = {outcome.name: outcome for outcome in sample.outcomes}
    columns = {}
    for name in variables_of(sample, designs):
        fitted = sample.regressors[name]
        if name not in outcomes:
            columns[name] = _read_like_fitted(fitted, table, sample)
        elif not reduced_form:
            columns[name] = sample.as_regressor(
                _read_like_fitted(outcomes[name] if sample.indicators else fitted, table, sample)
            )
    for design in designs:
        design.refuse_unknown(columns, table.size, [sample.regressors, sample.left_out])
    labels = range(table.size) if table.index is None else table.index
    sources = _sources_of_extras(sample, table, offsets)
    return Rows(columns, read_extras(table, sources), labels, _named_offsets(sources))


def variables_of(sample: Sample, designs: list[Design]) -> list[str]:
    """Return the regressors that each row needs, without those used only in a statistic like x.mean()."""
    needed = {name for design in designs for name in design.variables} | set(sample.equation_names)
    return [name for name in sample.regressors if name in needed]


def warn_if_unweighted(sample: Sample, rows: Rows) -> None:
    """Warn before averaging over data that lack the fit's weights.

    Data with fewer rows than the sample are taken to be chosen cases, which need no weights.
    """
    for role in WEIGHTS:
        lacks_weights = role in sample.extras and role not in rows.extras and len(rows.labels) >= sample.size
        if lacks_weights and np.ptp(sample.extras[role]) > 0:
            remedy = (
                f"Give them the column {sample.sources[role]!r}"
                if role in sample.sources
                else f"Pass {role} to fit as the name of a column, and give the data that column"
            )
            warn(
                f"The fit had {role}, but these data have none, so the average is unweighted. {remedy}.",
                DataWarning,
            )


def _named_offsets(sources: dict[str, Any]) -> dict[str, str]:
    return {role: name for role, name in sources.items() if role in OFFSETS and isinstance(name, str)}


def _sources_of_extras(sample: Sample, table: Table, offsets: Any) -> dict[str, Any]:
    """Return where new data have their offsets, which are required, and their weights, which are not."""
    sources = {
        role: name
        for role, name in sample.sources.items()
        if role in OFFSETS or (role in WEIGHTS and name in table.names)
    }
    sources |= offset_sources(offsets)
    if any(role in sample.extras and role not in sources for role in OFFSETS):
        raise ValueError("The model was fitted with offsets given as arrays. Pass offsets for the new data.")
    return sources


def _read_like_fitted(fitted: Column, table: Table, sample: Sample) -> Column:
    """Read a column of new data with the coding that the `fitted` column had. A new level is an error."""
    name = fitted.name
    if name in sample.derived and name not in table.names:
        return _computed_outcome(name, table, sample).with_levels(fitted.observed_levels().levels or ())
    if fitted.levels is None:
        return read_numbers(table.raw(name), name)
    column, unknown = read_as_levels(table.raw(name), name, fitted.levels)
    if unknown:
        raise ValueError(
            f"{name!r} has the value(s) {reprs(unknown)}, but the model was fitted only to "
            f"{reprs(fitted.levels)}. Recode those rows or leave them out."
        )
    return replace(fitted, values=column.values)


def _computed_outcome(text: str, table: Table, sample: Sample) -> Column:
    """Evaluate on new data an outcome such as I(hours > 0) that is a regressor of the other equation.

    Any other derived regressor, and an outcome that uses a statistic of the data, cannot be recomputed.
    """
    if text in sample.equation_names:
        inputs = sample.left_out.keys() - {text}
        expression = Expression(text, False, inputs, inputs)
        columns = {
            name: _read_like_fitted(sample.left_out[name], table, sample) for name in expression.variables
        }
        # Look for statistics on a long copy of the data, where none can have a column's length by chance.
        index = pandas.RangeIndex(_MANY_ROWS)
        many = {name: replace(c, values=np.resize(c.values, _MANY_ROWS)) for name, c in columns.items()}
        if not Evaluator(expression, many, index).learnt:
            return evaluate_as_column(expression, columns, pandas.RangeIndex(table.size))
    raise ValueError(
        f"In each row, {text!r} depends on other rows, so it cannot be computed on new data. Give the data a "
        f"column named {text!r}, or compute it as a column before the fit."
    )
