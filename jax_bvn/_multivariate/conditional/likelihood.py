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
    """A row in two parts."""

    log_density: Array  # Of the exact variables.
    has_infinite: Array  # Whether one of them is infinite.
    box: Box  # Of the others, given them.


# A compiled function that conditions rows on their exact variables.
Splitter = Callable[[Box, Partition], Split]


def _split(has_margins: bool, box: Box, layout: Partition) -> Split:
    given = conditioned(box, layout)
    terms = given.log_margins + given.log_copula if has_margins else given.log_copula
    return Split(row_sums(terms), (given.log_margins == -jnp.inf).any(axis=-1), given.box)


split_normal: Splitter = jax.jit(partial(_split, True))
# The same, less the log densities of the exact margins.
split_copula: Splitter = jax.jit(partial(_split, False))


def log_likelihood(
    split: Splitter, options: Options, is_missing: np.ndarray, box: Box, exact: Mask, key: Array | None
) -> Array:
    """Return that of each row. Rows with the same number of censored variables are taken together."""

    def of_one_size(box: Box, layout: Partition) -> Array:
        if layout.kept_count <= dispatch.MOST_IN_ONE_PASS:
            return by_rows(partial(_in_one_pass, split), box.rank, box, layout)
        return _in_passes(split, options, box, layout, key)

    return by_size(of_one_size, *aligned(box, exact), is_missing)


def _in_passes(split: Splitter, options: Options, box: Box, layout: Partition, key: Array | None) -> Array:
    log_density, has_infinite, rest = by_rows(split, box.rank, box, layout)
    return by_rows(_total, box.rank, log_density, has_infinite, dispatch.mass(True, options, rest, key))


@partial(jax.jit, static_argnums=0)
def _in_one_pass(split: Splitter, box: Box, layout: Partition) -> Array:
    return _in_passes(split, Options(), box, layout, None)


@jax.jit
def _total(log_density: Array, has_infinite: Array, log_mass: Array) -> Array:
    """What grows with an infinite score has an infinite limit. An infinite log has gradient 0."""
    total = materialise(log_mass + log_density)
    is_infinite = jnp.isinf(total) | (has_infinite & (abs(total) > far_score(total)))
    return jnp.where(is_infinite, infinity(total > 0, total), total)
