"""Fitted probabilities of events, with their gradients in the parameters.

A cell is one pair of outcomes (j, k). Its log-probability and score in a row are those of the likelihood,
had that pair been observed, so prediction runs the kernels that the fit compiled. An event is a union of
cells, perhaps conditional on another union. Its probability is assembled in log space.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from jax_bvn._data.columns import Column
from jax_bvn._data.formulas.design import Design
from jax_bvn._data.formulas.evaluation import cross_row_steps
from jax_bvn._fitting.host import chunks
from jax_bvn._fitting.linear_indices import row_scores
from jax_bvn._messages import check_choice, reprs
from jax_bvn.probit._estimation.sample import OFFSETS, Sample
from jax_bvn.probit._likelihood.model import Equation, Model
from jax_bvn.probit._results.new_data import Rows

# The levels of the two outcomes.
Cell = tuple[int, int]
# An event's position in a list, a chunk of rows, values with shape (rows,), and their gradients with shape
# (parameters, rows).
Evaluated = tuple[int, slice, np.ndarray, np.ndarray]
PROBABILITIES = "joint", "marginal", "conditional"


class Event(NamedTuple):
    """The event that the outcomes are in `cells`, given that they are in `given`, unless that is empty.

    `needs` lists the equations on whose regressors its probability depends.
    """

    label: str
    cells: list[Cell]
    given: list[Cell]
    needs: tuple[int, ...]


def rebuild(sample: Sample, names: tuple[str, ...]) -> tuple[Model, list[Design]]:
    """Return `sample.build()`, after checking that it still gives the parameters that were fitted."""
    model, designs = sample.build()
    # The design is rebuilt from the formulas, perhaps by another formulaic than the one that fitted it.
    terms = zip(sample.equation_names, designs, strict=True)
    if unknown := {f"{name}:{term}" for name, design in terms for term in design.names} - set(names):
        raise RuntimeError(f"This version of formulaic codes {reprs(unknown)} anew. Fit the model again.")
    if sum(equation.size for equation in model.equations) != len(names):
        raise RuntimeError(f"{reprs(sample.formulas)} now give fewer regressors. Fit the model again.")
    return model, designs


class Predictor:
    """The fitted model as a function of data.

    In the reduced form of a recursive model, the endogenous regressor is not read from the data. For each
    cell it is set to the level that its outcome has in that cell.
    """

    def __init__(self, sample: Sample, names: tuple[str, ...], estimates: np.ndarray) -> None:
        model, self.designs = rebuild(sample, names)
        self.sample, self.estimates = sample, estimates
        self._cuts = [equation.cuts for equation in model.equations]
        deviations = np.array(
            [np.std(regressor) for equation in model.equations for regressor in equation.design]
        )
        self._standard_deviations = np.where(deviations > 0, deviations, 1)

    @cached_property
    def cross_row_steps(self) -> list[str]:
        """Return the subexpressions that depend on other rows, like x.rank(), and are not kept as columns.

        They cannot be evaluated on other data. A fit stored in format 1 kept none.
        """
        expressions = (e for formula in self.sample.parsed() for e in formula.expressions.values())
        return list(cross_row_steps(expressions, self.sample.regressors, self.sample.index))

    def levels(self, name: str) -> tuple[Any, ...]:
        """Return the levels of a variable that a formula treats as a factor, or none."""
        return tuple(dict.fromkeys(level for design in self.designs for level in design.levels.get(name, ())))

    def events(self, which: str) -> list[Event]:
        """List the joint, marginal or conditional events.

        For binary outcomes, success comes first, and a marginal or conditional failure is not listed.
        """
        check_choice("which", which, PROBABILITIES)
        sample = self.sample
        levels = [(0, 1) if sample.kind == "partial" else outcome.levels or () for outcome in sample.outcomes]
        codes = [
            list(range(len(side_levels))) if sample.kind == "ordered" else [1, 0] for side_levels in levels
        ]
        wanted = codes if sample.kind == "ordered" else [[1], [1]]
        cells = list(product(codes[0], codes[1]))

        def label(side: int, code: int) -> str:
            return f"{sample.equation_names[side]}={levels[side][code]}"

        def cells_with(side: int, code: int) -> list[Cell]:
            return [cell for cell in cells if cell[side] == code]

        if which == "joint":
            return [Event(f"{label(0, j)}, {label(1, k)}", [(j, k)], [], (0, 1)) for j, k in cells]
        if which == "marginal":
            return [
                Event(label(side, j), cells_with(side, j), [], (side,))
                for side in (0, 1)
                for j in wanted[side]
            ]
        return [
            Event(
                f"{label(side, j)} | {label(1 - side, k)}",
                [(k, j) if side else (j, k)],
                cells_with(1 - side, k),
                (0, 1),
            )
            for side in (0, 1)
            for j, k in product(wanted[side], codes[1 - side])
        ]

    def scaled_regressors(self, rows: Rows) -> np.ndarray:
        """Return the regressors of both equations, in units of their standard deviations in the sample."""
        matrices = [design.matrix(rows.columns, len(rows.labels)) for design in self.designs]
        return np.concatenate(matrices) / self._standard_deviations[:, None]

    def linear(self, rows: Rows) -> Iterator[tuple[np.ndarray, np.ndarray, slice]]:
        """Yield each equation's linear predictor, its design matrix, and the slice of its coefficients."""
        equations, usable = self._equations(rows)
        for equation, start, defined in zip(equations, (0, equations[0].size), usable, strict=True):
            block = slice(start, start + len(equation.design))
            values = self.estimates[block] @ equation.design + equation.offset
            yield np.where(defined, values, np.nan), equation.design, block

    def probabilities(self, rows: Rows, events: list[Event], reduced_form: bool) -> np.ndarray:
        """Return the probabilities with shape (events, rows)."""
        result = np.empty((len(events), len(rows.labels)))
        for event_number, chunk, log_p, _ in self.log_probabilities(rows, events, reduced_form):
            result[event_number, chunk] = np.exp(log_p)
        return result

    def evaluate(self, rows: Rows, events: list[Event], reduced_form: bool) -> Iterator[Evaluated]:
        """Yield the probabilities and their gradients, for each chunk of rows and each event."""
        for event_number, chunk, log_p, score in self.log_probabilities(rows, events, reduced_form):
            probability = np.exp(log_p)
            yield event_number, chunk, probability, probability * score

    def log_probabilities(self, rows: Rows, events: list[Event], reduced_form: bool) -> Iterator[Evaluated]:
        """Like `evaluate`, for log-probabilities. They are NaN where a needed regressor is missing."""
        treatment = self.sample.treatment if reduced_form else None
        # A reduced form has one version of the data for each level of the endogenous regressor.
        scenarios = [rows] if treatment is None else [rows.replacing(c) for c in self.treatments(rows)]
        built = [self._equations(scenario) for scenario in scenarios]
        usable = np.all([usable for _, usable in built], axis=0)  # (equations, rows)
        cells = {cell for event in events for cell in event.cells + event.given}
        for chunk in chunks(len(rows.labels)):
            fitted = {
                cell: self._cell(built[0 if treatment is None else cell[treatment]][0], chunk, cell)
                for cell in cells
            }
            for event_number, event in enumerate(events):
                log_p, score = _union([fitted[cell] for cell in event.cells])
                if event.given:
                    log_p_given, score_given = _union([fitted[cell] for cell in event.given])
                    log_p, score = log_p - log_p_given, score - score_given
                needs = list(event.needs) + ([] if treatment is None else [treatment])
                yield event_number, chunk, np.where(usable[needs, chunk].all(axis=0), log_p, np.nan), score

    def complement(self, event: Event) -> Event:
        """Return the event that `event` does not happen, given the same condition."""
        first, second = (range(max(cuts, 1) + 1) for cuts in self._cuts)
        cells = event.given or list(product(first, second))
        return event._replace(cells=[cell for cell in cells if cell not in event.cells])

    def treatments(self, rows: Rows) -> list[Column]:
        """Return the endogenous regressor set to each of its levels in turn."""
        outcome = self.sample.outcomes[self.sample.treatment or 0]
        fills = (np.full(len(rows.labels), float(code)) for code in range(len(outcome.levels or ())))
        return [self.sample.as_regressor(replace(outcome, values=values)) for values in fills]

    def _equations(self, rows: Rows) -> tuple[list[Equation], np.ndarray]:
        """Return the equations with 0 in their unusable rows, and a mask (equations, rows) of the rest."""
        size = len(rows.labels)
        equations, usable = [], []
        for design, cuts, role in zip(self.designs, self._cuts, OFFSETS, strict=True):
            matrix, offset = design.matrix(rows.columns, size), rows.extras.get(role, np.zeros(size))
            usable.append(np.isfinite(matrix).all(axis=0) & np.isfinite(offset))
            matrix[:, ~usable[-1]] = 0
            equations.append(Equation(matrix, np.where(usable[-1], offset, 0), np.zeros(size), cuts))
        return equations, np.array(usable)

    def _cell(self, equations: list[Equation], chunk: slice, cell: Cell) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-probability of one pair of outcomes, and its gradient (parameters, rows)."""
        parts = [equation.take(chunk) for equation in equations]
        observed = tuple(
            part._replace(outcome=part.outcome + code) for part, code in zip(parts, cell, strict=True)
        )
        # Selection and partial observability hide outcomes, but their latent model is the binary one.
        model = Model("ordered" if self.sample.kind == "ordered" else "binary", observed, None)
        indices, derivatives = model.differentiate(self.estimates)
        return derivatives.value, row_scores(indices, derivatives)


def _union(cells: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """Return the log-probability of any of several cells, and its gradient."""
    if len(cells) == 1:
        return cells[0]
    total = np.logaddexp.reduce([log_p for log_p, _ in cells])
    return total, np.sum([np.exp(log_p - total) * score for log_p, score in cells], axis=0)
