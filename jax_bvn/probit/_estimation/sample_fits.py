"""From a `Sample` to a whitened model on the host, and the refits that a `Result` runs on request.

The refits are the one with rho = 0, for the likelihood-ratio test, and the nonparametric bootstrap. A
bootstrap resample only changes the rows' weights, so all replications share one whitened design.
"""

from typing import NamedTuple

import numpy as np

from jax_bvn._fitting.host import CHUNK
from jax_bvn._fitting.newton import MAXITER, Status, maximise
from jax_bvn._messages import progress_bar, reprs
from jax_bvn.probit._estimation.independent import fit_independent
from jax_bvn.probit._estimation.sample import Sample
from jax_bvn.probit._estimation.search import pilot_subset, search_on_host
from jax_bvn.probit._estimation.whitening import is_collinear, to_original, triangular_factor, whitened_design
from jax_bvn.probit._likelihood.model import Model


class WhitenedSample(NamedTuple):
    model: Model
    transform: np.ndarray  # Takes the model's parameters to those in `names`, and atanh(rho).
    names: list[str]


def prepare(sample: Sample) -> WhitenedSample:
    """Build the design matrices, refuse collinear ones, and whiten them in place."""
    model, designs = sample.build()
    # Any invertible factor gives the same fit, so a large sample is whitened by that of a subset.
    pilot = pilot_subset(model, CHUNK)
    inverse_factors, names = [], []
    for side, (equation, design) in enumerate(zip(model.equations, designs, strict=True)):
        factor = triangular_factor(pilot or model, side)
        if pilot is not None and is_collinear(factor).any():  # A rare dummy may be all 0 in the subset.
            pilot, factor = None, triangular_factor(model, side)
        column_names = ["the cut points"] * bool(equation.cuts) + design.names
        _refuse_collinear(factor, column_names, sample.formulas[side])
        inverse_factors.append(np.linalg.inv(factor))
        for _, part in model.parts():
            part.equations[side].design[:] = whitened_design(part.equations[side], inverse_factors[-1])
        terms = design.names + [f"cut{cut + 1}" for cut in range(equation.cuts)]
        if len(set(terms)) < len(terms):
            raise ValueError(f"A regressor of {sample.formulas[side]!r} has a cut point's name. Rename it.")
        names += [f"{sample.equation_names[side]}:{term}" for term in terms]
    return WhitenedSample(model, to_original(model, inverse_factors), names)


def _refuse_collinear(factor: np.ndarray, names: list[str], formula: str) -> None:
    """Raise an error that names the first collinear column, and the earlier ones that it combines."""
    if not (collinear := is_collinear(factor)).any():
        return
    column = int(np.argmax(collinear))
    norms = np.linalg.norm(factor, axis=0)
    # Regress it on the earlier columns, and measure each term of that combination by its norm.
    contributions = abs(np.linalg.solve(factor[:column, :column], factor[:column, column])) * norms[:column]
    others = [name for name, size in zip(names, contributions, strict=False) if size > 1e-6 * norms[column]]
    cause = f"is collinear with {reprs(others)}" if others else "is 0, and so collinear,"
    raise ValueError(
        f"In {formula!r}, {names[column]!r} {cause} in the rows used. Remove it from the formula."
    )


def independent_loglik(sample: Sample) -> float:
    """Return the highest log-likelihood with no correlation, or NaN if the search fails."""
    model = prepare(sample).model
    is_multivariate = model.kind == "multivariate"
    maximum = fit_independent(model) if is_multivariate else search_on_host(model, MAXITER, zero_rho=True)
    # A search that ends flat has still reached the supremum.
    reached = maximum.status in (Status.CONVERGED, Status.FLAT)
    return float(maximum.point.value * model.weights.sum()) if reached else np.nan


def bootstrap_estimates(
    sample: Sample, estimates: np.ndarray, replications: int, seed: int | None, progress: bool
) -> np.ndarray:
    """Return a row of estimates, ending in atanh(rho), for each resample. One that fails is NaN."""
    model, transform, _ = prepare(sample)
    start = np.linalg.solve(transform, estimates)
    generator = np.random.default_rng(seed)
    draws = np.full((replications, len(start)), np.nan)
    with progress_bar(progress, "bootstrap", replications) as advance:
        for draw in draws:
            resampled = model._replace(weights=model.weights * _resampling_multipliers(sample, generator))
            maximum = maximise(resampled.objective, start, MAXITER)
            if maximum.status == Status.CONVERGED:
                draw[:] = transform @ maximum.point.params
            advance()
    return draws


def _resampling_multipliers(sample: Sample, generator: np.random.Generator) -> np.ndarray:
    """Draw clusters, or else observations, with replacement. Return the factor on each row's weight."""
    if (groups := sample.extras.get("groups")) is not None:
        n_groups = groups.max() + 1
        return np.bincount(generator.integers(n_groups, size=n_groups), minlength=n_groups)[groups]
    counts = sample.counts
    return generator.multinomial(round(counts.sum()), counts / counts.sum()) / counts
