"""The mean and the covariance inside a box.

Every sum is centred and has positive terms. Derivatives of the mass would give them too, but by a difference
that leaves no digits of the variance in a thin or far box.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._bivariate.geometry import nan_unless
from jax_bvn._multivariate.matrices import matmul
from jax_bvn._multivariate.sampler.intervals import Interval
from jax_bvn._multivariate.sampler.lattice import Lattice
from jax_bvn._multivariate.scaling import RawBox
from jax_bvn._multivariate.truncated.law import Law
from jax_bvn._multivariate.truncated.mixture import Mixture
from jax_bvn._numerics.rules import first_order_only
from jax_bvn._univariate.interval import mean_and_variance
from jax_bvn._univariate.normal import bounded


class _Part(NamedTuple):
    """Its weight is e^peak·total. A stack of parts has them on the last axis."""

    peak: Array
    total: Array
    mean: Array
    cov: Array
    last_variance: Array  # The mean variance of the last draw, whose share `cov` leaves out.


def default_points(size: int) -> int:
    return {2: 512, 3: 4096}.get(size, 16384)


def _pooled(logs: Array, totals: Array | float, means: Array, last_variances: Array) -> tuple[_Part, Array]:
    """Pool points by the law of total variance. Return their shares too."""
    heaviest = jnp.argmax(logs)
    peak = lax.stop_gradient(jnp.maximum(logs[heaviest], float(jnp.finfo(logs.dtype).min)))
    weights = jnp.exp(logs - peak) * totals
    total = weights.sum()
    shares = weights / jnp.where(total > 0, total, 1)
    origin = lax.stop_gradient(means[:, heaviest])
    offsets = means - origin[:, None]
    shift = matmul(offsets, shares)
    offsets -= shift[:, None]
    cov = matmul(offsets * shares[None, :], offsets.T)
    return _Part(peak, total, origin + shift, cov, matmul(last_variances, shares)), shares


def _of_interval(limits: Interval) -> tuple[Array, Array]:
    lower, upper, width = limits.or_everything(limits.width > 0)
    return mean_and_variance(bounded(lower), bounded(upper), width)


def _in_standard_units(law: Law, lattice: Lattice, shift: Array) -> tuple[Array, Array, Array]:
    """Return the mean, the covariance, and whether the integrand has kinks."""
    mixture = Mixture.of(law, lattice)
    places = mixture.places()

    @jax.checkpoint  # Or reverse mode would keep every block's work.
    def add_block(total: _Part, block: tuple[Array, Array]) -> tuple[_Part, None]:
        logs, draws, last = mixture.component(lattice, block, shift, 0)
        mean, variance = _of_interval(last)
        points = matmul(mixture.columns, jnp.where((places == 0)[:, None], mean[None, :], draws))
        both = jax.tree.map(
            lambda *own: jnp.stack(own, axis=-1), total, _pooled(logs, 1, points, variance)[0]
        )
        pooled, shares = _pooled(both.peak, both.total, both.mean, both.last_variance)
        return pooled._replace(cov=pooled.cov + (both.cov * shares[None, None, :]).sum(axis=-1)), None

    zeros = jnp.zeros_like(mixture.columns + shift[0])
    void = _Part(zeros[0, 0] + float(jnp.finfo(zeros.dtype).min), zeros[0, 0], zeros[0], zeros, zeros[0, 0])
    found = lax.scan(add_block, void, lattice.blocks())[0]
    variances = jnp.where(places == 0, found.last_variance, (places > 0).astype(zeros.dtype))
    cov = found.cov + matmul(mixture.columns * variances[None, :], mixture.columns.T)
    mean, cov = (nan_unless(found.total > 0, own) for own in (found.mean, 0.5 * (cov + cov.T)))
    return mean, cov, ~mixture.plan.is_pivot.all()


def moments(lattice: Lattice, shift: Array, box: RawBox) -> tuple[Array, Array]:
    """Return those of one box. Their derivatives in `cov` need it to have full rank."""
    law = Law.of(box)
    if len(law.corr) == 1:
        mean, variance = _of_interval(law.limits)
        cov = variance[:, None]
    else:
        mean, cov, has_kinks = _in_standard_units(law, lattice, shift)
        mean, cov = (first_order_only(has_kinks, own, (law.limits, law.corr)) for own in (mean, cov))
    return law.unscaled(mean), nan_unless(law.is_valid, cov * (law.scale[:, None] * law.scale[None, :]))
