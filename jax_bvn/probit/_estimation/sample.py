"""The rows that a model is fitted to, kept as plain data."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jax_bvn._data.columns import Column
from jax_bvn._data.formulas.design import Design
from jax_bvn._data.formulas.parsing import Formula
from jax_bvn._fitting.storage import pack_labels, unpack_labels
from jax_bvn._messages import pandas
from jax_bvn.probit._estimation.early import read_as_early, with_early_dot
from jax_bvn.probit._likelihood.model import Equation, Model
from jax_bvn.probit._likelihood.rows import UNSEEN

WEIGHTS = "freq_weights", "sample_weights"
OFFSETS = "offsets[0]", "offsets[1]"


@dataclass(frozen=True, eq=False)
class Sample:
    """The estimation sample.

    `extras` holds the weights, offsets and groups by role, and `sources` the names of those that came
    from columns. `labels` is the pandas index of the rows, or their positions. `derived` are the
    regressors that hold the values of a piece of a formula. `left_out` has the distinct values that factors
    and the inputs of expressions took in the other rows of the data. `is_early` marks a sample from
    before format 3, whose expressions saw positions for labels, and read gaps as in `read_as_early`.
    """

    kind: str
    formulas: tuple[str, str]
    outcomes: tuple[Column, ...]
    regressors: dict[str, Column]
    extras: dict[str, np.ndarray]
    sources: dict[str, str]
    labels: Any
    n_missing: int
    derived: tuple[str, ...]
    left_out: dict[str, Column]
    is_early: bool = False

    def state(self) -> dict[str, Any]:
        groups = {
            "outcomes": self.outcomes,
            "regressors": self.regressors.values(),
            "left_out": self.left_out.values(),
        }
        columns = {field: [vars(column) for column in group] for field, group in groups.items()}
        return vars(self) | columns | {"labels": pack_labels(self.labels)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Sample":
        def by_name(field: str) -> dict[str, Column]:
            return {fields["name"]: Column(**fields) for fields in state[field]}

        return replace(
            cls(**state),
            outcomes=tuple(Column(**fields) for fields in state["outcomes"]),
            regressors=by_name("regressors"),
            left_out=by_name("left_out"),
            labels=unpack_labels(state["labels"]),
        )

    @staticmethod
    def from_format_1(state: dict[str, Any]) -> dict[str, Any]:
        """Bring a state up to date.

        Its formulas knew only the levels that occur in the rows used. They saw text as categoricals, as today
        they see only ordered columns.
        """
        columns = (Column(**fields) for fields in state["regressors"])
        regressors = [
            vars(c if c.is_numeric else replace(c.observed_levels(), ordered=True)) for c in columns
        ]
        return state | {"regressors": regressors, "derived": (), "left_out": []}

    @property
    def size(self) -> int:
        return len(self.labels)

    @property
    def index(self) -> Any:
        """Return the labels of the rows as expressions see them."""
        if self.is_early:
            return pandas.RangeIndex(self.size)
        return self.labels if isinstance(self.labels, pandas.Index) else pandas.Index(self.labels)

    @property
    def equation_names(self) -> list[str]:
        return ["eq1", "eq2"] if self.kind == "partial" else [outcome.name for outcome in self.outcomes]

    @property
    def counts(self) -> np.ndarray:
        return self.extras.get("freq_weights", np.ones(self.size))

    @property
    def treatment(self) -> int | None:
        """Return which outcome is a regressor of the other equation, if either is."""
        return next(
            (which for which, outcome in enumerate(self.outcomes) if outcome.name in self.regressors), None
        )

    @property
    def indicator(self) -> str | None:
        """Return the name of a binary outcome that is a regressor."""
        return (
            None if self.treatment is None or self.kind == "ordered" else self.outcomes[self.treatment].name
        )

    def as_regressor(self, outcome: Column) -> Column:
        """Return an outcome as the other equation sees it. In format 1, a binary one was only 0 or 1."""
        is_bare = self.indicator is not None and self.regressors[outcome.name].levels is None
        return Column(outcome.name, outcome.values) if is_bare else outcome

    def parsed(self) -> list[Formula]:
        # Unless it is known, a name such as hh.inc on the left would take hh out of a dot on the right.
        others = [] if self.is_early else [*self.left_out, *(outcome.name for outcome in self.outcomes)]
        names = dict.fromkeys([*self.regressors, *(n for n in others if re.fullmatch(r"\w*\.[\w.]*", n))])
        texts = map(with_early_dot, self.formulas) if self.is_early else self.formulas
        return [Formula(text, list(names), self.derived) for text in texts]

    def build(self) -> tuple[Model, list[Design]]:
        """Evaluate the formulas. This is repeatable, so a pickle need hold nothing of formulaic's."""
        seen = [outcome.present for outcome in self.outcomes]
        # Both are made before either is filled, so that one that is too large is refused at once.
        made = [self._design(formula, rows) for formula, rows in zip(self.parsed(), seen, strict=True)]
        equations = []
        for text, outcome, role, (design, columns), rows in zip(
            self.formulas, self.outcomes, OFFSETS, made, seen, strict=True
        ):
            matrix = design.matrix(columns, int(rows.sum()))
            _check_regressors(matrix, design, text, self.kind)
            if not rows.all():
                matrix, filled = np.zeros((len(matrix), self.size)), matrix
                matrix[:, rows] = filled
            offset = np.where(rows, self.extras[role], 0) if role in self.extras else np.zeros(self.size)
            cuts = len(outcome.levels or ()) - 1 if self.kind == "ordered" else 0
            equations.append(Equation(matrix, offset, np.where(rows, outcome.values, UNSEEN), cuts))
        model = Model(self.kind, tuple(equations), weights_of(self.extras, self.size))
        return model, [design for design, _ in made]

    def _design(self, formula: Formula, seen: np.ndarray) -> tuple[Design, dict[str, Column]]:
        """Return a design, and the columns of the rows that it learnt from."""
        rows = slice(None) if seen.all() else seen
        columns = {name: self.regressors[name].take(rows) for name in formula.variables}
        index = self.index[: seen.sum()] if self.is_early else self.index[rows]
        for expression in formula.expressions.values() if self.is_early else ():
            read_as_early(expression, columns, index, self.indicator)
        return Design(formula, columns, index, self.kind == "ordered", self.indicator), columns


def weights_of(extras: dict[str, np.ndarray], size: int) -> np.ndarray:
    return np.ones(size) * extras.get("freq_weights", 1) * extras.get("sample_weights", 1)


def _check_regressors(matrix: np.ndarray, design: Design, text: str, kind: str) -> None:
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
