"""Average predictions, marginal effects and treatment effects, with their gradients for the delta method.

Every effect is a weighted average over the rows of (P(event | high) - P(event | low))/width, where low and
high are two versions of the data that differ in one variable. For a factor they are two of its levels. For
a continuous variable they are close together, and this central difference carries the derivative through
any transform or interaction in the formulas.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jax_bvn._data.columns import Column
from jax_bvn._messages import FitWarning, warn
from jax_bvn.probit._estimation.sample import OFFSETS, weights_of
from jax_bvn.probit._results.new_data import Rows
from jax_bvn.probit._results.prediction import Evaluated, Event, Predictor

# The step of a central difference, in standard deviations of the variable. It balances the truncation and
# rounding errors at about 1e-10.
_RELATIVE_STEP = 1e-5
# The step is shortened until it changes no column of the design by more than this many standard deviations.
_LONGEST_MOVE = 1e-4
_MOST_SHORTENINGS = 60


class Contrast(NamedTuple):
    """Two versions of one variable. The change in a probability between them is divided by `width`."""

    label: str
    low: Column
    high: Column
    width: np.ndarray


class Effects(NamedTuple):
    """Averages, their gradients in the parameters, and the observations in each. Axis 0 is the event."""

    values: np.ndarray
    gradients: np.ndarray
    counts: np.ndarray


def contrasts(predictor: Predictor, rows: Rows, name: str) -> Iterator[Contrast]:
    """Yield the change from the first level to each other for a factor or dummy, or else a small step."""
    fitted, size = predictor.sample.regressors[name], len(rows.labels)
    lowest, highest = np.nanmin(fitted.values), np.nanmax(fitted.values)
    levels = predictor.levels(name)
    # A number that takes only two values in the sample is treated as a factor.
    if not levels and not ((lowest < fitted.values) & (fitted.values < highest)).any():
        levels = fitted.observed_levels().levels or ()
    if levels:
        base, *others = (Column(name, np.full(size, float(code)), levels) for code in range(len(levels)))
        for level, other in zip(levels[1:], others, strict=True):
            is_dummy = levels == (0, 1) or name in predictor.sample.indicators
            yield Contrast(name if is_dummy else f"{name}[T.{level}]", base, other, np.ones(size))
        return
    yield _central_difference(predictor, rows, name)


def _central_difference(predictor: Predictor, rows: Rows, name: str) -> Contrast:
    """Return a small step in a continuous variable, on either side of its value in each row.

    The step is shortened in the rows where it changes the design too much, as log(x) does near 0.
    """
    fitted, x = predictor.sample.regressors[name].values, rows.columns[name].finite_numbers()
    lowest, highest = np.nanmin(fitted), np.nanmax(fitted)
    side = predictor.sample.treatment
    # New data for a reduced form lack the endogenous regressor, but the design needs some value for it.
    if side is not None and predictor.sample.outcomes[side].name not in rows.columns:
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
    # At a jump, no step is short enough. Between jumps, the design does not move at all.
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
    # A marginal probability is computed as a sum of cells, so a variable of the other equation would have an
    # effect of rounding noise. An infinite width makes that effect exactly 0.
    affected_sides = {
        side for side, design in enumerate(predictor.designs) if contrast.low.name in design.variables
    }
    affected_sides |= {
        OFFSETS.index(role) for role, name in rows.offsets.items() if name == contrast.low.name
    }
    if reduced_form and predictor.sample.treatment in affected_sides:
        affected_sides = {0, 1}

    def changes() -> Iterator[Evaluated]:
        for (event_number, chunk, low, low_gradient), (_, _, high, high_gradient) in zip(
            lows, highs, strict=True
        ):
            width = np.inf if affected_sides.isdisjoint(events[event_number].needs) else contrast.width[chunk]
            yield event_number, chunk, (high - low) / width, (high_gradient - low_gradient) / width

    return averages(changes(), rows, len(events), len(predictor.estimates))


def averages(evaluated: Iterable[Evaluated], rows: Rows, n_events: int, n_params: int) -> Effects:
    """Average each event's values and gradients, with the rows' weights, where the value is not NaN."""
    size = len(rows.labels)
    weights, frequencies = weights_of(rows.extras, size), rows.extras.get("freq_weights", np.ones(size))
    values, totals, counts = np.zeros((3, n_events))
    gradients = np.zeros((n_events, n_params))
    for event_number, chunk, value, gradient in evaluated:
        used = ~np.isnan(value * weights[chunk])
        weight = weights[chunk][used]
        values[event_number] += value[used] @ weight
        gradients[event_number] += gradient[:, used] @ weight
        totals[event_number] += weight.sum()
        counts[event_number] += frequencies[chunk][used].sum()
    totals[totals == 0] = np.nan
    return Effects(values / totals, gradients / totals[:, None], counts)


def average_treatment_effect(predictor: Predictor, rows: Rows, among: int | None) -> tuple[Effects, str]:
    """Return the average effect of a binary treatment on the other outcome, and its label.

    `among` is None for all rows, 1 for the treated, or 0 for the untreated. The treated tend to have a high
    error in the treatment's equation, and the errors are correlated. So in the last two cases the
    probabilities, with and without treatment, are conditional on the choice that was made.
    """
    side = predictor.sample.treatment or 0
    treatment, size = predictor.sample.outcomes[side], len(rows.labels)
    event = predictor.events("marginal")[1 - side]
    low, high = treatment.levels or ()
    change = treatment.name if (low, high) == (0, 1) else f"{treatment.name}={high} vs {low}"
    width = np.ones(size)
    if among is not None:
        # The events are y1=1 | y2=1, y1=1 | y2=0, y2=1 | y1=1 and y2=1 | y1=0, in that order.
        event = predictor.events("conditional")[2 * (1 - side) + 1 - among]
        width[rows.columns[treatment.name].values != among] = np.nan  # Leaves them out of the average.
    untreated, treated = predictor.treatments(rows)
    contrast = Contrast(change, untreated, treated, width)
    effect = average_effects(predictor, rows, [event], contrast, reduced_form=False)
    return effect, f"{change} on {event.label}"
