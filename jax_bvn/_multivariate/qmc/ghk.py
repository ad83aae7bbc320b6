"""The sampler for likelihoods: GHK with a look-ahead, on a small lattice that each row shifts on its own.

Plain GHK (Geweke, Hajivassiliou and Keane) is the loop of `genz` without a tilt, and draws each variable
blind to the limits of those after it. Here their sites from `propagation` stand in for them. The fit is
N(m, F·Fᵀ), and around m its sites are exp(aₖ·y - τₖ·y²/2), so

    P = K·E[ Πₖ 1(lowerₖ < mₖ + yₖ ≤ upperₖ) / siteₖ(yₖ) ],    K = exp(-a·m/2)·det F/√(det corr),

for y ~ N(0, F·Fᵀ). Given the y before it, and without its own site, yₖ has the variance vₖ = Fₖₖ²/rₖ, where
rₖ = 1 - τₖ·Fₖₖ². In units of √vₖ, let tₖ be the shift by those y. Then Zₖ = yₖ/√vₖ - tₖ is drawn from
N(μₖ, 1) between its limits, with μₖ = bₖ + (1/rₖ - 1)·tₖ and bₖ = -aₖ·√vₖ, and its weight is

    its mass · exp((μₖ² + tₖ·(bₖ + μₖ))/2) / √rₖ.

Nothing is sorted and no loop depends on the data. So the estimate is smooth, and its derivatives are exact
ones of it, through the sites too. Those are several times as accurate as with the sites held fixed.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bvn._multivariate import chunks
from jax_bvn._multivariate.box import Box, Gradient, directional_derivative, nonzero_tangents
from jax_bvn._multivariate.qmc import genz, propagation
from jax_bvn._multivariate.qmc.genz import Separated
from jax_bvn._multivariate.qmc.lattice import Lattice
from jax_bvn._numerics.arrays import nan_unless
from jax_bvn._numerics.elementary import inverse_sqrt
from jax_bvn._numerics.linalg import least_variance, slack
from jax_bvn._numerics.logsumexp import Terms, scaled_sums
from jax_bvn._numerics.rows import Kernel, map_rows, row_type
from jax_bvn._numerics.rules import custom_jvp
from jax_bvn._univariate.normal import huge


def log_masses(points: int, box: Box, shifts: Array) -> Array:
    """Return an estimate of each box from each of its own `shifts`, which are (..., shifts, d)."""
    with_shift_axis = (*[slice(None)] * box.rank, None)
    return _log_mass(points, jax.tree.map(lambda part: part[with_shift_axis], box), shifts)


@partial(custom_jvp, nondiff_argnums=(0,))
def _log_mass(points: int, box: Box, shift: Array) -> Array:
    return _of_batch(points, (), box, shift)[0]


@partial(_log_mass.defjvp, symbolic_zeros=True)
def _log_mass_jvp(points: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (box, shift), moving = primals, nonzero_tangents(tangents[0])
    log_mass, gradient = _of_batch(points, tuple(moving), box, shift)
    return log_mass, directional_derivative(box, gradient, moving)


def _of_batch(points: int, moving: tuple[str, ...], box: Box, shift: Array) -> tuple[Array, Gradient]:
    kernel = Kernel(_of_chunk, (points, moving), chunks.GHK)
    return map_rows(kernel, box.rank, (box, shift), (row_type(box.upper), box.row_types(moving)))


def _of_chunk(points: int, moving: tuple[str, ...], box: Box, shift: Array) -> tuple[Array, Gradient]:
    (integrand, log_constant), pull_back = jax.vjp(
        lambda moved: _set_up(box._replace(**moved)), box.fields(moving)
    )
    lattice = Lattice.of(box.size, points, block=min(points, 64))
    log_mean, gradient = jax.vmap(partial(_estimate, lattice))(integrand, shift)
    return log_constant + log_mean, pull_back((gradient, jnp.ones_like(log_mean)))[0]


class _LookAhead(NamedTuple):
    """The tilt μₖ = constant + slope·tₖ."""

    constant: Array
    slope: Array

    def mean(self, shift: Array) -> Array:
        return self.constant + self.slope * shift

    def log_ratio(self, shift: Array, point: Array) -> Array:
        mean = self.mean(shift)
        return 0.5 * (mean * mean + shift * (self.constant + mean))


class _Integrand(NamedTuple):
    box: Separated
    tilt: _LookAhead


def _set_up(box: Box) -> tuple[_Integrand, Array]:
    """Return the integrand of each row of a chunk, and log(K/√Πr). In here the rows are on the last axis."""
    ends = [end.T for end in jax.tree.leaves((box.lower, box.upper))]
    # The derivatives in the width are part of those in the ends. An orthant has no use for it.
    width = lax.stop_gradient(ends[-1] - ends[0])
    is_missing = (ends[-1] >= huge(width)) & (abs(ends[0]) >= huge(width))
    fit = propagation.fit(ends, width, _definite(jnp.moveaxis(box.cov, 0, -1), is_missing))

    columns, eye = propagation.cholesky_columns(fit.cov), np.eye(box.size, dtype=bool)[..., None]
    variances = jnp.where(eye, columns * columns, 0).sum(axis=0)  # Fₖₖ²
    inflation = 1 / propagation.variance_ratio(fit.precision, variances)  # 1/r
    scales, slopes = inverse_sqrt(variances * inflation), fit.shift - fit.precision * fit.mean  # 1/√v, a
    coefficients = jnp.where(eye, 0, columns) * jnp.sqrt(inflation)[:, None] * scales[None, :]
    limits = [*((end - fit.mean) * scales for end in ends), width * lax.stop_gradient(scales)]
    separated = Separated._make([None, *limits, coefficients.swapaxes(0, 1)][-4:])
    integrand = _Integrand(separated, _LookAhead(-slopes / scales, inflation - 1))
    log_constant = 0.5 * (fit.log_determinant + (jnp.log(inflation) - slopes * fit.mean).sum(axis=0))
    return jax.tree.map(lambda part: jnp.moveaxis(part, -1, 0), integrand), log_constant


def _definite(corr: Array, is_missing: Array) -> Array:
    """Shrink the correlations by a few roundings, so that a singular matrix has a Cholesky factor too.

    A matrix that is indefinite by no more than the `slack` is shrunk by that, and any other becomes NaN. A
    missing variable is made independent of the others, so that it adds no error.
    """
    eye = np.eye(len(corr), dtype=corr.dtype)[..., None]
    little, much = least_variance(corr, len(corr)), slack(corr, len(corr))
    trials = lax.stop_gradient(jnp.concatenate([corr + little * eye, corr + much * eye], axis=-1))
    is_semidefinite, is_valid = jnp.split(
        jnp.isfinite(propagation.cholesky_columns(trials)).all(axis=(0, 1)), 2
    )
    kept = nan_unless(is_valid, 1 - 2 * jnp.where(is_semidefinite, little, much))
    return eye + kept * jnp.where(is_missing[:, None] | is_missing[None, :] | (eye == 1), 0, corr)


def _estimate(lattice: Lattice, integrand: _Integrand, shift: Array) -> tuple[Array, _Integrand]:
    """Return for one row the log of the mean weight, and its gradient."""
    box, tilt = integrand

    def terms(block: tuple[Array, Array]) -> Terms:
        uniforms, rule = lattice.points(block, shift)
        zeros = jnp.zeros_like(uniforms)
        (logs, z), record = genz.draw_points(box, tilt, uniforms, genz.Points(zeros[0], zeros))

        def sums(weights: Array) -> tuple[Array, _Integrand]:
            in_coefficients, in_ends, in_tilt = genz.adjoint(box, tilt, uniforms, z, record, rule * weights)
            in_box = Separated._make([None, *in_ends, jnp.zeros_like(box.width), in_coefficients][-4:])
            return (rule * weights).sum(), _Integrand(in_box, in_tilt)

        return logs, sums

    peak, (total, gradient) = scaled_sums(terms, lattice.blocks(), (shift[0], integrand))
    return peak + jnp.log(total), jax.tree.map(lambda part: part / total, gradient)
