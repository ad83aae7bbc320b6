"""Checks that the formulas and the outcomes suit the kind of model, with errors that say what to change.

They are of how the formulas refer to each other's outcomes, of the outcomes' levels, of pairs that are never
seen together, and of missing values that follow an outcome, which usually means a selection model fitted as
another kind.
"""

from graphlib import CycleError, TopologicalSorter
from itertools import combinations, permutations

import numpy as np

from jax_bvn._data.columns import Column
from jax_bvn._data.formulas.parsing import Formula
from jax_bvn._data.levels import OrderAmbiguities, rank_levels
from jax_bvn._messages import DataWarning, reprs, warn

# Missing values are reported if they remove this proportion of the rows at one level of an outcome, and
# under half of those at the other. The first level must have at least `_FEWEST_ROWS` rows.
_NEARLY_ALL = 0.9
_FEWEST_ROWS = 20


def check_structure(formulas: list[Formula], kind: str) -> None:
    """Refuse outcomes that the formulas repeat, or use as regressors, in a way that `kind` forbids."""
    names = [formula.outcome.text for formula in formulas]
    first, second = names[:2]
    if kind == "partial" and first != second:
        raise ValueError(
            f"With kind='partial', both formulas name the one observed outcome, but these name {first!r} and "
            f"{second!r}. If both are observed, use kind='binary'."
        )
    if kind == "multivariate" and (repeated := [name for name in names if names.count(name) > 1]):
        raise ValueError(f"Several formulas have the outcome {repeated[0]!r}. Give each outcome one formula.")
    if kind != "partial" and first == second:
        raise ValueError(f"Both formulas have the outcome {first!r}. Change one, or use kind='partial'.")
    for outcome, formula in zip(names, formulas, strict=True):
        if outcome in formula.variables:
            raise ValueError(f"{outcome!r} is a regressor of its own equation. Remove it.")
    inputs = {name: [n for n in names if n in f.variables] for name, f in zip(names, formulas, strict=True)}
    try:
        TopologicalSorter(inputs).prepare()
    except CycleError as error:
        *circle, last = sorted(set(error.args[1]), key=names.index)
        raise ValueError(
            f"{reprs(circle, 30)} and {last!r} are regressors of each other, and such a model has no "
            "coherent probabilities. Remove one of them from the other's formula."
        ) from None
    if kind == "selection" and any(inputs.values()):
        raise ValueError(
            f"With kind='selection', {second!r} is seen only where {first!r} is a success, so neither can be "
            "a regressor of the other. Remove it, or use kind='binary'."
        )


def rank_outcome(outcome: Column, kind: str, ambiguities: OrderAmbiguities) -> Column:
    """Code an outcome as 0, 1, ... in the order of its levels. A guessed order goes in `ambiguities`."""
    observed = outcome.observed_levels()
    if kind != "ordered" and len(levels := observed.levels or ()) > 2:
        alternative = "" if kind == "multivariate" else ", or use kind='ordered'"
        raise ValueError(
            f"The outcome {outcome.name!r} has {len(levels)} levels ({reprs(levels)}), but a binary "
            f"outcome has two. Recode it, with NaN for a missing answer{alternative}."
        )
    return rank_levels(observed, ambiguities)


def rank_outcomes(outcomes: list[Column], kind: str, ambiguities: OrderAmbiguities) -> list[Column]:
    """Apply `rank_outcome` to each. With partial observability they are one and the same."""
    first, second = rank_outcome(outcomes[0], kind, ambiguities), outcomes[1].observed_levels()
    if kind == "selection" and len(levels := second.levels or ()) == 1:
        raise ValueError(
            f"{second.name!r} is constant (always {levels[0]!r}) where {first.name!r} is a success. The "
            f"first formula is the selection, so if {second.name!r} selects, swap the formulas."
        )
    if kind == "partial":
        return [first, first]
    return [first, *(rank_outcome(outcome, kind, ambiguities) for outcome in outcomes[1:])]


def check_pairs(outcomes: list[Column]) -> None:
    """Refuse two outcomes that no row has together, since the likelihood does not hold their correlation.

    Also warn of an outcome that selects another, unless there are only two, whose search scans for maxima.
    """
    for first, second in combinations(outcomes, 2):
        if not (first.present & second.present).any():
            raise ValueError(
                f"{first.name!r} and {second.name!r} are never observed in the same row, so the data say "
                "nothing of their correlation. Fit them in separate models."
            )
    for selector, selected in permutations(outcomes, 2) if len(outcomes) > 2 else ():
        if selector.take(selected.present).is_constant:
            warn(
                f"{selected.name!r} is observed at only one level of {selector.name!r}, as in a selection "
                "model. Such a likelihood can have several maxima, and this fit finds only one. Compare "
                "their correlation with that from a fit of just these two equations, which looks for all.",
                DataWarning,
            )
            return


def check_dropped_rows(
    outcomes: list[Column],
    columns: dict[str, Column],
    keep: np.ndarray,
    counted: np.ndarray,
    kind: str,
    is_final: bool = False,
) -> None:
    """Raise if the rows dropped for missing values include a whole level of a binary outcome.

    `counted` marks the rows of nonzero weight, and `keep` those of them that are complete. If `is_final`, no
    more rows will be dropped, so also warn when nearly all of a level has gone.
    """
    if not (dropped := counted & ~keep).any():
        return
    for side, outcome in enumerate(outcomes[:1] if kind == "partial" else outcomes):
        # In a multivariate model there is no other outcome to blame, since a missing one drops no row.
        observed, other = outcome.observed_levels(), outcome if kind == "multivariate" else outcomes[1 - side]
        if len(levels := observed.levels or ()) != 2:
            continue
        rows_by_level = [counted & (observed.values == code) for code in (0, 1)]
        dropped_proportions = [dropped[rows].mean() if rows.any() else 0 for rows in rows_by_level]
        lost = int(np.argmax(dropped_proportions))
        loses_all = dropped_proportions[lost] == 1 and dropped_proportions[1 - lost] < 1
        loses_most = (
            dropped_proportions[lost] >= _NEARLY_ALL
            and dropped_proportions[1 - lost] < 0.5
            and rows_by_level[lost].sum() >= _FEWEST_ROWS
        )
        if not (loses_all or (loses_most and is_final)):
            continue
        # Blame the other outcome if it is nearly always missing there, or else the column most often missing.
        missing_rates = {
            name: np.mean(~column.present[rows_by_level[lost]]) for name, column in columns.items()
        }
        if kind == "multivariate":
            missing_rates |= {o.name: 0 for o in outcomes}
        if kind == "selection" and side == 0 and not (is_final and lost):
            missing_rates[other.name] = 0  # It is not needed in those rows.
        culprit = (
            other.name
            if missing_rates[other.name] >= _NEARLY_ALL
            else max(missing_rates, key=missing_rates.__getitem__)
        )
        if not missing_rates[culprit]:
            continue
        where = (
            "wherever"
            if missing_rates[culprit] == 1
            else f"in {missing_rates[culprit]:.0%} of the rows where"
        )
        finding = f"{culprit!r} is missing {where} {outcome.name!r} is {levels[lost]!r}"
        remedy = _remedy(outcome.name, side, kind, culprit == other.name, levels[lost], levels[1 - lost])
        if loses_all:
            raise ValueError(
                f"{finding}, so {outcome.name!r} is constant in the rows that are left. {remedy}"
            )
        warn(f"{finding}, and those rows were dropped. {remedy}", DataWarning)


def _remedy(name: str, side: int, kind: str, hides_outcome: bool, lost: object, kept: object) -> str:
    """Say what to do about the dropped level `lost`. `hides_outcome` means the other outcome is missing."""
    if kind in ("partial", "ordered", "multivariate") or (kind == "selection" and not hides_outcome):
        return "Fill in those values, or take the variable out of that formula."
    if kind == "binary":
        return f"If {name!r} selects the rows, use kind='selection', with its formula first."
    if side == 1:
        return (
            f"With kind='selection' the formula of the selection, {name!r}, comes first. Swap the formulas."
        )
    return f"If {kept!r} means selected, pass levels={{{name!r}: [{lost!r}, {kept!r}]}}."
