"""The medians of the missing variables of partly observed rows."""

import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._bivariate.geometry import nan_unless
from jax_bvn._multivariate.conditioning import Layout, conditioned
from jax_bvn._multivariate.matrices import least_variance, matmul
from jax_bvn._multivariate.sampler import replicates
from jax_bvn._multivariate.sampler.lattice import Lattice
from jax_bvn._multivariate.scaling import RawBox
from jax_bvn._multivariate.sums import log_sum
from jax_bvn._multivariate.truncated.law import Law
from jax_bvn._multivariate.truncated.mixture import Mixture
from jax_bvn._numerics.elementary import inverse_sqrt
from jax_bvn._numerics.rows import in_turn
from jax_bvn._univariate.normal import SQRT_2PI, centred_ndtr

_POINTS, _STEPS, _ROWS_AT_ONCE = 256, 4, 32


def _of_box(box: RawBox) -> Array:
    law, lattice = Law.of(box), Lattice.of(len(box.upper), _POINTS, _POINTS)
    mixture, shift = Mixture.of(law, lattice), replicates.shifts(None, 1, box.upper)[0]
    logs, draws, _ = mixture.component(lattice, lattice.block_at(jnp.int32(0)), shift, 1)
    shares, centres = jnp.exp(logs - log_sum(logs)), matmul(mixture.columns, draws)
    noise = jnp.where((mixture.places() > 0)[None, :], mixture.columns**2, 0).sum(axis=1)
    scales = inverse_sqrt(noise + least_variance(noise, 0))
    mean = matmul(centres, shares)
    deviation = jnp.sqrt(noise + matmul((centres - mean[:, None]) ** 2, shares))

    def improve(_: Array, median: Array) -> Array:
        """Newton's step, with the density of a normal. That of a log-concave law is within a factor of 2."""
        excess = matmul(centred_ndtr((median[:, None] - centres) * scales[:, None]), shares)
        return median - SQRT_2PI * deviation * excess

    medians = jnp.where(law.limits.is_limited().any(), lax.fori_loop(0, _STEPS, improve, mean), 0)
    return law.unscaled(medians)


def missing_medians(lower: Array, upper: Array, exact: Array, corr: Array) -> Array:
    """Return in each row of standard normals the medians of the variables that have no limits."""

    def of_row(lower: Array, upper: Array, exact: Array) -> Array:
        found = conditioned(RawBox(lower, upper, jnp.zeros_like(upper), corr), Layout(exact, None))
        return nan_unless(found.is_possible(), _of_box(found.box))

    return in_turn(of_row, _ROWS_AT_ONCE, 1, lower, upper, exact)
