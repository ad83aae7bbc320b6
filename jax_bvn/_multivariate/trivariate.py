"""Three dimensions: a quadrature of bivariate slices for the hard rows, and derivatives in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bvn._bivariate.geometry import conditional, inverse_spread, nan_unless
from jax_bvn._multivariate import fast
from jax_bvn._multivariate.panels import panel_edges
from jax_bvn._multivariate.separation import least_variance
from jax_bvn._multivariate.slices import Slices
from jax_bvn._multivariate.sums import Terms, scaled_sums
from jax_bvn._multivariate.truncated import exp_of_ratio
from jax_bvn._multivariate.variables import Variables
from jax_bvn._numerics.fusion import stored
from jax_bvn._numerics.rules import custom_jvp, dot
from jax_bvn._univariate.interval import log_interval
from jax_bvn._univariate.normal import huge, log_pdf

# A box has more bumps to resolve than an orthant.
_ORTHANT_PANELS, _BOX_PANELS = 5, 9
_NODES = {"float32": 12, "float64": 20}


def _rolls(slices: Slices) -> list[Slices]:
    return [slices.rolled(first) for first in range(3)]


def _is_definite(slices: Slices) -> Array:
    variance = (1 - slices.partial_rho() ** 2) * (1 - slices.leading_rho() ** 2).min(axis=0)
    return (abs(slices.rho).max(axis=0) < 1) & (variance > least_variance(slices.rho))


def careful_log_mass(box: Variables) -> Array:
    """Return the log of the mass of any box, or NaN unless its matrix is positive definite."""
    slices = Slices.of(box)
    closest = jnp.argmax(abs(slices.rho), axis=0, keepdims=True)  # That pair is left to the bivariate kernel.
    slices = jax.tree.map(
        lambda a, b, c: stored(jnp.where(closest == 0, a, jnp.where(closest == 1, b, c))), *_rolls(slices)
    )
    edges = panel_edges(slices, _ORTHANT_PANELS if slices.lower is None else _BOX_PANELS)
    rule = np.array(np.polynomial.legendre.leggauss(_NODES[edges.dtype.name]), edges.dtype)
    nodes, weights = rule.reshape(2, -1, *[1] * (edges.ndim - 1))

    def terms(panel: tuple[Array, Array]) -> Terms:
        start, half = panel
        logs = slices.log_density(start[None] + half[None] * (1 + nodes))
        return jnp.where(half[None] > 0, logs, -jnp.inf), lambda values: half * (weights * values).sum(axis=0)

    peak, total = scaled_sums(terms, (edges[:-1], 0.5 * jnp.diff(edges, axis=0)), edges[0])
    return nan_unless(_is_definite(slices), peak + jnp.log(total))


def _signed(ends: list[Array]) -> tuple[Array, Array]:
    """Stack (lower, upper) or (upper,), and give each its sign. One at infinity becomes 0, with sign 0."""
    stacked = jnp.stack(ends)
    signs = jnp.stack([-jnp.ones_like(ends[0]), jnp.ones_like(ends[0])][-len(ends) :])
    is_finite = abs(stacked) < huge(stacked)
    return jnp.where(is_finite, stacked, 0), jnp.where(is_finite, signs, 0)


def _slopes(slices: Slices, value: Array) -> tuple[Array, Array]:
    """Return the slopes of the log in the limits of X₁, and by Plackett's identity in ρ₁₂."""
    t, t_signs = _signed([end[0] for end in slices.ends()])
    box = slices.at(t)
    y, y_signs = _signed(list(box[:2][-len(t) :]))
    lower, upper = (conditional(y, end[None], box.rho[None]) for end in box[2:4])
    log_edges = log_pdf(t)[None] + log_pdf(y) + log_interval(lower, upper)
    edges = t_signs[None] * y_signs * exp_of_ratio(log_edges - value[None, None])
    faces = t_signs * exp_of_ratio(slices.log_density(t) - value[None])
    return faces, edges.sum(axis=(0, 1)) * inverse_spread(slices.rho[2])


@custom_jvp
def log_mass(box: Variables) -> Array:
    """Return what `careful_log_mass` does, by the fast rule where that is as good."""
    return fast.or_else(lambda hard, _: careful_log_mass(hard), box)[0][..., 0]


@log_mass.defjvp
def _rule(primals: tuple[Variables], tangents: tuple[Variables]) -> tuple[Array, Array]:
    slices, change, value = Slices.of(*primals), Slices.of(*tangents), log_mass(*primals)
    in_limits, in_rho = _slopes(
        jax.tree.map(lambda *parts: jnp.stack(parts, 1), *_rolls(slices)), value[None]
    )
    # The pair (i, i + 1) is the one without i + 2.
    return value, dot([*in_limits, in_rho], [*change.ends(), change.rolled(2).rho]).sum(axis=0)
