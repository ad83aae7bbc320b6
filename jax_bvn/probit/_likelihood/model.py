"""A bivariate probit as arrays, and the log-likelihood of the whole sample with its gradient and Hessian.

The same code runs traced, on JAX arrays, and on the host, on NumPy arrays. The vector of parameters is the
first equation's coefficients and cut points, then the second's, then atanh(rho).
"""

import math
from collections.abc import Iterator
from functools import cache
from typing import Any, Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np

from jax_bvn._fitting.host import chunks, in_parallel
from jax_bvn._fitting.linear_indices import (
    Index,
    RowDerivatives,
    box_rows,
    index_values,
    interval_indices,
    row_scores,
    weighted_sums,
)
from jax_bvn._fitting.newton import Iterate
from jax_bvn._numerics.eager import namespace
from jax_bvn.probit._likelihood.rows import UNSEEN, binary_rows, partial_rows

Kind = Literal["binary", "selection", "partial", "ordered"]
KINDS = get_args(Kind)


class Equation(NamedTuple):
    """The data of one equation. Rows of the data are on the last axis of each array."""

    design: Any  # (regressors, rows)
    offset: Any
    outcome: Any  # The level, counted from 0, or `UNSEEN`.
    cuts: int  # The number of cut points to estimate, which is 0 unless the model is ordered.

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.design) + self.cuts

    @property
    def signs(self) -> np.ndarray:
        """On the host: 1 for a success, -1 for a failure, and 0 where a binary outcome is not seen."""
        return np.where(self.outcome == UNSEEN, 0, 2 * self.outcome - 1)

    def take(self, rows: Any) -> "Equation":
        return Equation(self.design[:, rows], self.offset[rows], self.outcome[rows], self.cuts)

    def normalised_weights(self, weights: Any) -> Any:
        """Return `weights` scaled to sum to 1 over the rows whose outcome is seen, and 0 in the others."""
        seen = namespace(weights).where(self.outcome == UNSEEN, 0, weights)
        return seen / seen.sum()


class Model(NamedTuple):
    """The kind of model, its equations, and a weight for each row.

    The likelihood here is for two equations. With more, `MultivariateModel` has it.
    """

    kind: str
    equations: tuple[Equation, ...]
    weights: Any

    @property
    def correlation_count(self) -> int:
        return math.comb(len(self.equations), 2)

    def take(self, rows: Any) -> "Model":
        return Model(self.kind, tuple(equation.take(rows) for equation in self.equations), self.weights[rows])

    def parts(self) -> Iterator[tuple[slice, "Model"]]:
        """Yield the rows in chunks, so that no temporary is as large as the design. Traced, there is one."""
        slices = [slice(None)] if namespace(self.weights) is jnp else chunks(len(self.weights))
        return ((rows, self.take(rows)) for rows in slices)

    def indices(self) -> list[Index]:
        """Return the linear indices: the predictors, or for ordered outcomes the errors' four limits."""
        if self.kind != "ordered":
            return [Index(block, e.design, e.offset) for block, e in enumerate(self.equations)]
        return [
            index
            for block, e in enumerate(self.equations)
            for index in interval_indices(block, e.design, e.offset, e.outcome, e.cuts + 1)
        ]

    def differentiate(self, params: Any) -> tuple[list[Index], RowDerivatives]:
        """Return the indices, and each row's log-likelihood with its derivatives in them and atanh(rho)."""
        indices = self.indices()
        arguments = [*index_values(indices, params), params[-1]]
        y1, y2 = (equation.outcome for equation in self.equations)
        if self.kind == "ordered":
            return indices, box_rows(*arguments)
        if self.kind == "partial":
            return indices, partial_rows(*arguments, y1)
        return indices, binary_rows(*arguments, y1, y2)

    def scores(self, params: Any) -> Any:
        """Return the unweighted gradient of each row, with shape (parameters, rows)."""
        return row_scores(*self.differentiate(params))

    def sums(self, params: Any) -> tuple[Any, Any, Any]:
        """Return the weighted sum of the rows' log-likelihoods, with its gradient and Hessian."""
        indices, rows = self.differentiate(params)
        return weighted_sums(indices, rows, self.weights)

    def objective(self, params: Any) -> Iterate:
        """Return the weighted mean log-likelihood, with its gradient and Hessian."""
        sums = in_parallel(lambda part: part.sums(params), (part for _, part in self.parts()))
        total = self.weights.sum()
        return Iterate(params, *jax.tree.map(lambda *terms: sum(terms) / total, *sums))

    def fixed_rho_objective(self, params: Any, is_fixed: Any = True) -> Iterate:
        """Return `objective`, altered so that a Newton step leaves rho where it is.

        The gradient in rho is 0, and the Hessian's last row and column are those of -I. A traced search
        passes `is_fixed` as data, so that one compiled loop serves for both fixed and free rho.
        """
        xp = namespace(params)
        point = self.objective(params)
        free = xp.arange(len(params)) < xp.where(is_fixed, len(params) - 1, len(params))
        hessian = xp.where(xp.outer(free, free), point.hessian, -xp.eye(len(params), dtype=params.dtype))
        return point._replace(gradient=xp.where(free, point.gradient, 0), hessian=hessian)


@cache
def warm_up(kind: str) -> None:
    """Compile the kernels of one kind of model, by a pass over one row."""
    cuts = int(kind == "ordered")
    equation = Equation(np.ones((1, 1)), np.zeros(1), np.ones(1), cuts)
    Model(kind, (equation, equation), np.ones(1)).differentiate(np.zeros(3 + 2 * cuts))
