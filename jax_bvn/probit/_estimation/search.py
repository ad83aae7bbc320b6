"""Maximum likelihood on the host, in float64, for a `Sample` of any size."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jax_bvn._fitting.host import CHUNK
from jax_bvn._fitting.newton import MAXITER, Iterate, Maximum, Status, maximise
from jax_bvn._messages import listing
from jax_bvn.probit._estimation.profile import starts_at_other_peaks
from jax_bvn.probit._estimation.sample import Sample
from jax_bvn.probit._estimation.starts import merit, starts
from jax_bvn.probit._estimation.whitening import is_collinear, to_original, triangular_factor, whitened_design
from jax_bvn.probit._likelihood.model import Model

_START_TOLERANCE = 0.05
_PILOT_TOLERANCE = 1e-3
_TIE = 1e-11
# The last step is still taken, so this bounds the error of the Hessian, and its square that of the estimates.
_LARGE_SAMPLE_TOLERANCE = 2e-6


class Problem(NamedTuple):
    """A whitened model. `transform` takes its parameters to the ones in `names`, and atanh(rho)."""

    model: Model
    transform: np.ndarray
    names: list[str]


def prepare(sample: Sample) -> Problem:
    """Build the design matrices, refuse collinear ones, and whiten them in place."""
    model, designs = sample.build()
    pilot = _pilot(model, CHUNK)
    inverses, names = [], []
    for which, (equation, design) in enumerate(zip(model.equations, designs, strict=True)):
        factor = triangular_factor(pilot or model, which)
        if pilot is not None and is_collinear(factor).any():
            pilot, factor = None, triangular_factor(model, which)
        _refuse_collinear(
            factor, ["the cut points"] * bool(equation.cuts) + design.names, sample.formulas[which]
        )
        inverses.append(np.linalg.inv(factor))
        for _, part in model.parts():
            part.equations[which].design[:] = whitened_design(part.equations[which], inverses[-1])
        terms = design.names + [f"cut{cut + 1}" for cut in range(equation.cuts)]
        if len(set(terms)) < len(terms):
            raise ValueError(f"A regressor of {sample.formulas[which]!r} has a cut point's name. Rename it.")
        names += [f"{sample.equation_names[which]}:{term}" for term in terms]
    return Problem(model, to_original(model, inverses), names)


def search(
    model: Model, maxiter: int, advance: Callable[..., None], independent: bool = False, scan: bool = False
) -> Maximum:
    """Return the best maximum found, with rho held at 0 if `independent`.

    With `scan`, the search also starts from each other peak of the profile in rho.
    """

    def climb(rows: Model, held: bool, candidates: Any, tolerance: float | None) -> list[Maximum]:
        def objective(params: np.ndarray) -> Iterate:
            point = rows.fixed_rho_objective(params) if held else rows.objective(params)
            advance(mean_loglik=point.value)
            return point

        return sorted(
            (maximise(objective, start, maxiter, tolerance) for start in candidates), key=merit, reverse=True
        )

    def from_scratch(rows: Model, tolerance: float | None) -> list[Maximum]:
        candidates = starts(rows)
        if independent:
            return climb(rows, True, candidates[candidates[:, -1] == 0], tolerance)
        if rows.kind != "partial":
            # Two separate probits are concave, and rho is freed only once they are near their maximum.
            candidates = [climb(rows, True, candidates, _START_TOLERANCE)[0].point.params]
        return climb(rows, False, candidates, tolerance)

    # A fit to a sixteenth of the rows leaves about three passes over them all.
    pilot = _pilot(model, CHUNK * max(1, len(model.weights) // (16 * CHUNK)))
    if pilot is not None and (maxima := _distinct_maxima(from_scratch(pilot, _PILOT_TOLERANCE))):
        found = climb(model, independent, maxima, _LARGE_SAMPLE_TOLERANCE)[0]
    else:
        found = from_scratch(model, None)[0]
    if not (scan and found.status in (Status.CONVERGED, Status.BOUNDARY)):
        return found
    rivals = climb(
        model, False, starts_at_other_peaks(model, _pilot(model, CHUNK, 2), found.point, advance), None
    )
    # A rival that only ties has found the same maximum again, or the same ridge.
    return rivals[0] if rivals and rivals[0].point.value > found.point.value + _TIE else found


def independent_loglik(sample: Sample) -> float:
    """Return the highest log-likelihood with rho = 0, or NaN if it is not found."""
    model = prepare(sample).model
    found = search(model, MAXITER, lambda **figures: None, independent=True)
    # A search that ends flat has still reached the supremum.
    reached = found.status in (Status.CONVERGED, Status.FLAT)
    return float(found.point.value * model.weights.sum()) if reached else np.nan


def _pilot(model: Model, count: int, fewest_chunks: int = 6) -> Model | None:
    """Return a fixed random subset of a large model's rows, if it shows every level of both outcomes."""
    size = len(model.weights)
    if size < fewest_chunks * CHUNK:
        return None
    pilot = model.take(np.sort(np.random.default_rng(0).choice(size, count, replace=False, shuffle=False)))
    complete = all(np.isin(range(max(e.cuts, 1) + 1), e.outcome).all() for e in pilot.equations)
    return pilot if complete else None


def _distinct_maxima(searches: list[Maximum]) -> list[np.ndarray]:
    maxima: list[np.ndarray] = []
    for point, status, _ in searches:
        is_new = not any(np.allclose(point.params, seen, atol=10 * _PILOT_TOLERANCE) for seen in maxima)
        if status == Status.CONVERGED and is_new:
            maxima.append(point.params)
    return maxima


def _refuse_collinear(factor: np.ndarray, names: list[str], formula: str) -> None:
    if not (collinear := is_collinear(factor)).any():
        return
    last = int(np.argmax(collinear))
    norms = np.linalg.norm(factor, axis=0)
    shares = abs(np.linalg.solve(factor[:last, :last], factor[:last, last])) * norms[:last]
    others = [name for name, share in zip(names, shares, strict=False) if share > 1e-6 * norms[last]]
    cause = f"is collinear with {listing(others)}" if others else "is 0, and so collinear,"
    raise ValueError(f"In {formula!r}, {names[last]!r} {cause} in the rows used. Remove it from the formula.")
