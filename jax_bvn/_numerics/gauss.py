"""Gauss–Legendre quadrature."""

import numpy as np
from numpy.typing import DTypeLike


def gauss_legendre(count: int, dtype: DTypeLike, rank: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and weights of the rule on [-1, 1].

    Both have shape (count, 1, ..., 1) with `rank` trailing axes, to broadcast against a batch of that rank.
    """
    nodes, weights = np.array(np.polynomial.legendre.leggauss(count), dtype).reshape(2, count, *[1] * rank)
    return nodes, weights
