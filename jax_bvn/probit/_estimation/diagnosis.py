"""Why a fit failed, in the user's terms."""

import numpy as np
import scipy.linalg

from jax_bvn._fitting.linear_indices import index_values
from jax_bvn._fitting.newton import Maximum, Status
from jax_bvn._messages import (
    BoundaryWarning,
    ConvergenceWarning,
    FitWarning,
    SeparationWarning,
    SingularHessianWarning,
    listing,
)
from jax_bvn.probit._estimation.sample import Sample
from jax_bvn.probit._estimation.search import Problem
from jax_bvn.probit._likelihood.model import Equation, Model
from jax_bvn.probit._likelihood.rows import UNSEEN

# Beyond this index a fitted probability is within 3e-7 of 0 or 1.
_CERTAIN = 5.0
_SEPARATION_REMEDY = "Remove the regressor, merge sparse levels, or leave out the rows that it decides."


def diagnose(sample: Sample, problem: Problem, found: Maximum) -> tuple[str, type[FitWarning]]:
    """Return the message and the category of the warning for a search that did not converge."""
    original, designs = sample.build()
    for equation, design, outcome in zip(original.equations, designs, sample.outcomes, strict=True):
        if culprits := [
            name for name, x in zip(design.names, equation.design, strict=True) if _separates(x, equation)
        ]:
            return (
                f"Separation: {listing(culprits)} predicts {outcome.name!r} perfectly in some or all rows, "
                f"so its coefficient has no finite estimate. {_SEPARATION_REMEDY}",
                SeparationWarning,
            )
    if found.status == Status.INVALID:
        return "The likelihood is not finite at the start. Check the size of the offsets.", ConvergenceWarning

    def involved(directions: np.ndarray) -> str:
        sizes = [
            np.append(np.sqrt(np.mean(e.design**2, axis=1)), np.ones(e.cuts)) for e in original.equations
        ]
        moves = np.linalg.norm(problem.transform @ directions, axis=1) * np.concatenate([*sizes, [1]])
        return listing(
            name
            for name, move in zip([*problem.names, "rho"], moves, strict=True)
            if move > moves.max() / 100
        )

    if (undecided := _free_directions(problem.model, found.point.params)).size:
        return (
            f"Separation: a combination of {involved(undecided)} drives fitted probabilities to 0 or 1, so "
            f"these have no finite estimates. {_SEPARATION_REMEDY}",
            SeparationWarning,
        )
    if found.status == Status.BOUNDARY:
        first, second = sample.equation_names
        rho = np.tanh(found.point.params[-1])
        return (
            f"rho runs to the boundary at {np.sign(rho):+.0f}, and the search stopped at "
            f"{rho:.{3 if abs(rho) < 0.999 else 8}f}: the errors of {first!r} and {second!r} look perfectly "
            "correlated, so there is no interior estimate. Look for an empty cell in the table of the "
            "outcomes, or add a regressor that enters only one equation.",
            BoundaryWarning,
        )
    if found.status == Status.FLAT:
        curvatures, axes = np.linalg.eigh(-found.point.hessian)
        flattest = axes[:, curvatures <= max(curvatures[0], 1e-8 * curvatures[-1])]
        return (
            f"The Hessian is singular: the data do not identify {involved(flattest)}. Simplify the model, or "
            "add a regressor that enters only one equation.",
            SingularHessianWarning,
        )
    moving = involved(np.linalg.lstsq(found.point.hessian, found.point.gradient)[0][:, None])
    return (
        f"The fit did not converge in {found.steps} steps, with {moving} still moving. Raise maxiter, or "
        "simplify the model.",
        ConvergenceWarning,
    )


def _separates(regressor: np.ndarray, equation: Equation) -> bool:
    """Tell whether the outcome's levels occupy ranges of one regressor that at most touch."""
    seen = regressor[equation.outcome != UNSEEN]
    groups = [regressor[equation.outcome == level] for level in range(max(equation.cuts, 1) + 1)]
    lows, highs = np.array([(group.min(), group.max()) for group in groups]).T
    return bool(np.ptp(seen) > 0 and ((highs[:-1] <= lows[1:]).all() or (lows[:-1] >= highs[1:]).all()))


def _free_directions(model: Model, params: np.ndarray) -> np.ndarray:
    """Return, as columns, the directions that move only rows whose fitted outcome is already certain."""
    products = [np.zeros((equation.size, equation.size)) for equation in model.equations]
    for _, part in model.parts():
        indices = part.indices()
        for index, values in zip(indices, index_values(indices, params), strict=True):
            uncertain = index.design[:, abs(values) < _CERTAIN]
            products[index.block] += uncertain @ uncertain.T / len(model.weights)
    spreads, axes = np.linalg.eigh(scipy.linalg.block_diag(*products, 1))
    return axes[:, spreads < 1e-13]
