"""A probit of three or more equations as arrays, and its log-likelihood with the gradient and Hessian.

The search needs parameters that are free, so the errors are written as (I + C)·z, for standard normal z and a
strictly lower triangular C. Outcome k is a success if aₖ + zₖ + (C·z)ₖ > 0, where aₖ = bₖ·xₖ. If σₖ is the
length of row k of I + C, the usual predictors and correlations are

    ηₖ = aₖ/σₖ,    R = L·Lᵀ,    where row k of the Cholesky factor L is that of I + C, over σₖ.

Any C gives a valid R, which turns singular only as C grows without bound. The vector of parameters is each bₖ
in turn, and then the entries of C by rows.

One kernel for each d gives the rows' log-probabilities, with their gradients in η and R. The chain rule is in
NumPy. Up to `MOST_EXACT` equations the kernel is exact, and beyond it is GHK. The Hessian is simulated by
`ghk_hessian`, or is a central difference of the exact gradient.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_bvn import multivariate_normal
from jax_bvn._fitting.host import chunks, host_settings, in_parallel, jit_or_host
from jax_bvn.probit._likelihood.ghk_hessian import RowHessians, simulated_hessians
from jax_bvn.probit._likelihood.model import Equation

MOST_EXACT = 4
# The rows in one call of the exact kernel, and of GHK.
_EXACT_CHUNK, _GHK_CHUNK = 2000, 128
# About so many rows, with their copies, are differentiated at once. With 30 equations, each takes 110 kB.
_PART = _EXACT_CHUNK
# In four dimensions, a row that the quadrature cannot certify is integrated on a lattice of this size.
_FALLBACK_POINTS = 1024
# The step of the central differences. It balances their truncation against the error of the gradient.
_STEP = 1e-4


class Correlations(NamedTuple):
    """The correlation matrix of the errors, in the forms of the module's docstring."""

    factor: np.ndarray  # C
    scales: np.ndarray  # σ
    cholesky: np.ndarray  # L
    matrix: np.ndarray  # R

    @classmethod
    def of(cls, params: np.ndarray, size: int) -> "Correlations":
        """Read them from the last entries of `params`, for `size` equations."""
        factor, below = np.zeros((size, size)), np.tril_indices(size, -1)
        factor[below] = params[-len(below[0]) :]
        scales = np.sqrt(1 + (factor**2).sum(axis=1))
        cholesky = (np.eye(size) + factor) / scales[:, None]
        return cls(factor, scales, cholesky, cholesky @ cholesky.T)

    def gradient_in_factor(self, in_corr: np.ndarray, in_log_scales: np.ndarray | float = 0) -> np.ndarray:
        """Apply the chain rule to a batch of gradients, and return them in the entries of C, (batch, p).

        `in_corr` is (batch, d, d). It has the derivative in each correlation on both sides of its diagonal,
        which is 0. `in_log_scales`, (batch, d), is the gradient in log σ with R held fixed.
        """
        k, j = np.tril_indices(len(self.factor), -1)
        in_log_scales = in_log_scales - (in_corr * self.matrix).sum(axis=-1)
        in_cholesky = (in_corr @ self.cholesky)[:, k, j]
        return (in_cholesky + in_log_scales[:, k] * self.cholesky[k, j]) / self.scales[k]


class MultivariateModel(NamedTuple):
    """The equations, a weight for each row, and how the rows are simulated."""

    equations: tuple[Equation, ...]
    weights: np.ndarray
    points: int | None  # Those of GHK, or None if the likelihood is exact.
    copies: np.ndarray  # How many shifts of the lattice each row gets.
    stream: tuple[int, ...]  # The seed of those shifts.

    def parts(self) -> Iterator[tuple[slice, "MultivariateModel"]]:
        """Yield the rows in chunks, each with a seed of its own."""
        starts = np.unique((np.cumsum(self.copies) - 1) // _PART, return_index=True)[1].tolist()
        for rows in map(slice, starts, [*starts[1:], len(self.copies)]):
            equations, stream = tuple(e.take(rows) for e in self.equations), (*self.stream, rows.start)
            yield (
                rows,
                MultivariateModel(equations, self.weights[rows], self.points, self.copies[rows], stream),
            )

    def blocks(self) -> list[slice]:
        """Return where each equation's coefficients are among the parameters."""
        ends = np.cumsum([equation.size for equation in self.equations])
        return [slice(end - equation.size, end) for equation, end in zip(self.equations, ends, strict=True)]

    def scores(self, params: np.ndarray) -> np.ndarray:
        """Return the unweighted gradient of each row of one part, with shape (parameters, rows)."""
        _, gradient = self._differentiate(*self._arguments(params))
        in_coefficients = [e.design * in_index for e, in_index in zip(self.equations, gradient, strict=False)]
        return np.concatenate([*in_coefficients, gradient[len(self.equations) :]])

    def evaluate(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the rows' log-likelihoods, the gradient of their weighted mean, and their gradients in a."""
        values, in_indices, total = [], [], np.zeros(len(params))
        for _, part in self.parts():
            value, gradient = part._differentiate(*part._arguments(params))
            values.append(value)
            in_indices.append(gradient[: len(self.equations)].copy())
            gradient = gradient * part.weights
            sums = [e.design @ in_index for e, in_index in zip(part.equations, gradient, strict=False)]
            total += np.concatenate([*sums, gradient[len(self.equations) :].sum(axis=1)])
        return np.concatenate(values), total / self.weights.sum(), np.concatenate(in_indices, axis=1)

    def hessian(self, params: np.ndarray, in_indices: np.ndarray, points: int | None) -> np.ndarray:
        """Return the Hessian of the weighted mean log-likelihood. `in_indices` is from `evaluate`.

        It is simulated with `points` points for each row, or if that is None, found by differences.
        """
        hessian, blocks = np.zeros((len(params), len(params))), self.blocks()
        count = blocks[-1].stop
        equation_of = np.repeat(np.arange(len(blocks)), [equation.size for equation in self.equations])
        for rows, part in self.parts():
            indices, free = part._arguments(params)
            if points is None:
                hessians = part._differenced_hessians(indices, free)
            else:
                factor, generator = (
                    Correlations.of(free, len(indices)).factor,
                    np.random.default_rng(part.stream),
                )
                hessians = simulated_hessians(
                    indices, factor, part._signs(), in_indices[:, rows], part.weights, points, generator
                )
            designs = np.concatenate([equation.design for equation in part.equations])
            for k, block in enumerate(blocks):
                second = np.concatenate([designs * hessians.in_indices[k, equation_of], hessians.mixed[k]])
                # Not by BLAS, whose threads make many small products slow on a busy machine.
                hessian[block] += np.einsum("ir,jr->ij", designs[block], second)
            hessian[count:, count:] += hessians.in_factor
        hessian[count:, :count] = hessian[:count, count:].T
        return (hessian + hessian.T) / (2 * self.weights.sum())

    def _arguments(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a, with shape (d, rows), and the entries of C."""
        blocks = self.blocks()
        indices = [params[block] @ e.design for block, e in zip(blocks, self.equations, strict=True)]
        return np.array(indices), params[blocks[-1].stop :]

    def _signs(self) -> np.ndarray:
        return np.array([equation.signs for equation in self.equations])

    def _differentiate(self, indices: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's log-likelihood, and its gradient in a and then C, with shape (d + p, rows)."""
        correlations = Correlations.of(free, len(indices))
        eta, signs = indices.T / correlations.scales, self._signs().T
        row_of_copy, first_copies = (
            np.repeat(np.arange(len(eta)), self.copies),
            np.cumsum(self.copies) - self.copies,
        )
        logs, in_eta, in_corr = _orthants(
            eta[row_of_copy], signs[row_of_copy], correlations.matrix, self.points, self.stream
        )
        in_factor = correlations.gradient_in_factor(in_corr, -in_eta * eta[row_of_copy])
        gradient = np.hstack([in_eta / correlations.scales, in_factor]).T
        # Average the copies of a row as probabilities, which are unbiased, and not as logs.
        totals = np.logaddexp.reduceat(logs, first_copies)
        gradient = np.add.reduceat(gradient * np.exp(logs - totals[row_of_copy]), first_copies, axis=1)
        return totals - np.log(self.copies), gradient

    def _differenced_hessians(self, indices: np.ndarray, free: np.ndarray) -> RowHessians:
        size = len(indices)

        def gradient_at(move: np.ndarray) -> np.ndarray:
            return self._differentiate(indices + move[:size, None], free + move[size:])[1]

        moves = _STEP * np.eye(size + len(free))
        second = (
            np.array([gradient_at(move) - gradient_at(-move) for move in moves]) * self.weights / (2 * _STEP)
        )
        return RowHessians(second[:size, :size], second[:size, size:], second[size:, size:].sum(axis=-1))


def _orthants(
    eta: np.ndarray, signs: np.ndarray, corr: np.ndarray, points: int | None, stream: tuple[int, ...]
) -> list[np.ndarray]:
    """Return log P for rows of shape (rows, d), and its gradients in `eta` and in the correlations."""
    length, eye = _EXACT_CHUNK if points is None else _GHK_CHUNK, np.eye(len(corr))

    def one_chunk(rows: slice) -> tuple[np.ndarray, ...]:
        count = len(eta[rows])
        sign_products = signs[rows, :, None] * signs[rows, None, :] * (1 - eye)
        # A missing outcome has no limit and no correlations. The padding is an orthant that is cheap.
        upper, cov = np.zeros((length, len(corr))), np.tile(eye, (length, 1, 1))
        upper[:count] = np.where(signs[rows] == 0, np.inf, signs[rows] * eta[rows])
        cov[:count] += sign_products * corr
        if points is None:
            outputs = _exact_kernel(upper, cov)
        else:
            outputs = _ghk_kernel(
                points, upper, cov, np.random.SeedSequence([*stream, rows.start]).generate_state(2)
            )
        logs, in_upper, in_cov = (output[:count] for output in outputs)
        return logs, in_upper * signs[rows], (in_cov + in_cov.swapaxes(1, 2)) * sign_products

    return [
        np.concatenate(parts) for parts in zip(*in_parallel(one_chunk, chunks(len(eta), length)), strict=True)
    ]


def _value_and_gradient(upper: Any, cov: Any, **options: Any) -> tuple[Any, ...]:
    logs, pull_back = jax.vjp(lambda x, cov: multivariate_normal.logcdf(x, cov=cov, **options), upper, cov)
    return logs, *pull_back(jnp.ones_like(logs))


def _exact_kernel(upper: np.ndarray, cov: np.ndarray) -> list[np.ndarray]:
    """It is not jitted as a whole, so that the costly fallbacks are compiled only if a row needs them."""
    with host_settings():
        return list(map(np.asarray, _value_and_gradient(upper, cov, points=_FALLBACK_POINTS)))


@partial(jit_or_host, static_argnums=0)
def _ghk_kernel(points: int, upper: Any, cov: Any, seed: Any) -> tuple[Any, ...]:
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")
    return _value_and_gradient(upper, cov, method="ghk", points=points, key=key)
