"""The log-likelihood of a partly observed row: log f(exact) + log P(the others in their box | exact)."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bvn._multivariate import dispatch
from jax_bvn._multivariate.box import Box
from jax_bvn._multivariate.conditional.conditioning import Partition, conditioned, far_score
from jax_bvn._multivariate.conditional.masks import Mask, aligned, by_size
from jax_bvn._multivariate.options import Options
from jax_bvn._numerics.arrays import infinity, row_sums
from jax_bvn._numerics.eager import by_rows
from jax_bvn._numerics.xla_workarounds import materialise


class Split(NamedTuple):
    """A row's exact variables, reduced to their log density, and the box of the others."""

    log_density: Array  # Of the exact variables.
    has_infinite: Array  # Whether one of them is infinite.
    box: Box  # Of the others, given them.


# A compiled function that conditions rows on their exact variables.
Splitter = Callable[[Box, Partition], Split]


def _split(has_margins: bool, box: Box, partition: Partition) -> Split:
    given = conditioned(box, partition)
    terms = given.log_margins + given.log_copula if has_margins else given.log_copula
    return Split(row_sums(terms), (given.log_margins == -jnp.inf).any(axis=-1), given.box)


split_normal: Splitter = jax.jit(partial(_split, True))
# The same, less the log densities of the exact margins.
split_copula: Splitter = jax.jit(partial(_split, False))


def log_likelihood(
    split: Splitter, options: Options, is_missing: np.ndarray, box: Box, exact: Mask, key: Array | None
) -> Array:
    """Return the log-likelihood of each row. Rows are grouped by their number of censored variables."""

    def evaluate_group(box: Box, partition: Partition) -> Array:
        if partition.kept_count <= dispatch.MOST_IN_ONE_PASS:
            return by_rows(partial(_in_one_pass, split), box.rank, box, partition)
        return _in_passes(split, options, box, partition, key)

    return by_size(evaluate_group, *aligned(box, exact), is_missing)


def _in_passes(split: Splitter, options: Options, box: Box, partition: Partition, key: Array | None) -> Array:
    log_density, has_infinite, rest = by_rows(split, box.rank, box, partition)
    return by_rows(_total, box.rank, log_density, has_infinite, dispatch.mass(True, options, rest, key))


@partial(jax.jit, static_argnums=0)
def _in_one_pass(split: Splitter, box: Box, partition: Partition) -> Array:
    return _in_passes(split, Options(), box, partition, None)


@jax.jit
def _total(log_density: Array, has_infinite: Array, log_mass: Array) -> Array:
    """Add the two logs. An infinite result has the gradient 0.

    If the sum is huge because `far_score` stood in for an infinite value, its limit is returned, which is
    ±inf.
    """
    total = materialise(log_mass + log_density)
    is_infinite = jnp.isinf(total) | (has_infinite & (abs(total) > far_score(total)))
    return jnp.where(is_infinite, infinity(total > 0, total), total)
