"""Errors and confidence limits of predictions, row by row."""

from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri, ndtri_exp

from jax_bvn._messages import pandas
from jax_bvn.probit._results.new_data import Rows
from jax_bvn.probit._results.prediction import Event, Predictor

# Above this, the log of a probability has lost digits that the log of its complement keeps.
_NEARLY_CERTAIN = np.log(0.9999)


def linear_intervals(
    predictor: Predictor, rows: Rows, covariance: np.ndarray, alpha: float
) -> dict[str, Any]:
    tables = {}
    for name, (eta, design, block) in zip(
        predictor.sample.equation_names, predictor.linear(rows), strict=True
    ):
        se = np.where(np.isnan(eta), np.nan, _errors(design, covariance[block, block]))
        margin = -ndtri(alpha / 2) * se
        tables[name] = _table(rows, eta, se, eta - margin, eta + margin)
    return tables


def probability_intervals(
    predictor: Predictor, rows: Rows, which: str, reduced_form: bool, covariance: np.ndarray, alpha: float
) -> dict[str, Any]:
    """Return a table for each event. The limits are those of Φ⁻¹(p), which for a margin is its predictor."""

    def logs_with_errors(events: list[Event]) -> np.ndarray:
        found = np.empty((len(events), 2, len(rows.labels)))
        for number, chunk, log, score in predictor.logs(rows, events, reduced_form):
            found[number, :, chunk] = log, _errors(score, covariance)
        return found

    tables, events = {}, predictor.events(which)
    for event, own in zip(events, logs_with_errors(events), strict=True):
        flipped = own[0] > _NEARLY_CERTAIN
        log, error = (
            np.where(flipped, logs_with_errors([predictor.complement(event)])[0], own)
            if flipped.any()
            else own
        )
        quantile = ndtri_exp(log)
        margin = -ndtri(alpha / 2) * error * np.exp(log + quantile**2 / 2) * np.sqrt(2 * np.pi)
        centre = np.where(flipped, -quantile, quantile)
        estimate = np.minimum(np.exp(own[0]), 1)
        lower, upper = (
            np.minimum(ndtr(centre - margin), estimate),
            np.maximum(ndtr(centre + margin), estimate),
        )
        tables[event.label] = _table(rows, estimate, np.exp(log) * error, lower, upper)
    return tables


def _errors(gradients: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(np.sum(gradients * (covariance @ gradients), axis=0), 0))


def _table(rows: Rows, *columns: np.ndarray) -> Any:
    return pandas.DataFrame(np.transpose(columns), rows.labels, ["estimate", "se", "lower", "upper"])
