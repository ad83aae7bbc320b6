"""Expectation propagation (EP): a normal approximation to N(0, corr) truncated to a box.

Each variable's limits are replaced by a Gaussian factor exp(ν·x - τ·x²/2), called its site, and the
approximation is N(0, corr) times all the sites. One step divides a site out, which leaves the cavity
distribution; truncates the cavity to the true limits; and chooses a new site that matches the mean of that
(Cunningham, Hennig and Lacoste-Julien, 2011). The sampler in `ghk` is unbiased for any sites, so a fixed
number of steps and rough moments suffice. The result is smooth in the limits and the matrix.

The rows of the batch are on the last axis, along which XLA vectorises: vectors are (d, rows), and matrices
(d, d, rows).
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from jax_bvn._multivariate.qmc.truncated_normal import draw
from jax_bvn._numerics.arrays import row_sums
from jax_bvn._numerics.elementary import inverse_sqrt
from jax_bvn._numerics.rules import custom_jvp, dot
from jax_bvn._numerics.xla_workarounds import materialise

# For each sweep, the fraction of its precision that a site keeps. With the whole of it in the end, the fit's
# tails would be too light to sample from.
_TEMPERING = (1.0, 0.5)
# A site shrinks its cavity's variance to no less than about this fraction. Dividing the site out again
# magnifies rounding by the inverse of that fraction.
_LEAST_RATIO = 0.01
# The nodes 0 and ±√3 of Gauss and Hermite's rule, as probabilities. Their weights are 1/6, 2/3 and 1/6.
_TAIL = 0.5 * math.erfc(math.sqrt(1.5))
_PROBABILITIES = _TAIL, 0.5, 1 - _TAIL

# Marks the arrays that reverse mode keeps in `_scan`. It recomputes all others.
_saved = partial(jax.tree.map, partial(checkpoint_name, name="saved"))
_entry = partial(lax.dynamic_index_in_dim, keepdims=False)


class EPApproximation(NamedTuple):
    """The normal approximation N(mean, cov), and the natural parameters of its sites."""

    mean: Array
    cov: Array
    precision: Array  # τ
    shift: Array  # ν
    log_determinant: Array  # (rows,): that of `cov`, less that of `corr`.


def _scan(step: Callable[..., Any], start: Any, variables: Any) -> Any:
    """Do a scan whose reverse mode keeps only what is `_saved`. Each kept array takes time to compile."""
    policy = jax.checkpoint_policies.save_only_these_names("saved")
    return lax.scan(jax.checkpoint(step, prevent_cse=False, policy=policy), start, variables)


def _broadcast(size: int, array: Array) -> Array:
    return jnp.broadcast_to(array, (size, *array.shape))


def _sum_of_copies(size: int, _: None, cotangent: Array) -> tuple[Array]:
    return (materialise(row_sums(cotangent, axis=0)),)


# XLA workaround (jaxlib 0.10 to 0.12): the VJP of a broadcast is a reduction, which is slow on a short axis.
# This broadcast has a VJP that uses `row_sums`.
_repeated = jax.custom_vjp(_broadcast, nondiff_argnums=(0,))
_repeated.defvjp(lambda size, array: (_broadcast(size, array), None), _sum_of_copies)


def _outer(vector: Array, weight: Array) -> Array:
    """Return weight·vector·vectorᵀ."""
    size = len(vector)
    return _repeated(size, vector).swapaxes(0, 1) * _repeated(size, vector * _repeated(size, weight))


def variance_ratio(precision: Array, variance: Array) -> Array:
    """Return a marginal `variance` over its cavity's, 1 - τ·variance. Only rounding could reach the floor."""
    return jnp.maximum(1 - precision * variance, 0.5 * variance)


def fit(ends: list[Array], width: Array, corr: Array) -> EPApproximation:
    """Update the site of every variable in turn, once for each entry of `_TEMPERING`."""
    eps = float(jnp.finfo(corr.dtype).eps)

    def update(
        old: EPApproximation, variable: tuple[Array, list[Array], Array, Array]
    ) -> tuple[EPApproximation, None]:
        k, ends, width, tempering = variable
        old_mean, row, precision, shift = (_saved(_entry(part, k)) for part in old[:4])
        old_variance = jnp.maximum(_entry(row, k), eps)
        # Divide site k out of the marginal of variable k.
        inflation = 1 / variance_ratio(precision, old_variance)
        cavity_mean, cavity_variance = (old_mean - old_variance * shift) * inflation, old_variance * inflation

        # Truncate the cavity, and take the new site from its moments. `ratio` is the variance in standard
        # units.
        scale = inverse_sqrt(cavity_variance)
        standard_mean, ratio = _moments([(end - cavity_mean) * scale for end in ends], width * scale)
        variance_floor = cavity_variance * _LEAST_RATIO + 3 * math.sqrt(eps)
        precision = tempering * (1 - ratio) / (cavity_variance * ratio + variance_floor)
        mean = cavity_mean + standard_mean * scale * cavity_variance
        variance = cavity_variance / (1 + precision * cavity_variance)

        # The other variables follow by regression on variable k, which is a rank-one update.
        inverse = 1 / old_variance
        return EPApproximation(
            old.mean + row * _repeated(size, materialise((mean - old_mean) * inverse)),
            old.cov + _outer(row, materialise((variance - old_variance) * inverse * inverse)),
            lax.dynamic_update_index_in_dim(old.precision, precision, k, 0),
            lax.dynamic_update_index_in_dim(old.shift, standard_mean * scale + precision * mean, k, 0),
            old.log_determinant + jnp.log(variance / old_variance),
        ), None

    zeros, size = jnp.zeros_like(width), len(corr)
    one_sweep = np.arange(size, dtype=np.uint32), ends, width
    variables = jax.tree.map(lambda part: jnp.concatenate([part] * len(_TEMPERING)), one_sweep)
    tempering = np.repeat(_TEMPERING, size).astype(corr.dtype)
    return _scan(update, EPApproximation(zeros, corr, zeros, zeros, zeros[0]), (*variables, tempering))[0]


def cholesky_columns(cov: Array) -> Array:
    """Return the transpose of the Cholesky factor. It is finite only if `cov` is positive definite."""

    def eliminate(cov: Array, variable: tuple[Array, Array]) -> tuple[Array, Array]:
        k, is_left = variable
        row = _saved(_entry(cov, k))
        row, inverse = jnp.where(is_left, row, 0), 1 / _entry(row, k)
        return cov + _outer(row, -inverse), row * _repeated(len(row), jnp.sqrt(inverse))

    is_left = np.tri(len(cov), dtype=bool).T[..., None]
    return _scan(eliminate, cov, (np.arange(len(cov), dtype=np.uint32), is_left))[1]


def _moments(ends: list[Array], width: Array) -> tuple[Array, Array]:
    """Return the mean and the variance of a standard normal between the `ends`, from three of its quantiles.

    The variance is exact for the whole line, and errs by 1% in a far tail and by 16% in a thin interval.
    Unlike the closed form, this does not cancel, and so needs no second formula to jump to.
    """
    low, middle, high = _quantiles(ends, width)
    below, above = low - middle, high - middle
    offset = (below + above) / 6
    # Far out the quantiles may differ by rounding alone.
    return middle + offset, jnp.minimum((below * below + above * above) / 6 - offset * offset, 1.001)


def _quantiles_and_derivatives(ends: list[Array], width: Array) -> tuple[Array, list[Array]]:
    """Return the quantiles at `_PROBABILITIES`, (3, rows), and their derivatives in each of the ends."""
    probabilities = np.array(_PROBABILITIES, width.dtype)[:, None]
    limits: Any = [None, *(_broadcast(3, part) for part in (*ends, width))][-3:]
    drawn = draw(limits[0], limits[1], limits[2], probabilities)  # type: ignore[arg-type]
    return drawn.point, [d_point for _, d_point in drawn.derivatives(probabilities)]  # type: ignore[arg-type]


@custom_jvp
def _quantiles(ends: list[Array], width: Array) -> Array:
    """Return the three quantiles. The custom JVP lets reverse mode keep their derivatives, and not redraw."""
    return _quantiles_and_derivatives(ends, width)[0]


@_quantiles.defjvp
def _quantiles_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    quantiles, derivatives = _saved(_quantiles_and_derivatives(*primals))
    return quantiles, dot(derivatives, tangents[0])
