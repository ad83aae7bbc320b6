"""All the pairs of some variables, in blocks whose size does not grow with the number of variables."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import combinations_with_replacement, filterfalse, product
from numbers import Real
from typing import Any

import numpy as np

from jax_bvn.copula._pairwise.margins import Ordinals, Scores, standardised, varies
from jax_bvn.copula._pairwise.pearson import ContinuousPairs
from jax_bvn.copula._pairwise.polychoric import OrdinalPairs
from jax_bvn.copula._pairwise.polyserial import MixedPairs
from jax_bvn.copula._pairwise.ranks import RankedPairs, Ranking
from jax_bvn.copula._pairwise.solver import ScoredFamily
from jax_bvn.copula._reading import Variables

# About the most levels, or continuous variables, along one side of a block.
SIDE = 400

_Maker = Callable[[], ScoredFamily]


class Blocks:
    """Yields the pairs family by family, making each only when it is asked for."""

    thresholds: tuple[tuple[float, ...], ...]
    z_scores: list[Scores]

    def __init__(self, variables: Variables, correction: float = 0.0, ranked: bool = False) -> None:
        if not isinstance(correction, Real) or not 0 <= correction < 1:
            raise ValueError(
                f"correction must be at least 0 and under 1, such as 0.5, but got {correction!r}."
            )
        _, columns, weights = variables
        for column in filterfalse(varies, columns):
            raise ValueError(
                f"{column.name!r} is constant or empty in the rows used, so it has no correlation. Drop it."
            )
        sizes = np.array([len(column.levels or ()) for column in columns])
        ordinals = [Ordinals([columns[i].values for i in own], own, weights) for own in _groups(sizes)]
        self.thresholds = tuple(cuts for group in ordinals for cuts in group.thresholds)
        self.z_scores = [
            Scores(np.array([standardised(columns[i], weights) for i in own]), own)
            for own in ([] if ranked else _groups(sizes == 0))
        ]
        self._makers: list[_Maker] = [
            *(_with_ranks(variables, sizes == 0) if ranked else ()),
            *(partial(ContinuousPairs, *sides, weights) for sides in _paired(self.z_scores)),
            *(partial(MixedPairs, *sides, weights) for sides in product(self.z_scores, ordinals)),
            *(partial(OrdinalPairs, *sides, weights, correction) for sides in _paired(ordinals)),
        ]

    def __len__(self) -> int:
        return len(self._makers)

    def __iter__(self) -> Iterator[ScoredFamily]:
        return (make() for make in self._makers)


def _with_ranks(variables: Variables, is_continuous: np.ndarray) -> Iterator[_Maker]:
    """Yield the pairs that have a continuous variable, which is ranked. Two with no heavy ties are points."""
    _, columns, weights = variables
    rankings = [Ranking(column, weights) for column in columns]
    is_plain = is_continuous & ~np.array([own.has_heavy_ties() for own in rankings])
    scores = [
        Scores(np.array([rankings[i].by_row(rankings[i].points) for i in own]), own)
        for own in _groups(is_plain)
    ]
    yield from (partial(ContinuousPairs, *sides, weights) for sides in _paired(scores))
    is_left = (is_continuous[:, None] | is_continuous) & ~np.outer(is_plain, is_plain)
    pairs = np.argwhere(np.triu(is_left, 1))
    for start in range(0, len(pairs), SIDE):
        yield partial(RankedPairs, rankings, weights, pairs[start : start + SIDE])


def _paired(groups: Sequence[Any]) -> list[tuple[Any, Any]]:
    """Return each group with each later one, and with itself unless it is a single variable."""
    return [(a, b) for a, b in combinations_with_replacement(groups, 2) if a.positions[0] < b.positions[-1]]


def _groups(sizes: np.ndarray) -> list[np.ndarray]:
    """Split the positions whose size is not 0 into runs whose sizes sum to about `SIDE`."""
    positions = np.flatnonzero(sizes)
    numbers = (np.cumsum(sizes[positions]) - 1) // SIDE
    return [positions[numbers == number] for number in np.unique(numbers)]
