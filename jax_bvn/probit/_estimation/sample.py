"""The estimation sample: the rows that a model is fitted to, kept as plain data.

A `Result` keeps its `Sample`, and a pickle stores it. It holds columns and the text of the formulas, and no
design matrix. `build` makes those again whenever they are needed, so a pickle holds nothing of formulaic's.
"""

import re
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, Self

import numpy as np

from jax_bvn._data.columns import Column
from jax_bvn._data.formulas.design import Design
from jax_bvn._data.formulas.parsing import Formula
from jax_bvn._fitting.storage import pack_labels, unpack_labels
from jax_bvn._messages import pandas
from jax_bvn.probit._likelihood.model import Equation, Model
from jax_bvn.probit._likelihood.rows import UNSEEN

# Keys of `Sample.extras`. The only other is "groups".
WEIGHTS = "freq_weights", "sample_weights"
OFFSETS = "offsets[0]", "offsets[1]"


@dataclass(frozen=True, eq=False)
class Sample:
    """The complete rows of the data. The names of the fields are the stored format."""

    kind: str  # As in `fit`, or "multivariate".
    formulas: tuple[str, ...]
    # Coded 0, 1, ..., with NaN for an outcome that selection hides, or that a multivariate row lacks.
    outcomes: tuple[Column, ...]
    regressors: dict[str, Column]
    # Weights, offsets and groups, by the argument of `fit` that gave them.
    extras: dict[str, np.ndarray]
    # The column names of those extras that were given by name.
    sources: dict[str, str]
    # The pandas index of the rows, or their positions in the data.
    labels: Any
    n_missing: int
    # The names of the regressors that were computed from a part of a formula.
    derived: tuple[str, ...]
    # The distinct values that factors and the inputs of expressions took in the rows that were dropped.
    left_out: dict[str, Column]

    def state(self) -> dict[str, Any]:
        """Return the fields as plain data, for a pickle."""
        groups = {
            "outcomes": self.outcomes,
            "regressors": self.regressors.values(),
            "left_out": self.left_out.values(),
        }
        columns = {field: [vars(column) for column in group] for field, group in groups.items()}
        # The format has one more key, by which `legacy.restore_sample` chooses a class.
        return vars(self) | columns | {"labels": pack_labels(self.labels), "is_early": False}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """Undo `state`."""

        def by_name(field: str) -> dict[str, Column]:
            return {fields["name"]: Column(**fields) for fields in state[field]}

        return replace(
            cls(**{field: value for field, value in state.items() if field != "is_early"}),
            outcomes=tuple(Column(**fields) for fields in state["outcomes"]),
            regressors=by_name("regressors"),
            left_out=by_name("left_out"),
            labels=unpack_labels(state["labels"]),
        )

    @property
    def size(self) -> int:
        return len(self.labels)

    @property
    def index(self) -> Any:
        """The labels of the rows as a pandas index, which is how expressions see them."""
        return self.labels if isinstance(self.labels, pandas.Index) else pandas.Index(self.labels)

    @property
    def equation_names(self) -> list[str]:
        return ["eq1", "eq2"] if self.kind == "partial" else [outcome.name for outcome in self.outcomes]

    @property
    def counts(self) -> np.ndarray:
        """The number of observations that each row stands for."""
        return self.extras.get("freq_weights", np.ones(self.size))

    @property
    def treatment(self) -> int | None:
        """In a recursive model, the position of the first outcome that is a regressor. Else None."""
        return next(
            (which for which, outcome in enumerate(self.outcomes) if outcome.name in self.regressors), None
        )

    @property
    def indicators(self) -> list[str]:
        """The names of the binary outcomes that are regressors too, and so enter as 0 or 1."""
        names = [outcome.name for outcome in self.outcomes if outcome.name in self.regressors]
        return [] if self.kind == "ordered" else names

    @property
    def correlation_names(self) -> list[str]:
        """The names of the correlations, in the order of the parameters: the upper triangle, by rows."""
        if self.kind != "multivariate":
            return ["rho"]
        return [f"rho({first}, {second})" for first, second in combinations(self.equation_names, 2)]

    def distinct_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Return one row of each set that differs only in frequency weights, and the set of every row.

        The sets are sorted by their values, so their order does not depend on that of the data.
        """
        columns = [column.values for column in (*self.outcomes, *self.regressors.values())]
        columns += [values for role, values in self.extras.items() if role != "freq_weights"]
        # Number the distinct rows of more and more columns, which needs no copy of the whole table.
        sets = np.zeros(self.size, np.int64)
        for values in columns:
            codes = np.unique(values, return_inverse=True)[1]
            _, rows, sets = np.unique(sets * self.size + codes, return_index=True, return_inverse=True)
        return rows, sets

    def output_labels(self) -> Any:
        """Return a copy of the labels, to index a table of predictions."""
        return self.labels.copy()

    def as_regressor(self, outcome: Column) -> Column:
        """Return values of the `treatment` in the form that the other equation's formula reads."""
        return outcome

    def parsed(self) -> list[Formula]:
        """Parse the formulas again, against the columns that the sample kept."""
        # Names that contain a dot are listed even if they are not regressors. Otherwise hh.inc on the left
        # would be read as an attribute of hh, and hh would be left out of a "." on the right.
        others = [*self.left_out, *(outcome.name for outcome in self.outcomes)]
        names = dict.fromkeys([*self.regressors, *(n for n in others if re.fullmatch(r"\w*\.[\w.]*", n))])
        return [Formula(text, list(names), self.derived) for text in self.formulas]

    def build(self) -> tuple[Model, list[Design]]:
        """Evaluate the formulas. Return the model, and the designs that can code new data as these were."""
        seen = [outcome.present for outcome in self.outcomes]
        # Set up all designs before filling any matrix, so that one that is too large is refused at once.
        designs = [self._design(formula, rows) for formula, rows in zip(self.parsed(), seen, strict=True)]
        equations = []
        for side, (design, columns) in enumerate(designs):
            outcome, rows, role = self.outcomes[side], seen[side], f"offsets[{side}]"
            matrix = design.matrix(columns, int(rows.sum()))  # (regressors, rows whose outcome is seen)
            _check_regressors(matrix, design, self.formulas[side], self.kind)
            if not rows.all():  # The other rows get regressors of 0.
                matrix, selected = np.zeros((len(matrix), self.size)), matrix
                matrix[:, rows] = selected
            offset = np.where(rows, self.extras[role], 0) if role in self.extras else np.zeros(self.size)
            cuts = len(outcome.levels or ()) - 1 if self.kind == "ordered" else 0
            equations.append(Equation(matrix, offset, np.where(rows, outcome.values, UNSEEN), cuts))
        model = Model(self.kind, tuple(equations), weights_of(self.extras, self.size))
        return model, [design for design, _ in designs]

    def _design(self, formula: Formula, seen: np.ndarray) -> tuple[Design, dict[str, Column]]:
        """Set up a formula's design on the rows whose outcome is `seen`. Return it and their columns."""
        rows = slice(None) if seen.all() else seen
        columns = {name: self.regressors[name].take(rows) for name in formula.variables}
        return Design(formula, columns, self.index[rows], self.kind == "ordered", self.indicators), columns


def weights_of(extras: dict[str, np.ndarray], size: int) -> np.ndarray:
    """Return each row's weight in the likelihood: its frequency weight times its sampling weight."""
    return np.ones(size) * extras.get("freq_weights", 1) * extras.get("sample_weights", 1)


def _check_regressors(matrix: np.ndarray, design: Design, text: str, kind: str) -> None:
    """Refuse a design matrix that is empty or not finite."""
    if not design.names and kind != "ordered":
        raise ValueError(
            f"The formula {text!r} has nothing to estimate. Keep the intercept or add a regressor."
        )
    for name, regressor in zip(design.names, matrix, strict=True):
        if count := len(regressor) - np.count_nonzero(np.isfinite(regressor)):
            raise ValueError(
                f"The regressor {name!r} of {text!r} is infinite or undefined in {count} row(s). Correct the "
                "data, or compute it as a column, with NaN in the rows to be left out."
            )
