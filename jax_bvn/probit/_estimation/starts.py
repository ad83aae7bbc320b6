"""Where the search begins, for a whitened model, and which of several searches wins."""

import math
from typing import Any

import numpy as np

from jax_bvn._fitting.backend import ndtri
from jax_bvn._fitting.newton import Maximum, Status
from jax_bvn._numerics.eager import namespace
from jax_bvn.probit._likelihood.model import Equation, Model

# Partial observability does not say which equation the failures come from. Each start gives the first
# equation a share of log P(y = 1), and sets atanh(rho).
_PARTIAL_STARTS = [(share, atanh_rho) for atanh_rho in (0.0, -0.7, 0.7) for share in (0.5, 0.15, 0.85)]
_JITTERED_STARTS = 7


def starts(model: Model) -> Any:
    """Return one start in each row: several for partial observability, which has local maxima."""
    xp = namespace(model.weights)

    def start(share1: float, share2: float, atanh_rho: float) -> Any:
        first, second = model.equations
        blocks = _equation_start(first, model.weights, share1), _equation_start(second, model.weights, share2)
        return xp.concatenate([*blocks, xp.full(1, atanh_rho, model.weights.dtype)])

    if model.kind != "partial":
        return start(1, 1, 0)[None, :]
    regular = xp.stack([start(share, 1 - share, atanh_rho) for share, atanh_rho in _PARTIAL_STARTS])
    jitter = np.random.RandomState(0).normal(0, 0.4, (_JITTERED_STARTS, regular.shape[1]))
    return xp.concatenate([regular, regular[:1] + jitter.astype(regular.dtype)])


def _equation_start(equation: Equation, weights: Any, share: float) -> Any:
    """Return one scoring step from the model with no regressors, for a success rate raised to `share`."""
    xp = namespace(weights)
    design, offset, outcome, cuts = equation
    weights = equation.normalised_weights(weights)
    if cuts:
        below = xp.stack([xp.where(outcome <= level, weights, 0).sum() for level in range(cuts)])
        return xp.concatenate([-design @ (weights * offset), ndtri(below) + weights @ offset])
    rate = weights @ outcome
    centre = ndtri(rate**share)
    slope = share * rate ** (share - 1) * math.sqrt(2 * math.pi) * xp.exp(centre**2 / 2)
    return design @ (weights * (centre + slope * (outcome - rate) - offset))


def merit(found: Maximum) -> Any:
    """Rank searches by likelihood. One that converged wins a tie with one that did not."""
    value = found.point.value
    xp = namespace(value)
    margin = xp.where(found.status == Status.CONVERGED.value, 100 * np.finfo(value.dtype).eps * abs(value), 0)
    return xp.where(xp.isfinite(value), value + margin, -xp.inf)
