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

With the variables ordered, this proposal is as good as the minimax tilt on ordinary matrices. But it has no
common factor, and on equal correlations of 0.7 or more it misses the accuracy that the default method
promises. So the default keeps the tilt.

In the code, t is `offset`, 1/r is `inflation` and a is `site_gradients`. A proposal in the independent
variables instead would need three more products for each point, and does not pay. Nor does it pay to
accumulate the gradient in the coefficients inside the loop over the variables: `genz.adjoint` takes one
matrix product after it.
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
from jax_bvn._numerics.logsumexp import BlockTerms, scaled_sums
from jax_bvn._numerics.rows import Kernel, map_rows, row_type
from jax_bvn._numerics.rules import custom_jvp
from jax_bvn._univariate.normal import huge


def simulate(points: int, box: Box, shifts: Array) -> Array:
    """Return the log of each mass, estimated once for each of its `shifts`, (..., shifts, d)."""
    with_shift_axis = (*[slice(None)] * box.rank, None)
    return _log_mass(points, jax.tree.map(lambda part: part[with_shift_axis], box), shifts)


@partial(custom_jvp, nondiff_argnums=(0,))
def _log_mass(points: int, box: Box, shift: Array) -> Array:
    """Return one estimate for each row. The JVP gets value and gradient from one call of the kernel."""
    return _map_over_rows(points, (), box, shift)[0]


@partial(_log_mass.defjvp, symbolic_zeros=True)
def _log_mass_jvp(points: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (box, shift), wrt = primals, nonzero_tangents(tangents[0])
    log_mass, gradient = _map_over_rows(points, tuple(wrt), box, shift)
    return log_mass, directional_derivative(box, gradient, wrt)


def _map_over_rows(points: int, wrt: tuple[str, ...], box: Box, shift: Array) -> tuple[Array, Gradient]:
    kernel = Kernel(_chunk_kernel, (points, wrt), chunks.GHK)
    return map_rows(kernel, box.rank, (box, shift), (row_type(box.upper), box.row_types(wrt)))


def _chunk_kernel(points: int, wrt: tuple[str, ...], box: Box, shift: Array) -> tuple[Array, Gradient]:
    """Return the logs of a chunk's masses, and their gradients: by `genz.adjoint`, then by a VJP."""
    (integrand, log_constant), vjp = jax.vjp(lambda moved: _set_up(box._replace(**moved)), box.fields(wrt))
    lattice = Lattice.of(box.size, points, block=min(points, 64))
    log_mean, gradient = jax.vmap(partial(_estimate, lattice))(integrand, shift)
    return log_constant + log_mean, vjp((gradient, jnp.ones_like(log_mean)))[0]


class _LookAhead(NamedTuple):
    """The tilt μₖ = constant + slope·tₖ, which is linear in the offset tₖ."""

    constant: Array
    slope: Array

    def mean(self, offset: Array) -> Array:
        return self.constant + self.slope * offset

    def log_ratio(self, offset: Array, point: Array) -> Array:
        mean = self.mean(offset)
        return 0.5 * (mean * mean + offset * (self.constant + mean))


class _GHKIntegrand(NamedTuple):
    """A box in independent variables and its tilt, or a gradient with respect to them."""

    box: Separated
    tilt: _LookAhead


def _set_up(box: Box) -> tuple[_GHKIntegrand, Array]:
    """Return the integrand of each row of a chunk, and log(K/√Πr).

    The argument and the results have the rows on their first axis. In between they are on the last, as
    `propagation` needs.
    """
    ends = [end.T for end in jax.tree.leaves((box.lower, box.upper))]
    # The width has no derivative, since the draws count it in those of the two ends. An orthant ignores it.
    width = lax.stop_gradient(ends[-1] - ends[0])
    is_missing = (ends[-1] >= huge(width)) & (abs(ends[0]) >= huge(width))
    fit = propagation.fit(ends, width, _definite(jnp.moveaxis(box.cov, 0, -1), is_missing))

    columns, eye = propagation.cholesky_columns(fit.cov), np.eye(box.size, dtype=bool)[..., None]
    variances = jnp.where(eye, columns * columns, 0).sum(axis=0)  # Fₖₖ²
    inflation = 1 / propagation.variance_ratio(fit.precision, variances)  # 1/r
    scales = inverse_sqrt(variances * inflation)  # 1/√v
    site_gradients = fit.shift - fit.precision * fit.mean  # a
    coefficients = jnp.where(eye, 0, columns) * jnp.sqrt(inflation)[:, None] * scales[None, :]
    scaled_ends = [(end - fit.mean) * scales for end in ends]
    scaled_width = width * lax.stop_gradient(scales)
    separated = Separated.from_ends(scaled_ends, scaled_width, coefficients.swapaxes(0, 1))
    integrand = _GHKIntegrand(separated, _LookAhead(-site_gradients / scales, inflation - 1))
    log_constant = 0.5 * (fit.log_determinant + (jnp.log(inflation) - site_gradients * fit.mean).sum(axis=0))
    return jax.tree.map(lambda part: jnp.moveaxis(part, -1, 0), integrand), log_constant


def _definite(corr: Array, is_missing: Array) -> Array:
    """Shrink the correlations by a few roundings, so that a singular matrix has a Cholesky factor too.

    A matrix that is indefinite by no more than the `slack` is shrunk by that, and any other becomes NaN. A
    missing variable is made independent of the others, so that it adds no error.
    """
    eye = np.eye(len(corr), dtype=corr.dtype)[..., None]
    small_shrinkage, large_shrinkage = least_variance(corr, len(corr)), slack(corr, len(corr))
    # Try both amounts on the diagonal in one factorisation, side by side on the axis of the rows.
    trials = lax.stop_gradient(
        jnp.concatenate([corr + small_shrinkage * eye, corr + large_shrinkage * eye], axis=-1)
    )
    is_semidefinite, is_valid = jnp.split(
        jnp.isfinite(propagation.cholesky_columns(trials)).all(axis=(0, 1)), 2
    )
    kept = nan_unless(is_valid, 1 - 2 * jnp.where(is_semidefinite, small_shrinkage, large_shrinkage))
    return eye + kept * jnp.where(is_missing[:, None] | is_missing[None, :] | (eye == 1), 0, corr)


def _estimate(lattice: Lattice, integrand: _GHKIntegrand, shift: Array) -> tuple[Array, _GHKIntegrand]:
    """Return for one row the log of the mean importance weight, and its gradient in the `integrand`."""
    box, tilt = integrand

    def terms(block: tuple[Array, Array]) -> BlockTerms:
        uniforms, rule_weights = lattice.points(block, shift)
        zeros = jnp.zeros_like(uniforms)
        (logs, z), record = genz.draw_points(box, tilt, uniforms, genz.Points(zeros[0], zeros))

        def sums(weights: Array) -> tuple[Array, _GHKIntegrand]:
            grad_coefficients, grad_ends, grad_tilt = genz.adjoint(
                box, tilt, uniforms, z, record, rule_weights * weights
            )
            grad_box = Separated.from_ends(grad_ends, jnp.zeros_like(box.width), grad_coefficients)
            return (rule_weights * weights).sum(), _GHKIntegrand(grad_box, grad_tilt)

        return logs, sums

    peak, (total, gradient) = scaled_sums(terms, lattice.blocks(), (shift[0], integrand))
    return peak + jnp.log(total), jax.tree.map(lambda part: part / total, gradient)
