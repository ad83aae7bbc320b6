"""All the pairs of some variables, in blocks whose size does not grow with the number of variables."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import combinations_with_replacement, product
from numbers import Real
from typing import Any

import numpy as np

from jax_bvn.copula._pairwise.margins import Ordinals, Scores, standardised
from jax_bvn.copula._pairwise.pearson import ContinuousPairs
from jax_bvn.copula._pairwise.polychoric import OrdinalPairs
from jax_bvn.copula._pairwise.polyserial import MixedPairs
from jax_bvn.copula._pairwise.solver import ScoredFamily
from jax_bvn.copula._reading.variables import Variables

# About the most levels, or continuous variables, along one side of a block.
SIDE = 400


class Blocks:
    """Yields the pairs family by family, making each only when it is asked for."""

    thresholds: tuple[tuple[float, ...], ...]

    def __init__(self, variables: Variables, correction: float = 0.0) -> None:
        if not isinstance(correction, Real) or not 0 <= correction < 1:
            raise ValueError(
                f"correction must be at least 0 and under 1, such as 0.5, but got {correction!r}."
            )
        _, columns, weights = variables
        sizes = np.array([len(column.levels or ()) for column in columns])
        scores = [
            Scores(np.array([standardised(columns[i], weights) for i in own]), own)
            for own in _groups(sizes == 0)
        ]
        ordinals = [Ordinals([columns[i].values for i in own], own, weights) for own in _groups(sizes)]
        self.thresholds = tuple(cuts for group in ordinals for cuts in group.thresholds)
        self._makers: list[Callable[[], ScoredFamily]] = [
            *(partial(ContinuousPairs, *sides, weights) for sides in _paired(scores)),
            *(partial(MixedPairs, *sides, weights) for sides in product(scores, ordinals)),
            *(partial(OrdinalPairs, *sides, weights, correction) for sides in _paired(ordinals)),
        ]

    def __len__(self) -> int:
        return len(self._makers)

    def __iter__(self) -> Iterator[ScoredFamily]:
        return (make() for make in self._makers)


def _paired(groups: Sequence[Any]) -> list[tuple[Any, Any]]:
    """Return each group with each later one, and with itself unless it is a single variable."""
    return [(a, b) for a, b in combinations_with_replacement(groups, 2) if a.positions[0] < b.positions[-1]]


def _groups(sizes: np.ndarray) -> list[np.ndarray]:
    """Split the positions whose size is not 0 into runs whose sizes sum to about `SIDE`."""
    positions = np.flatnonzero(sizes)
    numbers = (np.cumsum(sizes[positions]) - 1) // SIDE
    return [positions[numbers == number] for number in np.unique(numbers)]
