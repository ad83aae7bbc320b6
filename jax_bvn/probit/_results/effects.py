"""Average probabilities and effects of regressors on them, with their gradients for the delta method.

Every effect is an average difference between two versions of the data. For a continuous variable the two
are close together, which carries the derivative through any transform or interaction in the formulas.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jax_bvn._data.columns import Column
from jax_bvn._messages import FitWarning, warn
from jax_bvn.probit._estimation.sample import OFFSETS, weights_of
from jax_bvn.probit._results.new_data import Rows
from jax_bvn.probit._results.prediction import Evaluated, Event, Predictor

# Balances the truncation and rounding errors of a central difference at about 1e-10.
_RELATIVE_STEP = 1e-5
_LONGEST_MOVE = 1e-4
_MOST_SHORTENINGS = 60


class Contrast(NamedTuple):
    """The change from `low` to `high`, per `width` of the variable."""

    label: str
    low: Column
    high: Column
    width: np.ndarray


class Effects(NamedTuple):
    """One entry for each event: the effect, its gradient in the parameters, and the observations used."""

    values: np.ndarray
    gradients: np.ndarray
    counts: np.ndarray


def contrasts(predictor: Predictor, rows: Rows, name: str) -> Iterator[Contrast]:
    """Yield a change from the first level to each other for a dummy or a factor, else a small step."""
    fitted, size = predictor.sample.regressors[name], len(rows.labels)
    lowest, highest = np.nanmin(fitted.values), np.nanmax(fitted.values)
    levels = predictor.levels(name)
    if not levels and not ((lowest < fitted.values) & (fitted.values < highest)).any():
        levels = fitted.observed_levels().levels or ()
    if levels:
        base, *others = (Column(name, np.full(size, float(code)), levels) for code in range(len(levels)))
        for level, other in zip(levels[1:], others, strict=True):
            is_dummy = levels == (0, 1) or name == predictor.sample.indicator
            yield Contrast(name if is_dummy else f"{name}[T.{level}]", base, other, np.ones(size))
        return
    yield _small_step(predictor, rows, name)


def _small_step(predictor: Predictor, rows: Rows, name: str) -> Contrast:
    """Return a central difference, shortened in the rows where it moves a regressor far, as log(x) near 0."""
    fitted, x = predictor.sample.regressors[name].values, rows.columns[name].finite_numbers()
    lowest, highest = np.nanmin(fitted), np.nanmax(fitted)
    side = predictor.sample.treatment
    if side is not None and predictor.sample.outcomes[side].name not in rows.columns:  # As in a reduced form.
        rows = rows.replacing(predictor.treatments(rows)[0])
    defined = np.isfinite(predictor.scaled_regressors(rows))
    step = np.full(len(x), _RELATIVE_STEP * np.nanstd(fitted))
    for _ in range(_MOST_SHORTENINGS):
        # A spline may end at the sample's extremes, so a step does not cross them.
        low = Column(name, np.where(x >= lowest, np.maximum(x - step, lowest), x - step))
        high = Column(name, np.where(x <= highest, np.minimum(x + step, highest), x + step))
        below, above = (predictor.scaled_regressors(rows.replacing(end)) for end in (low, high))
        moves = abs(np.where(defined, above, 0) - np.where(defined, below, 0))
        too_long = ~(moves <= _LONGEST_MOVE).all(axis=0)
        if not too_long.any():
            break
        step[too_long] /= 30
    width = high.values - low.values
    if too_long.any() or (width == 0).any() or (defined.any() and not moves.any()):
        warn(
            f"{name!r} enters a formula through a step, so it has no derivative. To get the effect of the "
            "step, make it a column of its own.",
            FitWarning,
        )
        width = np.full(len(x), np.nan)
    return Contrast(name, low, high, width)


def average_effects(
    predictor: Predictor, rows: Rows, events: list[Event], contrast: Contrast, reduced_form: bool
) -> Effects:
    """Average a contrast over the rows in which each event has a probability."""
    lows, highs = (
        predictor.evaluate(rows.replacing(c), events, reduced_form) for c in (contrast.low, contrast.high)
    )
    # A marginal probability is a sum of cells, so the other equation's regressors leave rounding noise in it.
    reached = {side for side, design in enumerate(predictor.designs) if contrast.low.name in design.variables}
    reached |= {OFFSETS.index(role) for role, name in rows.offsets.items() if name == contrast.low.name}
    if reduced_form and predictor.sample.treatment in reached:
        reached = {0, 1}

    def changes() -> Iterator[Evaluated]:
        for (number, chunk, low, low_slope), (_, _, high, high_slope) in zip(lows, highs, strict=True):
            width = np.inf if reached.isdisjoint(events[number].needs) else contrast.width[chunk]
            yield number, chunk, (high - low) / width, (high_slope - low_slope) / width

    return averages(changes(), rows, len(events), len(predictor.estimates))


def averages(evaluated: Iterable[Evaluated], rows: Rows, count: int, parameters: int) -> Effects:
    """Average each of `count` quantities, with the rows' weights, over the rows in which it is not NaN."""
    size = len(rows.labels)
    weights, frequencies = weights_of(rows.extras, size), rows.extras.get("freq_weights", np.ones(size))
    values, totals, counts = np.zeros((3, count))
    gradients = np.zeros((count, parameters))
    for number, chunk, value, gradient in evaluated:
        used = ~np.isnan(value * weights[chunk])
        weight = weights[chunk][used]
        values[number] += value[used] @ weight
        gradients[number] += gradient[:, used] @ weight
        totals[number] += weight.sum()
        counts[number] += frequencies[chunk][used].sum()
    totals[totals == 0] = np.nan
    return Effects(values / totals, gradients / totals[:, None], counts)


def average_treatment_effect(predictor: Predictor, rows: Rows, among: int | None) -> tuple[Effects, str]:
    """Return the effect of a binary treatment and its label, over all rows or those with one code of it.

    Those who took a treatment tend to have had a high error in its equation, so the probabilities of their
    outcome, with and without it, are conditional on that choice.
    """
    side = predictor.sample.treatment or 0
    treatment, size = predictor.sample.outcomes[side], len(rows.labels)
    event = predictor.events("marginal")[1 - side]
    low, high = treatment.levels or ()
    change = treatment.name if (low, high) == (0, 1) else f"{treatment.name}={high} vs {low}"
    width = np.ones(size)
    if among is not None:
        event = predictor.events("conditional")[2 * (1 - side) + 1 - among]
        width[rows.columns[treatment.name].values != among] = np.nan
    untreated, treated = predictor.treatments(rows)
    contrast = Contrast(change, untreated, treated, width)
    return average_effects(
        predictor, rows, [event], contrast, reduced_form=False
    ), f"{change} on {event.label}"
