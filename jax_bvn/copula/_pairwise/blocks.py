"""All the pairs of a frame's variables, sorted into families of one kind.

The continuous variables are split into groups, and so are the ordinal ones. A block is the pairs between two
groups, and is one family. So the memory that a family takes does not grow with the number of variables.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import combinations_with_replacement, product
from numbers import Real
from typing import Any

import numpy as np

from jax_bvn.copula._pairwise.margins import Ordinals, ZScores, standardised, varies
from jax_bvn.copula._pairwise.pearson import ContinuousPairs
from jax_bvn.copula._pairwise.polychoric import OrdinalPairs
from jax_bvn.copula._pairwise.polyserial import MixedPairs
from jax_bvn.copula._pairwise.ranks import RankedPairs, Ranking
from jax_bvn.copula._pairwise.solver import ScoredFamily
from jax_bvn.copula._reading import Variables

# About the most levels, or continuous variables, in a group. It is also the most pairs of `RankedPairs`.
SIDE = 400

_FamilyFactory = Callable[[], ScoredFamily]


class Blocks:
    """Estimates the margins, and then yields the families of pairs, building each only when it is reached.

    If `ranked`, only the ranks of the continuous variables are used. `correction` is that of `polychoric`.

    Attributes
    ----------
    thresholds
        The cut points of each ordinal variable.
    z_scores
        The continuous variables, group by group. Empty if `ranked`.
    """

    thresholds: tuple[tuple[float, ...], ...]
    z_scores: list[ZScores]

    def __init__(self, variables: Variables, correction: float = 0.0, ranked: bool = False) -> None:
        if not isinstance(correction, Real) or not 0 <= correction < 1:
            raise ValueError(
                f"correction must be at least 0 and under 1, such as 0.5, but got {correction!r}."
            )
        _, columns, weights = variables
        for column in columns:
            if not varies(column):
                raise ValueError(
                    f"{column.name!r} is constant or empty in the rows used, so it has no correlation. "
                    "Drop it."
                )
        level_counts = np.array([len(column.levels or ()) for column in columns])
        is_continuous = level_counts == 0
        ordinals = [
            Ordinals([columns[i].values for i in group], group, weights) for group in _groups(level_counts)
        ]
        self.thresholds = tuple(cuts for group in ordinals for cuts in group.thresholds)
        self.z_scores = [
            ZScores(np.array([standardised(columns[i], weights) for i in group]), group)
            for group in ([] if ranked else _groups(is_continuous))
        ]
        self._factories: list[_FamilyFactory] = [
            *(_ranked_families(variables, is_continuous) if ranked else ()),
            *(partial(ContinuousPairs, *sides, weights) for sides in _pairs_of_groups(self.z_scores)),
            *(partial(MixedPairs, *sides, weights) for sides in product(self.z_scores, ordinals)),
            *(partial(OrdinalPairs, *sides, weights, correction) for sides in _pairs_of_groups(ordinals)),
        ]

    def __len__(self) -> int:
        return len(self._factories)

    def __iter__(self) -> Iterator[ScoredFamily]:
        return (build() for build in self._factories)


def _ranked_families(variables: Variables, is_continuous: np.ndarray) -> Iterator[_FamilyFactory]:
    """Yield the families of the pairs that have a continuous variable, of which only the ranks count.

    Two variables without heavy ties are taken as normal scores, which needs only their moments. Every other
    pair needs the likelihood for ties.
    """
    _, columns, weights = variables
    rankings = [Ranking(column, weights) for column in columns]
    as_points = is_continuous & ~np.array([ranking.has_heavy_ties() for ranking in rankings])
    normal_scores = [
        ZScores(np.array([rankings[i].by_row(rankings[i].points) for i in group]), group)
        for group in _groups(as_points)
    ]
    yield from (partial(ContinuousPairs, *sides, weights) for sides in _pairs_of_groups(normal_scores))

    has_intervals = (is_continuous[:, None] | is_continuous) & ~np.outer(as_points, as_points)
    pairs = np.argwhere(np.triu(has_intervals, 1))
    for start in range(0, len(pairs), SIDE):
        yield partial(RankedPairs, rankings, weights, pairs[start : start + SIDE])


def _pairs_of_groups(groups: Sequence[Any]) -> list[tuple[Any, Any]]:
    """Return each group with each later one, and with itself unless it is a single variable."""
    return [(a, b) for a, b in combinations_with_replacement(groups, 2) if a.positions[0] < b.positions[-1]]


def _groups(sizes: np.ndarray) -> list[np.ndarray]:
    """Split the positions whose size is not 0 into runs whose sizes sum to about `SIDE`. True counts as 1."""
    positions = np.flatnonzero(sizes)
    group_of = (np.cumsum(sizes[positions]) - 1) // SIDE
    return [positions[group_of == group] for group in np.unique(group_of)]
