"""The fast rule of three and four dimensions: what it certifies must be right, and it must certify most."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy import special, stats

from jax_bvn import multivariate_normal as mvn
from jax_bvn._multivariate.box import Box
from jax_bvn._multivariate.quadrature import plackett, trivariate
from tests.multivariate import adversarial
from tests.multivariate.support import ROWS, equicorrelated, gradient, logcdf, on_rows, scaled_error
from tests.reference import structured

pytestmark = pytest.mark.usefixtures("x64")
slow, sweep = pytest.mark.slow, pytest.mark.sweep
BATCH = 2000
# The documented limits, as (a, b) in a + b·max(1, |log|).
LIMITS = {"float32": {3: (0, 2e-6), 4: (1e-5, 2e-6)}, "float64": {3: (0, 1e-13), 4: (1e-10, 0)}}


def in_batches(function, lower, upper, corr):
    """Call function(box) on BATCH rows at a time."""
    compiled = jax.jit(lambda lower, upper, corr: function(Box(*jax.tree.map(finite, (lower, upper)), corr)))
    parts = [
        compiled(*jax.tree.map(lambda part, at=start: part[at : at + BATCH], (lower, upper, corr)))
        for start in range(0, len(upper), BATCH)
    ]
    return jax.tree.map(lambda *batches: np.concatenate(batches), *parts)


def finite(limits):
    return limits.clip(-1e10, 1e10)


def adversaries(size, count, is_box):
    lower, upper, corr = adversarial.draw(size, count)
    return lower if is_box else None, upper, corr


@slow
@pytest.mark.parametrize("is_box", [False, True])
@pytest.mark.parametrize("count", [BATCH, pytest.param(500_000, marks=sweep)])
def test_certified_rows_match_the_careful_rule_in_three_dimensions(count, is_box):
    case = adversaries(3, count, is_box)
    actual, is_certified = in_batches(plackett.certified_log_mass, *case)
    errors = scaled_error(actual, in_batches(trivariate.sliced_log_mass, *case))
    # The careful rule itself loses digits to a nearly singular matrix.
    limits = np.where(np.linalg.eigvalsh(case[2])[:, 0] > 0.01, 1e-13, 1e-9)
    assert 0.1 < is_certified.mean() < 0.9
    np.testing.assert_array_less(errors[is_certified], limits[is_certified])


@sweep
@pytest.mark.parametrize("is_box", [False, True])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("size", [3, 4])
def test_certified_rows_match_many_more_nodes(monkeypatch, size, dtype, is_box):
    case = jax.tree.map(
        lambda part: part.astype(dtype), adversaries(size, 500_000 if size == 3 else 100_000, is_box)
    )
    actual, is_certified = in_batches(plackett.certified_log_mass, *case)
    monkeypatch.setitem(plackett._NODES["float64"], size, 48)
    expected, is_known = in_batches(
        plackett.certified_log_mass, *jax.tree.map(lambda part: part.astype(float), case)
    )
    fixed, scaled = LIMITS[dtype][size]
    limits, rows = fixed + scaled * np.maximum(1, -expected), is_certified & is_known
    assert rows.sum() > 0.999 * is_certified.sum() > 0.2 * len(rows)
    np.testing.assert_array_less(abs(actual - expected)[rows], limits[rows])


def by_slices(lower, upper, corr, panels):
    """Integrate the careful rule in three dimensions over the first of four variables."""
    nodes, weights = special.roots_legendre(20)
    start, stop = np.maximum(lower[:, 0], np.minimum(upper[:, 0], 0) - 12), np.minimum(upper[:, 0], 12)
    step = (stop - start)[:, None] / panels
    t = start[:, None] + step * (np.arange(panels)[:, None] + (1 + nodes) / 2).ravel()
    with_first = corr[:, None, 0, 1:]
    spread = np.sqrt(1 - with_first**2)
    limits = [
        ((end[:, None, 1:] - with_first * t[..., None]) / spread).reshape(-1, 3) for end in (lower, upper)
    ]
    inner = (corr[:, 1:, 1:] - with_first.mT * with_first) / (spread.mT * spread)
    logs = in_batches(trivariate.sliced_log_mass, *limits, inner.repeat(t.shape[1], axis=0)).reshape(t.shape)
    return special.logsumexp(logs + stats.norm.logpdf(t), axis=1, b=np.tile(weights, panels) * step / 2)


@pytest.mark.parametrize("count", [pytest.param(50, marks=slow), pytest.param(5000, marks=sweep)])
def test_certified_rows_match_slices_of_the_careful_rule_in_four_dimensions(count):
    case = adversaries(4, 6 * count, True)
    actual, is_certified = in_batches(plackett.certified_log_mass, *case)
    rows = np.flatnonzero(is_certified)[:count]
    coarse, fine = (by_slices(*(part[rows] for part in case), panels) for panels in (8, 12))
    is_known = abs(coarse - fine) < 2e-11
    assert is_known.sum() > 0.7 * count
    np.testing.assert_allclose(actual[rows][is_known], fine[is_known], rtol=0, atol=1e-10)


@slow
@pytest.mark.parametrize("is_box", [False, True])
@pytest.mark.parametrize("size", [3, 4])
def test_nearly_all_rows_of_a_likelihood_are_certified(size, is_box):
    generator = np.random.default_rng(0)
    corr = stats.wishart.rvs(3 * size, np.eye(size), BATCH, random_state=generator)
    scales = np.sqrt(corr.diagonal(0, 1, 2))
    corr /= scales[:, :, None] * scales[:, None]
    errors, index = (
        (np.linalg.cholesky(corr) @ generator.normal(size=(BATCH, size, 1)))[..., 0],
        generator.normal(size=(BATCH, size)),
    )
    cuts = np.array([-np.inf, -1.5, -0.6, 0, 0.5, 1.5, np.inf] if is_box else [-np.inf, 0, np.inf])
    level = np.digitize(index + errors, cuts)
    _, is_certified = in_batches(
        plackett.certified_log_mass, cuts[level - 1] - index, cuts[level] - index, corr
    )
    assert is_certified.mean() > 0.995


def mixed_rows(size):
    """Return easy boxes, then one that is far out and one that is thin."""
    case = structured.draw(size, "box", 6)
    lower, upper = case.lower.copy(), case.upper.copy()
    lower[-2], upper[-2] = -np.inf, upper[-2] - 30
    lower[-1] = upper[-1] - 1e-5
    return lower, upper, case.corr


def test_four_dimensions_are_exact_on_ordinary_rows():
    for region in ("centre", "box"):
        case = structured.draw(4, region, 6)
        np.testing.assert_allclose(on_rows(logcdf, *case[:3]), case.log_p, rtol=0, atol=1e-10)
    np.testing.assert_allclose(
        on_rows(logcdf, -np.inf, np.zeros((1, 4)), equicorrelated(4, 0.5)), -np.log(5), atol=1e-14
    )


@slow
@pytest.mark.parametrize("size", [3, 4])
def test_a_row_does_not_depend_on_its_batch(size):
    case = mixed_rows(size)
    together = on_rows(logcdf, *case)
    for row, value in enumerate(together):
        assert on_rows(logcdf, *(part[[row]] for part in case)) == value


@pytest.mark.sweep
@slow
def test_points_and_keys_matter_only_for_sampled_rows():
    lower, upper, corr = mixed_rows(4)

    def estimate(key):
        return mvn.logcdf_with_error(upper, cov=corr, lower_limit=lower, points=32, key=key)

    values, errors = jax.vmap(estimate)(jax.random.split(jax.random.key(0)))
    assert (values[:, :-2] == values[0, :-2]).all()
    assert values[0, -2] != values[1, -2]
    np.testing.assert_array_equal(errors > 0, [[False] * 4 + [True] * 2] * 2)
    np.testing.assert_array_less(abs(values - on_rows(logcdf, lower, upper, corr)), 5 * errors + 1e-14)


@slow
def test_derivatives_in_four_dimensions_are_those_of_the_values():
    lower, upper, corr = mixed_rows(4)
    move, corr_move = np.random.default_rng(0).normal(size=4), 0.3 * (corr @ corr / 4 - corr)
    in_lower, in_upper, in_corr = on_rows(gradient, lower, upper, corr)
    actual = (in_lower + in_upper) @ move + (in_corr * corr_move).sum(axis=(1, 2))
    below, above = (
        on_rows(logcdf, lower + t * move, upper + t * move, corr + t * corr_move) for t in (-1e-5, 1e-5)
    )
    np.testing.assert_allclose(actual, (above - below) / 2e-5, rtol=1e-4)
    np.testing.assert_allclose(actual[:4], ((above - below) / 2e-5)[:4], rtol=1e-8)


@sweep
def test_derivatives_in_four_dimensions_match_the_careful_rule_on_each_face():
    lower, upper, corr = adversaries(4, 100_000, True)

    def both(box):
        value, pull_back, is_certified = jax.vjp(plackett.log_mass, box, has_aux=True)
        with_first, first = box.cov[:, 0, 1:], box.upper[:, :1]
        spread = (1 - with_first**2) ** 0.5
        limits = (finite((end[:, 1:] - with_first * first) / spread) for end in box[:2])
        inner = (box.cov[:, 1:, 1:] - with_first[:, None] * with_first[..., None]) / (
            spread[:, None] * spread[..., None]
        )
        on_face = trivariate.sliced_log_mass(Box(*limits, inner)) + jax.scipy.stats.norm.logpdf(first[:, 0])
        return pull_back(value * 0 + 1)[0].upper[:, 0], jax.numpy.exp(on_face - value), is_certified

    actual, expected, is_certified = in_batches(both, lower, upper, corr)
    rows = is_certified & (np.linalg.eigvalsh(corr)[:, 0] > 1e-4) & np.isfinite(upper[:, 0])
    assert scaled_error(actual, expected)[rows].max() < 1e-8


@pytest.mark.sweep
@slow
def test_second_derivatives_in_four_dimensions_obey_the_heat_equation():
    """An easy row and a sampled one, in reverse mode twice, and inside a `scan`."""
    corr, upper = equicorrelated(4, -0.2), np.array([[0.3, -0.2, 1.0, 0.5], [-6.0, -7.0, -5.0, -6.5]])

    def total(upper, cov):
        return jax.lax.map(partial(mvn.logcdf, cov=cov), upper[None]).sum()

    def derivatives(upper):
        both = jax.grad(total, (0, 1))(upper, np.array([corr, corr]))
        return both[0].sum(axis=0), both

    hessian, (in_upper, in_cov) = jax.jit(jax.jacrev(derivatives, has_aux=True))(upper)
    for row, tolerance in enumerate([1e-12, 1e-5]):
        actual = hessian[:, row] + np.outer(in_upper[row], in_upper[row])
        np.testing.assert_allclose(actual, 2 * in_cov[row], rtol=tolerance)


@pytest.mark.parametrize("size", [3, 4])
def test_an_empty_batch(size):
    assert jax.eval_shape(gradient, *np.zeros((2, 0, ROWS, size)), np.eye(size))[0].shape == (0, ROWS, size)
