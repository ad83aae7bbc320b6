"""Gradients and Hessians in float32 far from the mean, against one-factor models in mpmath."""

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import optimize, special

from jax_bvn import multivariate_normal as mvn
from tests.multivariate.support import equicorrelated, gradient
from tests.reference.polygons import matrix
from tests.reference.quadrature import interval


def given_factor(factor, lower, upper, loadings):
    """Return the density at `factor`, and the gradient and Hessian of its log in (lower, upper)."""
    density, derivatives, hessian = mp.npdf(factor), np.zeros(6, object), np.zeros((6, 6), object)
    for i, loading in enumerate(map(mp.mpf, loadings)):
        spread, entries = mp.sqrt(1 - loading**2), [i, i + 3]
        ends = np.array([(end[i] - loading * factor) / spread for end in (lower, upper)])
        mass = interval(*ends)
        derivatives[entries] = np.array([-mp.npdf(ends[0]), mp.npdf(ends[1])]) / (mass * spread)
        hessian[np.ix_(entries, entries)] = -np.diag(ends * derivatives[entries] / spread) - np.outer(
            derivatives[entries], derivatives[entries]
        )
        density *= mass
    return density, derivatives, hessian


@mp.workdps(40)
def one_factor(lower, upper, loadings):
    """Return the gradient and Hessian of the log of the mass, by quadrature over the factor."""
    case = np.maximum(lower, -1e6).tolist(), upper.tolist(), loadings.tolist()
    variances = 1 - loadings**2

    def exponent(factor):
        gaps = np.clip(loadings * factor, lower, upper) - loadings * factor
        return factor**2 + (gaps**2 / variances).sum()

    mode, (nodes, weights) = optimize.minimize_scalar(exponent).x, special.roots_legendre(8)
    reaches = np.append(0, 8 * 0.5 ** np.arange(7, -1, -1))
    edges = mode + np.unique([-reaches, reaches])
    half = np.diff(edges)[:, None] / 2
    factors = (edges[:-1, None] + half * (1 + nodes)).ravel()
    terms = zip(*(given_factor(mp.mpf(factor), *case) for factor in factors), strict=True)
    densities, derivatives, hessians = map(np.array, terms)
    fractions = densities * (half * weights).ravel()
    fractions /= fractions.sum()
    centred = derivatives - fractions @ derivatives
    hessian = np.tensordot(fractions, hessians, 1) + (centred.T * fractions) @ centred
    return (fractions @ derivatives).astype(float), hessian.astype(float)


def draw(count, is_box):
    """Return boxes out to ±1,000, and loadings whose products float32 holds exactly."""
    generator = np.random.default_rng(count)
    sizes = 1 - np.ceil(1024 * 10 ** generator.uniform(-2.5, 0, (count, 3))) / 1024
    upper = generator.uniform(-1, 0.5, (count, 3)) * np.geomspace(10, 1000, count)[:, None]
    upper[:, 0] = -abs(upper).max(axis=1)
    lower = upper - (10 ** generator.uniform(-2, 1, (count, 3)) if is_box else np.inf)
    return *np.float32([lower, upper]).astype(float), sizes * generator.choice([-1, 1], (count, 3))


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-3 * abs(expected).max())


@pytest.mark.parametrize(
    ("count", "is_box"),
    [
        pytest.param(8, False, marks=pytest.mark.slow),
        pytest.param(100, False, marks=pytest.mark.sweep),
        pytest.param(100, True, marks=pytest.mark.sweep),
    ],
)
def test_derivatives_hold_three_digits(count, is_box):
    lower, upper, loadings = draw(count, is_box)
    entries = slice(0 if is_box else 3, 6)

    def derivatives(ends, corr):
        actual = jax.grad(lambda x: mvn.logcdf(x[-3:], cov=corr, lower_limit=x[:3] if is_box else None))(ends)
        return actual, actual

    corr = np.where(np.eye(3), 1, loadings[:, :, None] * loadings[:, None]).astype("float32")
    ends = np.hstack([lower, upper])[:, entries].astype("float32")
    hessians, gradients = jax.jit(jax.vmap(jax.jacfwd(derivatives, has_aux=True)))(ends, corr)
    for row, (derivative, hessian) in enumerate(map(one_factor, lower, upper, loadings)):
        assert_close(gradients[row], derivative[entries])
        assert_close(hessians[row], hessian[entries, entries])


@pytest.mark.sweep
def test_far_derivatives_in_the_matrix_and_reverse_mode_in_a_scan_match_float64():
    """The singular matrices have a kink near the face, no kink, a twin that closes the box, and rank one."""
    singular = matrix(np.array([[0, 2.1, 4.2], [0, 0.5, 1.2], [0, np.pi, 1], [0, 0, 0]]))
    corr = np.concatenate([singular, 0.75 * singular + 0.25 * np.eye(3)])
    upper = np.array([[-20, 10.1, 10.4], [-20, -17.5, 3], [-20, 20.05, -11], [-20, -19.9, 0]] * 2)

    def total(upper, corr):
        return jax.lax.map(lambda row: mvn.logcdf(row[0], cov=row[1]), (upper, corr)).sum()

    @jax.jit
    def derivatives(upper, corr):
        gradients, pull_back = jax.vjp(jax.grad(total, (0, 1)), upper, corr)
        return *gradients, *pull_back((1 + 0 * upper, 0 * corr))

    *actual, mixed = map(np.array, derivatives(upper.astype("float32"), corr.astype("float32")))
    with jax.enable_x64():
        *expected, exact_mixed = map(np.array, derivatives(upper, corr))
    for computed, exact in zip(actual, expected, strict=True):
        for row in range(len(upper)):
            assert_close(computed[row], exact[row])
    for row in range(len(upper)):
        if row >= len(singular) or not np.isnan(mixed[row]).any():
            assert_close(mixed[row], exact_mixed[row])


@pytest.mark.sweep
def test_boxes_at_the_edges_keep_finite_derivatives():
    lower, upper = np.full((2, 6, 3), np.inf) * np.array([-1, 1])[:, None, None]
    lower[:, 0], upper[:, 0] = [-np.inf, -np.inf, 0, 50, 50, -np.inf], [-1e4, -1e10, 1e-9, np.inf, 50, -1e30]
    derivatives = gradient(*(part.astype("float32") for part in (lower, upper, equicorrelated(3, 0.4))))
    assert all(np.isfinite(part).all() for part in derivatives)
    np.testing.assert_allclose(derivatives[1][:, 0], [1e4, 1e10, 1e9, 0, 0, 0], rtol=1e-3)
    np.testing.assert_allclose(derivatives[0][3, 0], -50.02, rtol=1e-5)
