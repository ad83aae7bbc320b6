"""Design matrices, by way of formulaic."""

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jax_bvn._data.columns import Column
from jax_bvn._data.formulas.factors import Factor, complete_rows
from jax_bvn._data.formulas.parsing import Terms
from jax_bvn._messages.alerts import listing
from jax_bvn._messages.extras import require

MOST_REGRESSORS = 2000
# formulaic copies its columns several times, so it is given this many entries at most.
_BLOCK_ENTRIES = 2**23


class Design:
    """Turns columns into regressors, with the levels and statistics of the columns that it was made from."""

    def __init__(
        self,
        terms: Terms,
        columns: Mapping[str, Column],
        size: int,
        has_cuts: bool = False,
        indicator: str | None = None,
    ) -> None:
        self.variables, self._required = terms.variables, terms.required
        self._templates = {name: columns[name].take([]) for name in self.variables}
        self.levels = {
            name: columns[name].observed_levels().levels or ()
            for name in self.variables
            if name in terms.categorical or not columns[name].is_numeric
        }
        self._factors = {text: Factor(e, columns, size, indicator) for text, e in terms.expressions.items()}
        # Cut points stand in for the intercept, so factors must be coded as if there were one.
        self._terms = ["1", *(term for term in terms.terms if term != "1")] if has_cuts else terms.terms
        is_numeric = not any(factor.is_block or factor.levels for factor in self._factors.values())
        self._is_plain = is_numeric and all(term == "1" or len(term.factors) == 1 for term in terms.terms)
        self._refuse_too_large(terms, size)
        self.names = list(self._evaluate(self._inputs(columns, slice(1)), 1)[0])[has_cuts:]

    def matrix(
        self, columns: Mapping[str, Column], size: int, rows: np.ndarray | None = None, filler: float = np.nan
    ) -> np.ndarray:
        """Return the design with shape (regressors, rows). A row with a missing value is all `filler`.

        `rows` are those to fill, if the caller knows them to be complete.
        """
        columns = self._inputs(columns, slice(None))
        if rows is None:
            rows = complete_rows([columns[name].values for name in self._required], size)
        matrix = np.empty((len(self.names), size))
        step = max(size if self._is_plain else _BLOCK_ENTRIES // max(len(self.names), 1), 1)
        for start in range(0, size, step):
            block: Any = slice(start, start + step)
            if not (count := int(rows[block].sum())):
                continue
            if count < len(rows[block]):
                block = start + np.flatnonzero(rows[block])
            built, fillers = self._evaluate(self._inputs(columns, block), count)
            for regressor, name in zip(matrix, self.names, strict=True):
                regressor[block] = built[name] if fillers is False else np.where(fillers, np.nan, built[name])
        matrix[:, ~rows] = filler
        return matrix

    def refuse_unknown(self, columns: Mapping[str, Column], size: int, met: list[dict[str, Column]]) -> None:
        """Refuse a level, or a point beyond a spline's ends, that has no coefficient.

        The values in `met` were in the data of the fit, if not in the rows used. They give NaN instead.
        """
        for text, factor in self._factors.items():
            expression = factor.expression
            if not ((factor.levels or expression.has_spline) and columns.keys() >= set(expression.variables)):
                continue
            own = {name: self._coded(columns[name]) for name in expression.variables}
            rows = np.flatnonzero(complete_rows([own[name].values for name in expression.required], size))
            if rows.size:
                rows = rows[~factor.column(_take(own, rows), rows.size)[0].present]
            if rows.size:
                known = {name: np.concatenate([m[name].values for m in met if name in m]) for name in own}
                rows = rows[~np.all([np.isin(own[name].values[rows], known[name]) for name in own], axis=0)]
            if not rows.size:
                continue
            name, unknown = text, factor.column(_take(own, rows), rows.size)[1]
            if expression.column or factor.is_block:
                name = expression.variables[0]
                unknown = list(own[name].take(rows).observed_levels().levels or ())
            if unknown:
                fitted = f"to {listing(factor.levels)}" if factor.levels else f"within the ends of {text}"
                raise ValueError(
                    f"{name!r} has the value(s) {listing(unknown)}, but the model was fitted only {fitted}. "
                    "Recode those rows or leave them out."
                )

    def _inputs(self, columns: Mapping[str, Column], rows: Any) -> dict[str, Column]:
        return {name: self._coded(columns[name].take(rows)) for name in self.variables}

    def _coded(self, column: Column) -> Column:
        """Return a column in the form that it had in the fit."""
        template = self._templates[column.name]
        if template.levels is None:
            return Column(column.name, column.numbers())
        values = (
            column.values if column.levels == template.levels else column.with_levels(template.levels).values
        )
        return replace(template, values=values)

    def _evaluate(self, columns: Mapping[str, Column], size: int) -> tuple[Any, Any]:
        """Return the regressors by name, and the rows in which a factor has no level."""
        values: dict[str, Any] = {}
        fillers: Any = False
        for text, factor in self._factors.items():
            values[text], unknown = factor.for_formulaic(columns, size)
            fillers = fillers | unknown if np.any(unknown) else fillers
        if self._is_plain:  # The usual case, in which formulaic would only copy each column twice.
            return ({"Intercept": 1} if "1" in self._terms else {}) | values, fillers
        formulaic = require("formulaic")
        spec = formulaic.ModelSpec(formula=self._terms, na_action="ignore", output="pandas")
        try:
            with np.errstate(all="ignore"):
                built = spec.get_model_matrix(require("pandas").DataFrame(index=range(size)), context=values)
        except (formulaic.errors.FormulaicError, ValueError) as error:
            raise ValueError(f"Cannot code the factors among {listing(values)}: {error}") from error
        return built, fillers

    def _refuse_too_large(self, terms: Terms, size: int) -> None:
        widths = {
            str(term): math.prod(self._factors[f.expr].width for f in term.factors if f.expr in self._factors)
            for term in terms.terms
        }
        total, widest = sum(widths.values()), max(widths, key=widths.__getitem__, default="")
        if total > MOST_REGRESSORS:
            excess = f"An equation can have {MOST_REGRESSORS:,} regressors, but this one would have {total:,}"
        elif 8 * total * size > _memory():
            excess = f"{total:,} regressors in {size:,} rows need {8e-9 * total * size:.0f} GB of memory"
        else:
            return
        raise ValueError(
            f"{excess}, with {widths[widest]:,} from {widest!r}. Merge levels or remove terms. To allow for "
            "many small groups, cluster on them instead."
        )


def _take(columns: Mapping[str, Column], rows: Any) -> dict[str, Column]:
    return {name: column.take(rows) for name, column in columns.items()}


def _memory() -> float:
    """Return the bytes of the machine's memory, where the system tells."""
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else math.inf
