"""Fitted probabilities, and the gradients of their averages, from the likelihood's own kernels."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from jax_bvn._data.columns import Column
from jax_bvn._data.tables import Table
from jax_bvn._fitting.host import chunks
from jax_bvn._fitting.indices import row_scores
from jax_bvn._messages.alerts import listing
from jax_bvn._messages.extras import require
from jax_bvn._messages.options import check_choice
from jax_bvn.probit._estimation.sample import OFFSETS, WEIGHTS, Sample, offset_sources, read_extras
from jax_bvn.probit._likelihood.model import Equation, Model

Cell = tuple[int, int]
PROBABILITIES = "joint", "marginal", "conditional"


class Rows(NamedTuple):
    """Data to predict on."""

    columns: dict[str, Column]
    extras: dict[str, np.ndarray]
    labels: Any

    def replacing(self, column: Column) -> "Rows":
        return self._replace(columns=self.columns | {column.name: column})


class Event(NamedTuple):
    """P(`cells`)/P(`given`), which depends on the regressors of the equations in `needs`."""

    label: str
    cells: list[Cell]
    given: list[Cell]
    needs: tuple[int, ...]


class Predictor:
    """The fitted model as a function of data.

    In the reduced form of a recursive model, the endogenous regressor takes each cell's own value of that
    outcome, whatever the data say.
    """

    def __init__(self, sample: Sample, names: tuple[str, ...], estimates: np.ndarray) -> None:
        model, self.designs = sample.build()
        self.sample, self.estimates = sample, estimates
        self._cuts = [equation.cuts for equation in model.equations]
        spreads = np.array(
            [np.std(regressor) for equation in model.equations for regressor in equation.design]
        )
        self._spreads = np.where(spreads > 0, spreads, 1)
        terms = zip(sample.equation_names, self.designs, strict=True)
        if unknown := {f"{name}:{term}" for name, design in terms for term in design.names} - set(names):
            raise RuntimeError(
                f"This version of formulaic codes {listing(unknown)} anew. Fit the model again."
            )

    def read(self, data: Any, offsets: Any, reduced_form: bool = False) -> Rows:
        """Read new data as the sample was read, or return the sample if `data` is None."""
        sample = self.sample
        if reduced_form and sample.treatment is None:
            raise ValueError(
                "reduced_form is for a recursive model, where one outcome is a regressor of the other."
            )
        if data is None:
            if offset_sources(offsets):
                raise ValueError("offsets go with new data. Pass data too.")
            # From a list, pandas makes tuples into the levels of a MultiIndex again.
            labels = sample.labels.tolist() if sample.labels.dtype == object else sample.labels
            return Rows(sample.regressors, sample.extras, require("pandas").Index(labels, copy=True))
        table = Table(data)
        sources = {
            role: name for role, name in sample.sources.items() if role in WEIGHTS and name in table.names
        }
        sources |= {role: name for role, name in sample.sources.items() if role in OFFSETS} | offset_sources(
            offsets
        )
        if any(role in sample.extras and role not in sources for role in OFFSETS):
            raise ValueError(
                "The model was fitted with offsets given as arrays. Pass offsets for the new data."
            )
        treatment = None if sample.treatment is None else sample.outcomes[sample.treatment]
        columns = {}
        for name in sample.regressors:
            if treatment is None or name != treatment.name:
                columns[name] = table.column(name)
                if levels := self.levels(name):
                    _check_levels(columns[name], levels)
            elif not reduced_form:
                columns[name] = table.column(name)
                if sample.kind != "ordered":
                    _check_levels(columns[name], treatment.levels or ())
                    columns[name] = sample.as_regressor(columns[name].with_levels(treatment.levels or ()))
        return Rows(
            columns, read_extras(table, sources), range(table.size) if table.index is None else table.index
        )

    def levels(self, name: str) -> tuple[Any, ...]:
        """Return the levels of a variable that a formula treats as a factor, or none."""
        return tuple(dict.fromkeys(level for design in self.designs for level in design.levels.get(name, ())))

    def events(self, which: str) -> list[Event]:
        """List the events of one family. Binary outcomes put success first, and leave out complements."""
        check_choice("which", which, PROBABILITIES)
        sample = self.sample
        levels = [(0, 1) if sample.kind == "partial" else outcome.levels or () for outcome in sample.outcomes]
        codes = [list(range(len(own))) if sample.kind == "ordered" else [1, 0] for own in levels]
        wanted = codes if sample.kind == "ordered" else [[1], [1]]
        cells = list(product(codes[0], codes[1]))

        def label(side: int, code: int) -> str:
            return f"{sample.equation_names[side]}={levels[side][code]}"

        def where(side: int, code: int) -> list[Cell]:
            return [cell for cell in cells if cell[side] == code]

        if which == "joint":
            return [Event(f"{label(0, j)}, {label(1, k)}", [(j, k)], [], (0, 1)) for j, k in cells]
        if which == "marginal":
            return [
                Event(label(side, j), where(side, j), [], (side,)) for side in (0, 1) for j in wanted[side]
            ]
        return [
            Event(
                f"{label(side, j)} | {label(1 - side, k)}",
                [(k, j) if side else (j, k)],
                where(1 - side, k),
                (0, 1),
            )
            for side in (0, 1)
            for j, k in product(wanted[side], codes[1 - side])
        ]

    def scaled_regressors(self, rows: Rows) -> np.ndarray:
        """Return the regressors of both equations, in units of their standard deviations in the sample."""
        matrices = [design.matrix(rows.columns, len(rows.labels)) for design in self.designs]
        return np.concatenate(matrices) / self._spreads[:, None]

    def linear(self, rows: Rows) -> np.ndarray:
        """Return the two linear predictors, with shape (2, rows)."""
        (first, second), usable = self._equations(rows)
        pairs = (first, self.estimates), (second, self.estimates[first.size :])
        return np.where(
            usable, [params[: len(e.design)] @ e.design + e.offset for e, params in pairs], np.nan
        )

    def probabilities(self, rows: Rows, events: list[Event], reduced_form: bool) -> np.ndarray:
        """Return the probabilities with shape (events, rows)."""
        result = np.empty((len(events), len(rows.labels)))
        for number, chunk, probability, _ in self.evaluate(rows, events, reduced_form):
            result[number, chunk] = probability
        return result

    def evaluate(
        self, rows: Rows, events: list[Event], reduced_form: bool
    ) -> Iterator[tuple[int, slice, np.ndarray, np.ndarray]]:
        """Yield an event's number, a chunk of rows, their probabilities and the gradients of those.

        A probability is NaN where a regressor that it needs is missing.
        """
        treatment = self.sample.treatment if reduced_form else None
        scenarios = [rows] if treatment is None else [rows.replacing(c) for c in self.treatments(rows)]
        built = [self._equations(scenario) for scenario in scenarios]
        usable = np.all([usable for _, usable in built], axis=0)
        cells = {cell for event in events for cell in event.cells + event.given}
        for chunk in chunks(len(rows.labels)):
            fitted = {
                cell: self._cell(built[0 if treatment is None else cell[treatment]][0], chunk, cell)
                for cell in cells
            }
            for number, event in enumerate(events):
                log, score = _union([fitted[cell] for cell in event.cells])
                if event.given:
                    log_given, score_given = _union([fitted[cell] for cell in event.given])
                    log, score = log - log_given, score - score_given
                needs = list(event.needs) + ([] if treatment is None else [treatment])
                probability = np.where(usable[needs, chunk].all(axis=0), np.exp(log), np.nan)
                yield number, chunk, probability, probability * score

    def treatments(self, rows: Rows) -> list[Column]:
        """Return the endogenous regressor set to each of its levels in turn."""
        outcome = self.sample.outcomes[self.sample.treatment or 0]
        fills = (np.full(len(rows.labels), float(code)) for code in range(len(outcome.levels or ())))
        return [self.sample.as_regressor(replace(outcome, values=values)) for values in fills]

    def _equations(self, rows: Rows) -> tuple[list[Equation], np.ndarray]:
        """Return the equations with their unusable rows set to 0, and which rows are usable in each."""
        size = len(rows.labels)
        equations, usable = [], []
        for design, cuts, role in zip(self.designs, self._cuts, OFFSETS, strict=True):
            matrix, offset = design.matrix(rows.columns, size), rows.extras.get(role, np.zeros(size))
            usable.append(np.isfinite(matrix).all(axis=0) & np.isfinite(offset))
            matrix[:, ~usable[-1]] = 0
            equations.append(Equation(matrix, np.where(usable[-1], offset, 0), np.zeros(size), cuts))
        return equations, np.array(usable)

    def _cell(self, equations: list[Equation], chunk: slice, cell: Cell) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-probability of one pair of outcomes, and its gradient."""
        parts = [equation.take(chunk) for equation in equations]
        observed = tuple(
            part._replace(outcome=part.outcome + code) for part, code in zip(parts, cell, strict=True)
        )
        model = Model("ordered" if self.sample.kind == "ordered" else "binary", observed, None)
        indices, derivatives = model.differentiate(self.estimates)
        return derivatives.value, row_scores(indices, derivatives)


def _union(cells: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """Return the log-probability of any of several cells, and its gradient."""
    if len(cells) == 1:
        return cells[0]
    total = np.logaddexp.reduce([log for log, _ in cells])
    return total, np.sum([np.exp(log - total) * score for log, score in cells], axis=0)


def _check_levels(column: Column, known: tuple[Any, ...]) -> None:
    if unseen := [level for level in column.observed_levels().levels or () if level not in known]:
        raise ValueError(
            f"{column.name!r} has the value(s) {listing(unseen)}, but the model was fitted only to "
            f"{listing(known)}. Recode those rows or leave them out."
        )
