"""The texts of a fit's warnings: why it found no maximum, or how far simulation has moved it."""

import math

import numpy as np

from jax_bvn._messages import (
    BoundaryWarning,
    ConvergenceWarning,
    FitWarning,
    SeparationWarning,
    SingularHessianWarning,
    reprs,
)
from jax_bvn.probit._estimation.core import ProbitFit
from jax_bvn.probit._estimation.diagnosis import Failure, FailureCause
from jax_bvn.probit._estimation.multivariate import Simulation
from jax_bvn.probit._estimation.sample import Sample
from jax_bvn.probit._results.multivariate import symmetric

# Simulation may move an estimate by this many standard errors without a warning.
_HARMLESS_MOVE = 0.1
_SEPARATION_REMEDY = "Remove the regressor, merge sparse levels, or leave out the rows that it decides."


def describe_failure(
    failure: Failure, fitted: ProbitFit, maxiter: int, sample: Sample, names: list[str]
) -> tuple[str, type[FitWarning]]:
    """Return the message and the category of the warning for a fit that did not converge."""
    involved = [[*names, *sample.correlation_names][position] for position in failure.parameters]
    maximum, atanh_rho = fitted.maximum, fitted.estimates.params[len(names) :]
    match failure.cause:
        case FailureCause.SEPARATING_REGRESSOR:
            prefix = f"{sample.equation_names[failure.equation]}:"
            terms, outcome = (
                [name.removeprefix(prefix) for name in involved],
                sample.outcomes[failure.equation],
            )
            return (
                f"Separation: {reprs(terms)} predicts {outcome.name!r} perfectly in some or all rows, "
                f"so its coefficient has no finite estimate. {_SEPARATION_REMEDY}",
                SeparationWarning,
            )
        case FailureCause.SEPARATING_COMBINATION:
            return (
                f"Separation: a combination of {reprs(involved)} drives fitted probabilities to 0 or 1, so "
                f"these have no finite estimates. {_SEPARATION_REMEDY}",
                SeparationWarning,
            )
        case FailureCause.INVALID_START:
            return (
                "The likelihood is not finite at the start. Check the size of the offsets.",
                ConvergenceWarning,
            )
        case FailureCause.BOUNDARY if len(sample.outcomes) > 2:
            eigenvalues, eigenvectors = np.linalg.eigh(symmetric(np.tanh(atanh_rho), diagonal=1))
            loadings = abs(eigenvectors[:, 0])
            dependent = [sample.equation_names[k] for k in np.flatnonzero(loadings > loadings.max() / 5)]
            return (
                "The correlation matrix runs to singular, and the search stopped at a least eigenvalue of "
                f"{eigenvalues[0]:.1e}: the errors of {reprs(dependent)} look linearly dependent, so there "
                "is no interior estimate. Look for an empty cell in the table of those outcomes, or leave "
                "one of them out. With few observations, fit fewer equations.",
                BoundaryWarning,
            )
        case FailureCause.BOUNDARY:
            first, second = sample.equation_names
            rho = np.tanh(atanh_rho[0])
            return (
                f"rho runs to the boundary at {np.sign(rho):+.0f}, and the search stopped at "
                f"{rho:.{3 if abs(rho) < 0.999 else 8}f}: the errors of {first!r} and {second!r} look "
                "perfectly correlated, so there is no interior estimate. Look for an empty cell in the table "
                "of the outcomes, or add a regressor that enters only one equation.",
                BoundaryWarning,
            )
        case FailureCause.NOT_IDENTIFIED:
            return (
                f"The Hessian is singular: the data do not identify {reprs(involved)}. Simplify the model, "
                "or add a regressor that enters only one equation.",
                SingularHessianWarning,
            )
        case FailureCause.STILL_MOVING:
            # With steps to spare, it was the line search that failed, and more steps would not help.
            remedy = (
                "Raise maxiter, or simplify" if maximum.steps >= maxiter else "No step led uphill. Simplify"
            )
            return (
                f"The fit did not converge in {maximum.steps} steps, with {reprs(involved)} still moving. "
                f"{remedy} the model.",
                ConvergenceWarning,
            )


def describe_simulation(simulation: Simulation, covariance: np.ndarray, names: list[str]) -> str | None:
    """Return the message of a warning if simulation has moved an estimate too far, and otherwise None."""
    if simulation.moves is None or simulation.points is None:
        return None
    moves = abs(simulation.moves) / np.sqrt(np.diagonal(covariance))
    if (largest := moves.max()) <= _HARMLESS_MOVE:
        return None
    # The error falls about as points^-0.75. Aim for half of what is harmless.
    enough = 2 ** math.ceil(math.log2(simulation.points * (2 * largest / _HARMLESS_MOVE) ** (4 / 3)))
    return (
        f"Simulation has moved {names[np.argmax(moves)]!r} by about {largest:.2f} of its standard error, "
        f"with points={simulation.points}. Raise them, as to points={min(enough, 2**20)}."
    )
