"""The cause of a search that did not converge, and the parameters involved. It runs only on the host.

Separation is tested first, whatever the search's status: once an outcome is predicted perfectly, the search
can end in any way. `_fit.py` turns the answer into a warning.
"""

import enum
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jax_bvn._fitting.linear_indices import index_values
from jax_bvn._fitting.newton import Maximum, Status
from jax_bvn.probit._likelihood.model import Equation, Model
from jax_bvn.probit._likelihood.rows import UNSEEN

# Beyond this linear index, a fitted probability is within 3e-7 of 0 or 1.
_CERTAIN = 5.0


class FailureCause(enum.Enum):
    SEPARATING_REGRESSOR = enum.auto()
    SEPARATING_COMBINATION = enum.auto()
    INVALID_START = enum.auto()
    BOUNDARY = enum.auto()
    NOT_IDENTIFIED = enum.auto()
    STILL_MOVING = enum.auto()


class Failure(NamedTuple):
    cause: FailureCause
    parameters: tuple[int, ...] = ()  # The positions of those involved. The correlations come last.
    equation: int = 0  # That of a separating regressor.


def diagnose(
    original: Model, whitened: Model, transform: np.ndarray, maximum: Maximum, params: np.ndarray
) -> Failure:
    """Say why the search of `whitened` failed, with its coefficients at the start of `params`.

    `transform` takes a move in the search's parameters to one in those of `original`.
    """
    for side, equation in enumerate(original.equations):
        first = sum(earlier.size for earlier in original.equations[:side])
        if separating := [first + i for i, x in enumerate(equation.design) if _separates(x, equation)]:
            return Failure(FailureCause.SEPARATING_REGRESSOR, tuple(separating), side)
    if maximum.status == Status.INVALID:
        return Failure(FailureCause.INVALID_START)

    point = maximum.point
    if (directions := _separating_directions(whitened, params)).size:
        cause = FailureCause.SEPARATING_COMBINATION
    elif maximum.status == Status.BOUNDARY:
        return Failure(FailureCause.BOUNDARY)
    elif maximum.status == Status.FLAT:
        # The null space of the Hessian, or at least its flattest direction.
        eigenvalues, eigenvectors = np.linalg.eigh(-point.hessian)
        directions = eigenvectors[:, eigenvalues <= max(eigenvalues[0], 1e-8 * eigenvalues[-1])]
        cause = FailureCause.NOT_IDENTIFIED
    else:
        # The line of the next Newton step.
        directions = np.linalg.lstsq(point.hessian, point.gradient)[0][:, None]
        cause = FailureCause.STILL_MOVING
    return Failure(cause, _involved_parameters(original, transform @ directions))


def _separates(regressor: np.ndarray, equation: Equation) -> bool:
    """Tell whether the outcome's levels occupy ordered ranges of one regressor, which at most touch."""
    seen = regressor[equation.outcome != UNSEEN]
    by_level = [regressor[equation.outcome == level] for level in range(max(equation.cuts, 1) + 1)]
    lows, highs = np.array([(values.min(), values.max()) for values in by_level]).T
    return bool(np.ptp(seen) > 0 and ((highs[:-1] <= lows[1:]).all() or (lows[:-1] >= highs[1:]).all()))


def _separating_directions(model: Model, params: np.ndarray) -> np.ndarray:
    """Return, as columns, the directions that change only rows whose fitted outcome is already certain.

    They are the null space of the Gram matrix of the regressors in the other rows.
    """
    grams = [np.zeros((equation.size, equation.size)) for equation in model.equations]
    for _, part in model.parts():
        indices = part.indices()
        for index, values in zip(indices, index_values(indices, params), strict=True):
            uncertain = index.design[:, abs(values) < _CERTAIN]
            grams[index.block] += uncertain @ uncertain.T / len(model.weights)
    # The last block keeps the correlations out of the null space.
    eigenvalues, eigenvectors = np.linalg.eigh(
        scipy.linalg.block_diag(*grams, np.eye(model.correlation_count))
    )
    return eigenvectors[:, eigenvalues < 1e-13]


def _involved_parameters(original: Model, directions: np.ndarray) -> tuple[int, ...]:
    """Return the parameters that the columns of `directions` move by over 1% of the largest move.

    A coefficient's move is multiplied by the root mean square of its regressor, so that units do not matter.
    """
    scales = [np.append(np.sqrt(np.mean(e.design**2, axis=1)), np.ones(e.cuts)) for e in original.equations]
    moves = np.linalg.norm(directions, axis=1) * np.concatenate(
        [*scales, np.ones(original.correlation_count)]
    )
    return tuple(np.flatnonzero(moves > moves.max() / 100).tolist())
