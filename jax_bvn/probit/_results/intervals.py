"""Standard errors and confidence limits of each row's predictions, by the delta method.

The variance of a prediction with gradient g is gᵀ V g, where V is the covariance of the estimates. The
limits of a probability p are computed for z = Φ⁻¹(p) and mapped back, so that they stay in [0, 1]. For a
marginal probability of a binary outcome, z is the linear predictor.
"""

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
    """Return a table of `estimate`, `se`, `lower` and `upper` for each linear predictor, by its name."""
    tables = {}
    for name, (eta, design, block) in zip(
        predictor.sample.equation_names, predictor.linear(rows), strict=True
    ):
        se = np.where(np.isnan(eta), np.nan, _standard_errors(design, covariance[block, block]))
        margin = -ndtri(alpha / 2) * se
        tables[name] = _interval_table(rows, eta, se, eta - margin, eta + margin)
    return tables


def probability_intervals(
    predictor: Predictor, rows: Rows, which: str, reduced_form: bool, covariance: np.ndarray, alpha: float
) -> dict[str, Any]:
    """Return a table of `estimate`, `se`, `lower` and `upper` for each event, by its label."""

    def log_p_and_error(events: list[Event]) -> np.ndarray:
        """Return log p and its standard error, with shape (events, 2, rows)."""
        stacked = np.empty((len(events), 2, len(rows.labels)))
        for event_number, chunk, log_p, score in predictor.log_probabilities(rows, events, reduced_form):
            stacked[event_number, :, chunk] = log_p, _standard_errors(score, covariance)
        return stacked

    tables, events = {}, predictor.events(which)
    for event, direct in zip(events, log_p_and_error(events), strict=True):
        # Where p is nearly 1, work with 1 - p, which has the same standard error and the opposite z.
        use_complement = direct[0] > _NEARLY_CERTAIN
        log_p, log_p_error = (
            np.where(use_complement, log_p_and_error([predictor.complement(event)])[0], direct)
            if use_complement.any()
            else direct
        )
        quantile = ndtri_exp(log_p)
        # The error of z is that of log p, times p/φ(z).
        margin = -ndtri(alpha / 2) * log_p_error * np.exp(log_p + quantile**2 / 2) * np.sqrt(2 * np.pi)
        z = np.where(use_complement, -quantile, quantile)
        estimate = np.minimum(np.exp(direct[0]), 1)
        lower, upper = (
            np.minimum(ndtr(z - margin), estimate),
            np.maximum(ndtr(z + margin), estimate),
        )
        tables[event.label] = _interval_table(rows, estimate, np.exp(log_p) * log_p_error, lower, upper)
    return tables


def _standard_errors(gradients: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return √(gᵀ V g) for each column g of `gradients`."""
    return np.sqrt(np.maximum(np.sum(gradients * (covariance @ gradients), axis=0), 0))


def _interval_table(rows: Rows, *columns: np.ndarray) -> Any:
    return pandas.DataFrame(np.transpose(columns), rows.labels, ["estimate", "se", "lower", "upper"])
