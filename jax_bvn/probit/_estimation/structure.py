"""Whether the formulas and the outcomes suit the kind of model, and what to do if they do not."""

import numpy as np

from jax_bvn._data.columns import Column
from jax_bvn._data.formulas.parsing import Formula
from jax_bvn._data.levels import OrderAmbiguities, rank_levels
from jax_bvn._messages import DataWarning, listing, warn

# To lose this share of one level of an outcome, and under half of the other, is no accident.
_NEARLY_ALL = 0.9
_FEWEST_ROWS = 20


def check_structure(formulas: list[Formula], kind: str) -> None:
    first, second = (formula.outcome.text for formula in formulas)
    if kind == "partial" and first != second:
        raise ValueError(
            f"With kind='partial', both formulas name the one observed outcome, but these name {first!r} and "
            f"{second!r}. If both are observed, use kind='binary'."
        )
    if kind != "partial" and first == second:
        raise ValueError(f"Both formulas have the outcome {first!r}. Change one, or use kind='partial'.")
    for outcome, formula in zip((first, second), formulas, strict=True):
        if outcome in formula.variables:
            raise ValueError(f"{outcome!r} is a regressor of its own equation. Remove it.")
    feeds = [first in formulas[1].variables, second in formulas[0].variables]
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


def ranked(outcome: Column, kind: str, doubts: OrderAmbiguities) -> Column:
    observed = outcome.observed_levels()
    if kind != "ordered" and len(levels := observed.levels or ()) > 2:
        raise ValueError(
            f"The outcome {outcome.name!r} has {len(levels)} levels ({listing(levels)}), but a binary "
            "outcome has two. Recode it, with NaN for a missing answer, or use kind='ordered'."
        )
    return rank_levels(observed, doubts)


def ranked_outcomes(outcomes: list[Column], kind: str, doubts: OrderAmbiguities) -> list[Column]:
    first, second = ranked(outcomes[0], kind, doubts), outcomes[1].observed_levels()
    if kind == "selection" and len(levels := second.levels or ()) == 1:
        raise ValueError(
            f"{second.name!r} is constant (always {levels[0]!r}) where {first.name!r} is a success. The "
            f"first formula is the selection, so if {second.name!r} selects, swap the formulas."
        )
    return [first, first if kind == "partial" else ranked(second, kind, doubts)]


def check_dropped_rows(
    outcomes: list[Column],
    columns: dict[str, Column],
    keep: np.ndarray,
    counted: np.ndarray,
    kind: str,
    is_final: bool = False,
) -> None:
    """Refuse missing values that take a whole level of a binary outcome, and at last warn of nearly all."""
    if not (dropped := counted & ~keep).any():
        return
    for side, outcome in enumerate(outcomes[: 1 if kind == "partial" else 2]):
        observed, other = outcome.observed_levels(), outcomes[1 - side]
        if len(levels := observed.levels or ()) != 2:
            continue
        groups = [counted & (observed.values == code) for code in (0, 1)]
        shares = [dropped[rows].mean() if rows.any() else 0 for rows in groups]
        lost = int(np.argmax(shares))
        is_whole = shares[lost] == 1 and shares[1 - lost] < 1
        is_most = (
            shares[lost] >= _NEARLY_ALL and shares[1 - lost] < 0.5 and groups[lost].sum() >= _FEWEST_ROWS
        )
        if not (is_whole or (is_most and is_final)):
            continue
        absence = {name: np.mean(~column.present[groups[lost]]) for name, column in columns.items()}
        if kind == "selection" and side == 0 and not (is_final and lost):
            absence[other.name] = 0  # It is not needed in those rows.
        culprit = other.name if absence[other.name] >= _NEARLY_ALL else max(absence, key=absence.__getitem__)
        if not absence[culprit]:
            continue
        where = "wherever" if absence[culprit] == 1 else f"in {absence[culprit]:.0%} of the rows where"
        finding = f"{culprit!r} is missing {where} {outcome.name!r} is {levels[lost]!r}"
        remedy = _remedy(outcome.name, side, kind, culprit == other.name, levels[lost], levels[1 - lost])
        if is_whole:
            raise ValueError(
                f"{finding}, so {outcome.name!r} is constant in the rows that are left. {remedy}"
            )
        warn(f"{finding}, and those rows were dropped. {remedy}", DataWarning)


def _remedy(name: str, side: int, kind: str, hides_outcome: bool, lost: object, kept: object) -> str:
    if kind in ("partial", "ordered") or (kind == "selection" and not hides_outcome):
        return "Fill in those values, or take the variable out of that formula."
    if kind == "binary":
        return f"If {name!r} selects the rows, use kind='selection', with its formula first."
    if side == 1:
        return (
            f"With kind='selection' the formula of the selection, {name!r}, comes first. Swap the formulas."
        )
    return f"If {kept!r} means selected, pass levels={{{name!r}: [{lost!r}, {kept!r}]}}."
