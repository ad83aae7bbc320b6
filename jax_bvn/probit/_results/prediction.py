"""Fitted probabilities, and the gradients of their averages, from the likelihood's own kernels."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from jax_bvn._data.columns import Column
from jax_bvn._data.formulas.evaluation import mixing_steps
from jax_bvn._fitting.host import chunks
from jax_bvn._fitting.linear_indices import row_scores
from jax_bvn._messages import check_choice, listing
from jax_bvn.probit._estimation.sample import OFFSETS, Sample
from jax_bvn.probit._likelihood.model import Equation, Model
from jax_bvn.probit._results.new_data import Rows

Cell = tuple[int, int]
Evaluated = tuple[int, slice, np.ndarray, np.ndarray]
PROBABILITIES = "joint", "marginal", "conditional"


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
        if sum(equation.size for equation in model.equations) != len(names):
            raise RuntimeError(f"{listing(sample.formulas)} now give fewer regressors. Fit the model again.")

    @cached_property
    def mixing_steps(self) -> list[str]:
        """Return the steps such as x.rank() that the fit did not keep as columns, as none did in format 1."""
        expressions = (e for formula in self.sample.parsed() for e in formula.expressions.values())
        return list(mixing_steps(expressions, self.sample.regressors, self.sample.index))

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

    def linear(self, rows: Rows) -> Iterator[tuple[np.ndarray, np.ndarray, slice]]:
        """Yield each linear predictor, its regressors, and their place among the parameters."""
        equations, usable = self._equations(rows)
        for equation, start, defined in zip(equations, (0, equations[0].size), usable, strict=True):
            block = slice(start, start + len(equation.design))
            values = self.estimates[block] @ equation.design + equation.offset
            yield np.where(defined, values, np.nan), equation.design, block

    def probabilities(self, rows: Rows, events: list[Event], reduced_form: bool) -> np.ndarray:
        """Return the probabilities with shape (events, rows)."""
        result = np.empty((len(events), len(rows.labels)))
        for number, chunk, log, _ in self.logs(rows, events, reduced_form):
            result[number, chunk] = np.exp(log)
        return result

    def evaluate(self, rows: Rows, events: list[Event], reduced_form: bool) -> Iterator[Evaluated]:
        """Yield an event's number, a chunk of rows, their probabilities and the gradients of those."""
        for number, chunk, log, score in self.logs(rows, events, reduced_form):
            probability = np.exp(log)
            yield number, chunk, probability, probability * score

    def logs(self, rows: Rows, events: list[Event], reduced_form: bool) -> Iterator[Evaluated]:
        """Yield what `evaluate` does for the logs, which are NaN where a needed regressor is missing."""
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
                yield number, chunk, np.where(usable[needs, chunk].all(axis=0), log, np.nan), score

    def complement(self, event: Event) -> Event:
        """Return the event that `event` does not happen, on the same condition."""
        first, second = (range(max(cuts, 1) + 1) for cuts in self._cuts)
        cells = event.given or list(product(first, second))
        return event._replace(cells=[cell for cell in cells if cell not in event.cells])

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
