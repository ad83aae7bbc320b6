"""The rows that a model is fitted to: read from the caller's data, checked, and kept as plain data."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jax_bvn._data.columns import Column
from jax_bvn._data.design import Design, outcome_column
from jax_bvn._data.formulas import Formula
from jax_bvn._data.groups import read_groups
from jax_bvn._data.levels import rank_levels
from jax_bvn._data.tables import Table
from jax_bvn._messages.alerts import listing
from jax_bvn.probit._likelihood.model import Equation, Model
from jax_bvn.probit._likelihood.rows import UNSEEN

WEIGHTS = "freq_weights", "sample_weights"
OFFSETS = "offsets[0]", "offsets[1]"


@dataclass(frozen=True, eq=False)
class Sample:
    """The estimation sample.

    `extras` holds the weights, offsets and groups by role, and `sources` the names of those that came
    from columns. `labels` is the pandas index of the rows, or their positions.
    """

    kind: str
    formulas: tuple[str, str]
    outcomes: tuple[Column, ...]
    regressors: dict[str, Column]
    extras: dict[str, np.ndarray]
    sources: dict[str, str]
    labels: np.ndarray
    n_missing: int

    def state(self) -> dict[str, Any]:
        outcomes = [vars(column) for column in self.outcomes]
        return vars(self) | {"outcomes": outcomes, "regressors": [vars(c) for c in self.regressors.values()]}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Sample":
        outcomes = tuple(Column(**fields) for fields in state["outcomes"])
        regressors = {fields["name"]: Column(**fields) for fields in state["regressors"]}
        return replace(cls(**state), outcomes=outcomes, regressors=regressors)

    @property
    def size(self) -> int:
        return len(self.labels)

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

    def as_regressor(self, outcome: Column) -> Column:
        """Return an outcome as the other equation sees it. A binary one is 0 or 1, however it was coded."""
        return outcome if self.kind == "ordered" else Column(outcome.name, outcome.values)

    def build(self) -> tuple[Model, list[Design]]:
        """Evaluate the formulas. This is repeatable, so a pickle need hold nothing of formulaic's."""
        equations, designs = [], []
        for text, outcome, role in zip(self.formulas, self.outcomes, OFFSETS, strict=True):
            terms = Formula(text, list(self.regressors)).right
            seen = outcome.present
            columns = {name: _only_where(seen, self.regressors[name]) for name in terms.variables}
            design = Design(terms, columns, has_cuts=self.kind == "ordered")
            matrix = design.matrix(columns, self.size)
            matrix[:, ~seen] = 0
            _check_regressors(matrix, design, text, self.kind)
            offset = np.where(seen, self.extras[role], 0) if role in self.extras else np.zeros(self.size)
            cuts = len(outcome.levels or ()) - 1 if self.kind == "ordered" else 0
            equations.append(Equation(matrix, offset, np.where(seen, outcome.values, UNSEEN), cuts))
            designs.append(design)
        return Model(self.kind, tuple(equations), weights_of(self.extras, self.size)), designs


def weights_of(extras: dict[str, np.ndarray], size: int) -> np.ndarray:
    return np.ones(size) * extras.get("freq_weights", 1) * extras.get("sample_weights", 1)


def read_extras(table: Table, sources: dict[str, Any]) -> dict[str, np.ndarray]:
    """Read weights, offsets and groups, with NaN where they are missing."""
    extras = {}
    for role, source in sources.items():
        if role == "groups":
            extras[role] = read_groups(table.raw(source, role), source if isinstance(source, str) else role)
            continue
        column = table.column(source, role)
        extras[role] = column.finite_numbers()
        if role in WEIGHTS and (negative := np.count_nonzero(extras[role] < 0)):
            raise ValueError(
                f"Weights cannot be negative, but {column.name!r} is negative in {negative} row(s). Correct "
                "them, or set them to 0 to leave the rows out."
            )
    return extras


def offset_sources(offsets: Any) -> dict[str, Any]:
    if not isinstance(offsets, tuple | list) or len(offsets) != 2:
        raise ValueError(
            "offsets must be a pair with one entry for each equation, such as ('exposure', None)."
        )
    return {role: source for role, source in zip(OFFSETS, offsets, strict=True) if source is not None}


def read_sample(texts: tuple[str, str], data: Any, kind: str, sources: dict[str, Any]) -> Sample:
    """Read the columns that the model uses, and drop the rows that lack any of them."""
    table = Table(data)
    available = [name for name in table.names if isinstance(name, str)]
    formulas = [Formula(text, available) for text in texts]
    _check_structure(formulas, kind)
    used = [[*formula.left.variables, *formula.right.variables] for formula in formulas]
    columns = {name: table.column(name) for name in dict.fromkeys(used[0] + used[1])}
    extras = read_extras(table, sources)
    outcomes = [outcome_column(formula, columns, table.size) for formula in formulas]

    needs = [
        [outcome.values, *(columns[name].values for name in names)]
        for outcome, names in zip(outcomes, used, strict=True)
    ]
    for role, values in extras.items():
        needs[role == OFFSETS[1]].append(values)
    counted = weights_of(extras, table.size) != 0
    keep, second_complete = counted & _all_present(needs[0]), _all_present(needs[1])
    if kind == "selection" and keep.any():
        selector = _ranked(outcomes[0].take(keep), kind)
        unselected = outcomes[0].with_levels(selector.levels or ()).values == 0
        outcomes[1] = _only_where(~unselected, outcomes[1])
        second_complete |= unselected
    keep &= second_complete
    if not keep.any():
        empty = [name for name, column in columns.items() if not column.present.any()]
        cause = f"there are no values in {listing(empty)}" if empty else "each lacks a value or has weight 0"
        raise ValueError(f"No rows are left to fit: {cause}.")

    rows = slice(None) if keep.all() else keep
    extras = {role: values[rows] for role, values in extras.items()}
    if "groups" in extras:
        extras["groups"] = np.unique(extras["groups"], return_inverse=True)[1]
        if not extras["groups"].any():
            raise ValueError("groups has only one value in the rows used. Clustering needs two or more.")
    sample = Sample(
        kind,
        texts,
        tuple(_ranked(outcome.take(rows), kind) for outcome in outcomes),
        {name: columns[name].take(rows) for formula in formulas for name in formula.right.variables},
        extras,
        {role: source for role, source in sources.items() if isinstance(source, str)},
        np.flatnonzero(keep) if table.index is None else np.array(table.index[rows]),
        int(np.count_nonzero(counted & ~keep)),
    )
    if sample.treatment is not None and kind != "ordered":
        treatment = sample.outcomes[sample.treatment]
        sample.regressors[treatment.name] = sample.as_regressor(treatment)
    return sample


def _all_present(arrays: list[np.ndarray]) -> np.ndarray:
    missing = np.zeros(len(arrays[0]), bool)
    for values in arrays:
        missing |= np.isnan(values)
    return ~missing


def _only_where(rows: np.ndarray, column: Column) -> Column:
    return column if rows.all() else replace(column, values=np.where(rows, column.values, np.nan))


def _ranked(outcome: Column, kind: str) -> Column:
    observed = outcome.observed_levels()
    if kind != "ordered" and len(levels := observed.levels or ()) > 2:
        raise ValueError(
            f"The outcome {outcome.name!r} has {len(levels)} levels ({listing(levels)}), but a binary "
            "outcome has two. Recode it, or use kind='ordered'."
        )
    return rank_levels(observed)


def _check_structure(formulas: list[Formula], kind: str) -> None:
    first, second = (formula.outcome for formula in formulas)
    if kind == "partial" and first != second:
        raise ValueError(
            f"With kind='partial', both formulas name the one observed outcome, but these name {first!r} and "
            f"{second!r}. If both are observed, use kind='binary'."
        )
    if kind != "partial" and first == second:
        raise ValueError(f"Both formulas have the outcome {first!r}. Change one, or use kind='partial'.")
    for formula in formulas:
        if formula.outcome in formula.right.variables:
            raise ValueError(f"{formula.outcome!r} is a regressor of its own equation. Remove it.")
    feeds = [first in formulas[1].right.variables, second in formulas[0].right.variables]
    if all(feeds):
        raise ValueError(
            f"{first!r} and {second!r} are regressors of each other, and such a model has no coherent "
            "probabilities. Remove one of them from the other's formula."
        )
    if kind == "selection" and any(feeds):
        raise ValueError(
            f"With kind='selection', {second!r} is seen only where {first!r} is a success, so neither can be "
            "a regressor of the other. Remove it, or use kind='binary'."
        )


def _check_regressors(matrix: np.ndarray, design: Design, text: str, kind: str) -> None:
    if not design.names and kind != "ordered":
        raise ValueError(
            f"The formula {text!r} has nothing to estimate. Keep the intercept or add a regressor."
        )
    for name, regressor in zip(design.names, matrix, strict=True):
        if count := len(regressor) - np.count_nonzero(np.isfinite(regressor)):
            raise ValueError(
                f"The regressor {name!r} of {text!r} is infinite or undefined in {count} row(s). Correct the "
                "data, or set those values to NaN to have the rows left out."
            )
