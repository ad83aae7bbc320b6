"""Design matrices, by way of formulaic."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jax_bvn._data.columns import MOST_LEVELS, Column, look_up
from jax_bvn._data.formulas import Formula, Terms
from jax_bvn._messages.alerts import listing
from jax_bvn._messages.extras import require


class Design:
    """Turns columns into regressors, with the levels and the state of transforms learnt at the first call."""

    def __init__(self, terms: Terms, columns: Mapping[str, Column], has_cuts: bool = False) -> None:
        self.variables = terms.variables
        self.names: list[str] = []
        self.levels = {
            name: columns[name].observed_levels().levels or ()
            for name in self.variables
            if name in terms.categorical or columns[name].levels is not None
        }
        for name, levels in self.levels.items():
            if len(levels) > max(MOST_LEVELS, len(columns[name].values) // 2):
                raise ValueError(
                    f"{name!r} would be a factor with {len(levels)} levels, nearly one for each row. If it "
                    "holds numbers or dates, convert it to numbers."
                )
        self._templates = {name: columns[name].take([]) for name in self.variables}
        self._has_cuts = has_cuts
        self._is_plain = not self.levels and [str(t) for t in terms.terms if t != "1"] == self.variables
        # Cut points stand in for the intercept, so factors must be coded as if there were one.
        formula = ["1", *(term for term in terms.terms if term != "1")] if has_cuts else terms.terms
        self._spec = require("formulaic").ModelSpec(formula=formula, na_action="ignore", output="pandas")

    def matrix(self, columns: Mapping[str, Column], size: int) -> np.ndarray:
        """Return the design with shape (regressors, rows). A row with a missing value is all NaN."""
        coded = [self._coded(columns[name]) for name in self.variables]
        complete = np.ones(size, bool)
        for column in coded:
            complete &= column.present
        if self.names and not complete.any():
            return np.full((len(self.names), size), np.nan)
        rows = slice(None) if complete.all() else complete
        built = self._evaluate({c.name: self._series(c.take(rows)) for c in coded}, int(complete.sum()))
        self.names = list(built)[self._has_cuts :]
        matrix = np.empty((len(self.names), size))
        matrix[:, ~complete] = np.nan
        for regressor, name in zip(matrix, self.names, strict=True):
            regressor[rows] = built[name]
        return matrix

    def _evaluate(self, columns: dict[str, Any], size: int) -> Any:
        """Return the regressors by name."""
        if self._is_plain:  # The usual case, in which formulaic would only copy each column twice.
            return ({"Intercept": 1} if "1" in self._spec.formula else {}) | columns
        frame = require("pandas").DataFrame(columns, index=range(size), copy=False)
        try:
            # A value such as log(0) is reported by name later on.
            with np.errstate(all="ignore"):
                built = self._spec.get_model_matrix(frame)
        except require("formulaic").errors.FormulaicError as error:
            raise ValueError(
                f"{error} A formula can use the data's columns, `np` and formulaic's transforms. Compute "
                "anything else as a column first."
            ) from error
        self._spec = built.model_spec
        return built

    def _coded(self, column: Column) -> Column:
        if column.name in self.levels:
            return column.with_levels(self.levels[column.name])
        return Column(column.name, column.numbers())

    def _series(self, column: Column) -> Any:
        """Return a complete column in the dtype that formulas expect of it."""
        template = self._templates[column.name]
        if column.levels is None:
            return column.values
        if template.boolean:
            return look_up(column.levels, column.values).astype(bool)
        if template.levels is None:  # Numbers under C(), whose whole levels should print as integers.
            return np.array(column.levels)[column.values.astype(int)]
        return require("pandas").Categorical.from_codes(
            column.values.astype(int), column.levels, template.ordered
        )


def outcome_column(formula: Formula, columns: Mapping[str, Column], size: int) -> Column:
    """Return a formula's outcome: a column, or an expression such as I(hours > 0)."""
    if formula.outcome in formula.left.variables:
        return columns[formula.outcome]
    design = Design(formula.left, columns)
    matrix = design.matrix(columns, size)
    if len(matrix) != 1:
        raise ValueError(
            f"The outcome {formula.outcome!r} gives several columns ({listing(design.names)}). Name the "
            "column itself."
        )
    return Column(formula.outcome, matrix[0])
