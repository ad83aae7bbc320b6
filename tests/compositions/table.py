"""Every public JAX function as a scalar function of two arrays, with the points at which to test it.

The first array holds limits or data, and the second parameters. The first point of each list is generic. The
others have zeros, ties or blocks, where a `where`, a `maximum` or an `abs` takes a branch of measure zero.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg

import jax_bvn as bvn
from jax_bvn import copula, multivariate_t, probit, series, skew_normal, student_t
from jax_bvn import multivariate_normal as mvn
from tests.multivariate.support import equicorrelated

KEY = partial(jax.random.key, 0)
POINTS = [(0.3, -0.8), (0, 0), (0.7, 0.7), (-0.6, 0.6), (0, 1), (-4, -5)]
BOXES = [(-0.4, 0.9, 0.2, 1.7), (0, 1, 0, 1), (-1, 1, -1, 1), (-1, 0, 0, 1), (-2, -1, 1, 2), (3, 4, 3, 3.1)]
UNIFORMS = [(0.2, 0.65), (0.5, 0.5), (0.3, 0.3), (0.25, 0.75), (0.5, 0.9), (0.01, 0.02)]
CELLS = [(0.1, 0.45, 0.3, 0.8), (0.5, 0.75, 0.5, 0.75), (0.25, 0.75, 0.25, 0.75), (0.25, 0.5, 0.5, 0.75)]
SCALARS, SHARES = [(0.7,), (0,), (-1,), (1,), (-5,)], [(0.3,), (0.5,), (0.25,), (0.75,), (0.02,)]
RHOS, SHAPES = [(0.35,), (0,), (0.5,), (-0.5,), (0.9,), (-0.8,)], [(0.6,), (0,), (1,), (-1,), (4,)]
DFS = [(4.5,), (1,), (2,), (30,)]
# Boxes with a corner at the mean, and around it.
ZERO_ENDS = np.multiply.outer([(0, 1), (-0.75, 0.75)], np.ones(5))
RHOS_AND_DFS = [(0.35, 4.5), (0, 4.5), (0.5, 1), (-0.5, 2), (0, 30), (0.9, 3)]


class Entry(NamedTuple):
    function: Callable
    limits: list
    parameters: list


def scalars(function, limits, parameters):
    return Entry(lambda first, second: function(*first, *second), limits, parameters)


def with_df(function, limits):
    return Entry(lambda first, second: function(*first, second[0], df=second[1]), limits, RHOS_AND_DFS)


def mixed(results):
    """Return one number that depends on every entry of the results."""
    entries = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(results)])
    return entries @ np.cos(np.arange(len(entries)))


def vectors(size):
    return [
        np.resize(pattern, size) for pattern in ([0.3, -0.8, 1.1, 0.5, -0.1], [0], [0.75], [-0.5, 0.5, 0])
    ]


def matrices(size):
    chain = 0.45 ** abs(np.subtract.outer(range(size), range(size)))
    generic = chain * np.sqrt(1 + 0.3 * np.sin(np.outer(range(size), range(size))) * (1 - np.eye(size)))
    blocks = linalg.block_diag(equicorrelated(size // 2, 0.5), equicorrelated(size - size // 2, -0.3))
    return [generic, np.eye(size), equicorrelated(size, 0.5), blocks]


def in_dimensions(size, function):
    return Entry(lambda x, matrix: mixed(function(x, (matrix + matrix.T) / 2)), vectors(size), matrices(size))


def orthant(size, function):
    return in_dimensions(size, lambda x, cov: function(x, None, cov))


def box(size, function):
    entry = in_dimensions(size, lambda ends, cov: function(ends[1], None, cov, lower_limit=ends[0]))
    return entry._replace(limits=[*((x - 1.5, x) for x in entry.limits[:2]), *ZERO_ENDS[:, :, :size]])


def of_corr(size, function):
    return in_dimensions(size, lambda x, matrix: function(x, jnp.where(np.eye(size), 1, matrix)))


def t_law(function):
    """Let the degrees of freedom move with the matrix."""
    return lambda x, loc, shape, **options: function(x, loc, shape, 4 * shape[0, 0], **options)


def critical_value(size, function, **options):
    """The first array is the mean, and the probability moves with it."""
    return in_dimensions(size, lambda mean, cov: function(0.5 + mean[0] / 2, mean, cov, **options))


def uniform(x):
    return 0.5 + x / 4


def probit_rho(counts, shift):
    x = jnp.ones((8, 2)).at[:, 1].set(np.repeat([-1, 1], 4) + shift * np.arange(8))
    return probit.fit_arrays(x, x, np.tile([0, 0, 1, 1], 2), np.tile([0, 1], 4), weights=counts).rho


def calibrated_rho(counts, shift):
    data = jnp.column_stack([np.sin(np.arange(8)) + shift * np.arange(8), np.tile([0, 0, 1, 1], 2)])
    return copula.calibrate_arrays(data, (0, 2), weights=counts).corr[0, 1]


COUNTS, SHIFTS = [(9, 4, 5, 7, 3, 6, 2, 8), (5,) * 8], [(0.05,), (0,)]
FIRST_IS_EXACT = np.array([True, False, False])
COPULA = ("cdf", "logcdf", "pdf", "logpdf", "conditional_cdf", "conditional_ppf")
CONVERSIONS = ("rho_to_tau", "tau_to_rho", "rho_to_spearman", "spearman_to_rho")

# A name is the function's, and then perhaps a space and its variant.
TABLE = {
    **{
        name: scalars(getattr(bvn, name), POINTS, RHOS)
        for name in ("cdf", "logcdf", "sf", "logsf", "pdf", "logpdf")
    },
    **{name: scalars(getattr(bvn, name), BOXES, RHOS) for name in ("rectangle", "log_rectangle")},
    "owens_t": scalars(bvn.owens_t, SCALARS, SHAPES),
    "series.cdf": scalars(lambda *arguments: series.cdf(*arguments).value, POINTS[:5], RHOS),
    "series.owens_t": scalars(lambda *arguments: series.owens_t(*arguments).value, SCALARS, SHAPES),
    "series.cdf_bracket": scalars(lambda *arguments: series.cdf_bracket(*arguments).lower, POINTS[:5], RHOS),
    "series.owens_t_bracket": scalars(
        lambda *arguments: series.owens_t_bracket(*arguments).upper, SCALARS, SHAPES
    ),
    **{
        f"{module.__name__.removeprefix('jax_bvn.')}.{name}": scalars(
            getattr(module, name), SHARES if name in ("ppf", "isf") else SCALARS, parameters
        )
        for module, parameters in ((skew_normal, SHAPES), (student_t, DFS))
        for name in module.__all__
        if name != "sample"
    },
    "skew_normal.sample": scalars(lambda x, a: skew_normal.sample(KEY(), a) * x, SCALARS, SHAPES),
    **{f"multivariate_normal.logcdf {size}": orthant(size, mvn.logcdf) for size in (1, 2, 3, 5)},
    **{f"multivariate_normal.logcdf {size} box": box(size, mvn.logcdf) for size in (1, 3, 4)},
    "multivariate_normal.logcdf 3 box ghk": box(
        3, lambda *arguments, **low: mvn.logcdf(*arguments, **low, method="ghk", key=KEY())
    ),
    "multivariate_normal.cdf": orthant(2, mvn.cdf),
    "multivariate_normal.ccdf": orthant(2, mvn.ccdf),
    "multivariate_normal.logccdf": orthant(3, mvn.logccdf),
    "multivariate_normal.logcdf_with_error": orthant(2, mvn.logcdf_with_error),
    "multivariate_normal.equicoordinate_ppf": critical_value(2, mvn.equicoordinate_ppf),
    "multivariate_normal.censored_logpdf": orthant(3, partial(mvn.censored_logpdf, exact=FIRST_IS_EXACT)),
    "multivariate_normal.truncated_moments": orthant(2, mvn.truncated_moments),
    "multivariate_normal.sample_truncated": orthant(
        2, lambda *arguments: mvn.sample_truncated(KEY(), *arguments)
    ),
    "multivariate_t.logpdf": orthant(3, t_law(multivariate_t.logpdf)),
    **{
        f"multivariate_t.{name}": orthant(1, t_law(getattr(multivariate_t, name)))
        for name in ("cdf", "ccdf", "logccdf", "logcdf_with_error")
    },
    "multivariate_t.equicoordinate_ppf": critical_value(1, t_law(multivariate_t.equicoordinate_ppf)),
    **{f"multivariate_t.logcdf {size}": orthant(size, t_law(multivariate_t.logcdf)) for size in (2, 3)},
    "probit.binary_loglik": scalars(lambda x, y, rho: probit.binary_loglik(x, y, 1, 0, rho), POINTS, RHOS),
    "probit.selection_loglik": scalars(
        lambda x, y, rho: mixed(probit.selection_loglik(x, y, np.array([0, 1]), 1, rho)), POINTS, RHOS
    ),
    "probit.partial_loglik": scalars(lambda x, y, rho: probit.partial_loglik(x, y, 0, rho), POINTS, RHOS),
    "probit.ordered_loglik": scalars(
        lambda x, y, rho: probit.ordered_loglik(x, y, 1, 0, rho, jnp.stack([rho - 1, 1 + rho]), [0.0]),
        POINTS,
        RHOS,
    ),
    "probit.multivariate_loglik": of_corr(
        3, lambda eta, corr: probit.multivariate_loglik(eta, [1, 0, 1], corr)
    ),
    "probit.fit_arrays": Entry(probit_rho, COUNTS, SHIFTS),
    **{f"copula.{name}": scalars(getattr(copula, name), UNIFORMS, RHOS) for name in COPULA},
    **{f"copula.{name} t": with_df(getattr(copula, name), UNIFORMS) for name in COPULA},
    "copula.log_cell_mass": scalars(copula.log_cell_mass, CELLS, RHOS),
    "copula.log_cell_mass t": with_df(copula.log_cell_mass, CELLS),
    "copula.sample": scalars(lambda x, rho: x * mixed(copula.sample(KEY(), rho)), SCALARS, RHOS),
    "copula.sample t": with_df(lambda x, rho, df: x * mixed(copula.sample(KEY(), rho, df=df)), SCALARS),
    "copula.joint_logpdf": of_corr(4, lambda x, corr: copula.joint_logpdf(uniform(x), corr)),
    "copula.joint_logpdf t": of_corr(4, lambda x, corr: copula.joint_logpdf(uniform(x), corr, df=4 + x[0])),
    "copula.joint_sample": of_corr(4, lambda x, corr: x * copula.joint_sample(KEY(), corr, ())),
    "copula.joint_sample t": of_corr(4, lambda x, corr: copula.joint_sample(KEY(), corr, (), df=4 + x[0])),
    "copula.normal_scores": scalars(
        lambda u, x: copula.normal_scores(jnp.log(u + x / 999), jnp.log1p(-u - x / 999)), SHARES, SCALARS
    ),
    "copula.implied_rho": scalars(copula.implied_rho, POINTS[:2], [(0.15,), (0.1,)]),
    **{
        f"copula.{name}": scalars(lambda x, rho, name=name: getattr(copula, name)(x * rho), SHARES, RHOS)
        for name in CONVERSIONS
    },
    "copula.calibrate_arrays": Entry(calibrated_rho, COUNTS, SHIFTS),
    "copula.nearest_correlation": of_corr(3, lambda x, corr: copula.nearest_correlation(corr - 3 * x[0])),
}
