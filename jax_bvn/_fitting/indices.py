"""Likelihoods that depend on the parameters through a few linear indices per row, and atanh(rho).

A compiled kernel differentiates each row in its indices. The chain rule is then a few matrix products,
so the kernel never sees the number of parameters.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jax_bvn._numerics.eager import namespace
from jax_bvn._numerics.rules import upper_triangle


class Index(NamedTuple):
    """The quantity `params[block] @ design + offset`. Each row of the data is a column of `design`."""

    block: int
    design: Any
    offset: Any


class RowDerivatives(NamedTuple):
    """Log-likelihoods with their derivatives in each index and, last, in atanh(rho).

    `curvatures` is the upper triangle of the Hessian, row by row.
    """

    value: Any
    slopes: Sequence[Any]
    curvatures: Sequence[Any]

    def in_rho(self) -> Any:
        """Stack the value, and its slope and curvature in atanh(rho)."""
        return namespace(self).stack([self.value, self.slopes[-1], self.curvatures[-1]])


def in_atanh(value: Any, slopes: Sequence[Any], curvatures: Sequence[Any], rho: Any) -> RowDerivatives:
    """Turn derivatives whose last variable is rho into derivatives in atanh(rho)."""
    last, rate = len(slopes) - 1, (1 - rho) * (1 + rho)
    pairs = upper_triangle(len(slopes))
    curvatures = [c * rate if j == last else c for (_, j), c in zip(pairs, curvatures, strict=True)]
    curvatures[-1] = (curvatures[-1] - 2 * rho * slopes[-1]) * rate
    return RowDerivatives(value, [*slopes[:-1], slopes[-1] * rate], curvatures)


def interval_indices(block: int, design: Any, offset: Any, outcome: Any, levels: int) -> list[Index]:
    """Return the lower and upper limits of an ordinal outcome's error: its cut points less the predictor.

    The block of parameters is the coefficients and then the cut points.
    """
    xp = namespace(design, outcome)
    limits = []
    for cut in (outcome - 1, outcome):
        chosen = (cut[None, :] == xp.arange(levels - 1, dtype=cut.dtype)[:, None]).astype(design.dtype)
        beyond = xp.where(cut < 0, -xp.inf, xp.where(cut >= levels - 1, xp.inf, -offset))
        limits.append(Index(block, xp.concatenate([-design, chosen]), beyond))
    return limits


def index_values(indices: Sequence[Index], params: Any) -> list[Any]:
    sizes = {index.block: len(index.design) for index in indices}
    starts = {block: sum(size for other, size in sizes.items() if other < block) for block in sizes}
    return [params[starts[i.block] : starts[i.block] + sizes[i.block]] @ i.design + i.offset for i in indices]


def row_scores(indices: Sequence[Index], rows: RowDerivatives) -> Any:
    """Return the gradient of each row's log-likelihood, with shape (parameters, rows)."""
    blocks: dict[int, Any] = {}
    for index, slope in zip(indices, rows.slopes, strict=False):
        blocks[index.block] = blocks.get(index.block, 0) + index.design * slope[None, :]
    return namespace(rows).concatenate([*blocks.values(), rows.slopes[-1][None, :]])


def weighted_sums(indices: Sequence[Index], rows: RowDerivatives, weights: Any) -> tuple[Any, Any, Any]:
    """Return the weighted log-likelihood, its gradient and its Hessian."""
    xp = namespace(rows)
    last = indices[-1].block + 1
    # atanh(rho) is the last block. Its design would be a row of ones, which None spares us multiplying by.
    variables = [*((index.block, index.design) for index in indices), (last, None)]

    def total(design: Any, values: Any) -> Any:
        return (weights @ values)[None] if design is None else design @ (weights * values)

    gradient: list[Any] = [0] * (last + 1)
    for (block, design), slope in zip(variables, rows.slopes, strict=True):
        gradient[block] += total(design, slope)
    hessian: list[list[Any]] = [[0] * (last + 1) for _ in gradient]
    for (i, j), curvature in zip(upper_triangle(len(variables)), rows.curvatures, strict=True):
        (row, left), (column, right) = variables[i], variables[j]
        product = (
            total(left, curvature)[:, None]
            if right is None
            else left @ (right * (weights * curvature)[None, :]).T
        )
        hessian[row][column] = hessian[row][column] + product
        if i != j:
            hessian[column][row] = hessian[column][row] + product.T
    return xp.sum(weights * rows.value), xp.concatenate(gradient), xp.block(hessian)
