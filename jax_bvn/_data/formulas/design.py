"""Design matrices, by way of formulaic."""

import math
import os
from dataclasses import replace
from typing import Any

import numpy as np

from jax_bvn._data.columns import Column, Columns, take_all
from jax_bvn._data.formulas.factors import Factor
from jax_bvn._data.formulas.gaps import missing
from jax_bvn._data.formulas.internals import model_matrix
from jax_bvn._data.formulas.parsing import INTERCEPT, Formula
from jax_bvn._data.formulas.syntax import words
from jax_bvn._messages.alerts import listing
from jax_bvn._messages.extras import formulaic

MOST_REGRESSORS = 2000
# formulaic copies its columns several times, so it is given this many entries at most.
_BLOCK_ENTRIES = 2**23
_MEMORY = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else math.inf


class Design:
    """Turns columns into regressors, with the levels and statistics of the columns that it was made from."""

    def __init__(
        self, formula: Formula, columns: Columns, index: Any, has_cuts: bool, indicator: str | None
    ) -> None:
        self._factors = {e.text: Factor(e, columns, index, indicator) for e in formula.expressions.values()}
        self.variables = list(dict.fromkeys(name for f in self._factors.values() for name in f.variables))
        self._templates = {name: columns[name].take([]) for name in self.variables}
        self.levels = {
            name: columns[name].observed_levels().levels or ()
            for name in self.variables
            if name in formula.categorical or not columns[name].is_numeric
        }
        # Cut points stand in for the intercept, so factors must be coded as if there were one.
        self._terms = list(dict.fromkeys([INTERCEPT] * has_cuts + formula.terms))
        is_numeric = not any(factor.is_block or factor.levels for factor in self._factors.values())
        self._is_plain = is_numeric and all(len(term) == 1 for term in formula.terms)
        self._refuse_too_large(formula, len(index))
        self.names = list(self._evaluate(columns, slice(1), 1)[0])[has_cuts:]

    def matrix(self, columns: Columns, size: int) -> np.ndarray:
        """Return the design with shape (regressors, rows). A row that lacks a value has a NaN."""
        matrix = np.empty((len(self.names), size))
        step = max(size if self._is_plain else _BLOCK_ENTRIES // max(len(self.names), 1), 1)
        for start in range(0, size, step):
            block = slice(start, start + step)
            built, fillers = self._evaluate(columns, block, min(step, size - start))
            for regressor, name in zip(matrix, self.names, strict=True):
                regressor[block] = built[name]
            matrix[:, block][:, fillers] = np.nan
        return matrix

    def refuse_unknown(self, columns: Columns, size: int, met: list[dict[str, Column]]) -> None:
        """Refuse a level, or a point beyond a spline's ends, that has no coefficient.

        The values in `met` were in the data of the fit, if not in the rows used. They give NaN instead.
        """
        for text, factor in self._factors.items():
            has_limits = factor.levels or "bs" in words(factor.expression.tree)
            if not (size and has_limits and columns.keys() >= set(factor.variables)):
                continue
            own = {name: self._coded(columns[name]) for name in factor.variables}
            known = {name: np.concatenate([m[name].values for m in met if name in m]) for name in own}
            lost = ~factor.column(own, size)[0].present
            lost &= ~missing((column.values for column in own.values() if factor.is_block), size)
            lost[lost] = ~np.all([np.isin(own[name].values[lost], known[name]) for name in own], axis=0)
            if not lost.any():
                continue
            name, unknown = text, factor.column(take_all(own, lost), int(lost.sum()))[1]
            if factor.expression.column or factor.is_block:
                name = factor.variables[0]
                unknown = list(own[name].take(lost).observed_levels().levels or ())
            if unknown:
                fitted = f"to {listing(factor.levels)}" if factor.levels else f"within the ends of {text}"
                raise ValueError(
                    f"{name!r} has the value(s) {listing(unknown)}, but the model was fitted only {fitted}. "
                    "Recode those rows or leave them out."
                )

    def _coded(self, column: Column) -> Column:
        """Return a column in the form that it had in the fit."""
        template = self._templates[column.name]
        if template.levels is None:
            return Column(column.name, column.numbers())
        own = column if column.levels == template.levels else column.with_levels(template.levels)
        return replace(template, values=own.values)

    def _evaluate(self, columns: Columns, rows: slice, size: int) -> tuple[Any, np.ndarray]:
        """Return the regressors of some rows by name, and the rows in which a factor is missing."""
        columns = {name: self._coded(columns[name].take(rows)) for name in self.variables}
        values, fillers = {}, np.zeros(size, bool)
        for text, factor in self._factors.items():
            values[text], absent = factor.for_formulaic(columns, size)
            fillers |= absent
        if self._is_plain:  # The usual case, in which formulaic would only copy each column twice.
            return ({"Intercept": 1} if INTERCEPT in self._terms else {}) | values, fillers
        try:
            with np.errstate(all="ignore"):
                return model_matrix(self._terms, values, size), fillers
        except (formulaic.errors.FormulaicError, ValueError) as error:
            raise ValueError(f"Cannot code the factors among {listing(values)}: {error}") from error

    def _refuse_too_large(self, formula: Formula, size: int) -> None:
        widths = {
            ":".join(term): math.prod(self._factors[text].width for text in term if text in self._factors)
            for term in formula.terms
        }
        total, widest = sum(widths.values()), max(widths, key=widths.__getitem__, default="")
        if total > MOST_REGRESSORS:
            excess = f"An equation can have {MOST_REGRESSORS:,} regressors, but this one would have {total:,}"
        elif 8 * total * size > _MEMORY:
            excess = f"{total:,} regressors in {size:,} rows need {8e-9 * total * size:.0f} GB of memory"
        else:
            return
        raise ValueError(
            f"{excess}, with {widths[widest]:,} from {widest!r}. Merge levels or remove terms. To allow for "
            "many small groups, cluster on them instead."
        )
