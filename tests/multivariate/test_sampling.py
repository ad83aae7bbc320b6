from functools import partial

import jax
import numpy as np
import pytest
from scipy import special, stats

from jax_bvn import multivariate_normal as mvn
from jax_bvn._multivariate.box import Box
from jax_bvn._multivariate.qmc import hard_rows, lattice, t_scale, tilted, truncated_normal
from jax_bvn._multivariate.qmc.lattice import random_shifts
from tests.multivariate.support import equicorrelated, gradient, logcdf, on_rows
from tests.reference import structured, trivariate

pytestmark = pytest.mark.usefixtures("x64")
LIMITS = {4: 1e-5, 5: 5e-5, 10: 2e-4, 20: 5e-4, 50: 2e-3, 100: 5e-3, 200: 2e-2}


def cases(size, count, seed=0):
    regions = (structured.draw(size, region, count, seed) for region in structured.REGIONS)
    return structured.Case(*map(np.concatenate, zip(*regions, strict=True)))


@pytest.mark.slow
def test_four_dimensions_match_the_reference():
    case = cases(4, 6)
    np.testing.assert_allclose(on_rows(logcdf, *case[:3]), case.log_p, rtol=0, atol=LIMITS[4])


@pytest.mark.parametrize("count", [20, pytest.param(200, marks=pytest.mark.sweep)])
def test_the_sampler_matches_the_reference_in_four_dimensions(count):
    """These are ordinary boxes, which it meets if they are far out or thin."""
    case, shifts = cases(4, count), random_shifts(None, 1, 4, np.dtype(float))
    settings = hard_rows.HardRowSettings(
        2**15, False, 0.85, tilted.TiltedSettings(1024, False, 0.97, 2.5, 1.2)
    )
    route = tilted.Route(*np.array([[True], [True], [False]]))
    box = Box(*np.clip(case[:2], -1e130, 1e130), case.corr)
    actual = hard_rows.resample(settings, box, route, t_scale.UnitScale(), shifts)
    np.testing.assert_allclose(actual[:, 0], case.log_p, rtol=0, atol=LIMITS[4])


@pytest.mark.parametrize(
    ("size", "count"),
    [
        pytest.param(50, 2, marks=pytest.mark.slow),
        *(pytest.param(size, min(200, 2000 // size), marks=pytest.mark.sweep) for size in LIMITS),
    ],
)
def test_more_dimensions_match_the_reference(size, count):
    case = cases(size, count)
    np.testing.assert_allclose(logcdf(*case[:3]), case.log_p, rtol=0, atol=LIMITS[size])


@pytest.mark.slow
def test_the_standard_error_is_honest_and_keys_differ():
    case = cases(10, 4)
    estimate = partial(mvn.logcdf_with_error, case.upper, cov=case.corr, lower_limit=case.lower, points=256)
    values, errors = np.swapaxes([estimate(key=jax.random.key(seed)) for seed in (*range(12), 0)], 0, 1)
    scores = (values - case.log_p) / errors
    assert 0.8 < np.sqrt(np.mean(scores**2)) < 1.3
    assert abs(scores).max() < 5
    assert (values[0] == values[-1]).all()
    assert (values[0] != values[1]).all()


@pytest.mark.sweep
def test_the_standard_error_covers_nearly_singular_matrices_in_the_tail():
    """Three variables and an independent one have a reference in three dimensions."""
    _, table = trivariate.load()
    upper, lower = table.upper - 1, table.lower - 1
    expected = on_rows(logcdf, lower, upper, table.corr) + np.log(0.5)
    corr = np.pad(table.corr, [(0, 0), (0, 1), (0, 1)]) + np.diag([0, 0, 0, 1])
    lower, upper = (
        np.pad(end, [(0, 0), (0, 1)], constant_values=more) for end, more in ((lower, -np.inf), (upper, 0))
    )
    values, errors = mvn.logcdf_with_error(upper, cov=corr, lower_limit=lower)
    np.testing.assert_array_less(abs(values - expected), 5 * errors + 1e-9 * abs(expected))
    np.testing.assert_allclose(values, on_rows(logcdf, lower, upper, corr), rtol=1e-9)


@pytest.mark.slow
def test_derivatives_match_differences_of_the_reference():
    generator = np.random.default_rng(0)
    loadings, change = generator.uniform(-0.6, 0.6, (2, 4, 2))
    for region in structured.REGIONS:
        limits, moves = np.array(structured.draw_limits(generator, 4, region)), generator.normal(size=(2, 4))
        below, case, above = (
            structured.factor_model(*(limits + t * moves), loadings + t * change) for t in (-1e-4, 0, 1e-4)
        )
        *in_limits, in_corr = on_rows(gradient, *(part[None] for part in case[:3]))
        actual = np.vdot(in_limits, moves) + np.vdot(in_corr, above.corr - below.corr) / 2e-4
        np.testing.assert_allclose(actual, (above.log_p - below.log_p) / 2e-4, rtol=2e-5)


def test_the_estimate_does_not_jump_at_a_tie_between_variables():
    corr = 0.7 ** abs(np.subtract.outer(range(4), range(4)))
    upper = 1e-12 * np.random.default_rng(0).normal(size=(20, 4)) - 7  # So far out, the rows are sampled.
    assert np.ptp(on_rows(logcdf, -np.inf, upper, corr)) < 1e-10


def test_independent_variables_give_the_product():
    upper = np.array([[-300.0, -40, 0, 9], [-1e6, 1, 2, -3]])
    actual = on_rows(logcdf, -np.inf, upper, equicorrelated(4, 0))
    np.testing.assert_allclose(actual, special.log_ndtr(upper).sum(axis=1), rtol=1e-14)


def test_truncated_quantiles_match_scipy():
    lower, upper = np.array([[-np.inf, 0.3], [-1, 2], [5, 7], [-np.inf, -90], [900, 901], [-9, 30]]).T[
        ..., None
    ]
    uniforms = np.array([[1e-9, 0.2, 0.5, 0.999]])
    actual = jax.jit(truncated_normal.draw)(lower, upper, np.minimum(upper - lower, 1e9), uniforms).point
    np.testing.assert_allclose(actual, stats.truncnorm.ppf(uniforms, lower, upper), rtol=0, atol=5e-8)


def test_each_component_of_the_lattice_is_the_best_of_a_plain_search():
    prime, weight = 101, 0.3
    x = np.outer(range(1, prime), range(prime)) % prime / prime
    factors, product = 1 + weight * 2 * np.pi**2 * (x * x - x + 1 / 6), np.ones(prime)
    for component in lattice.generating_vector(prime, 6, weight):
        errors = factors @ product
        assert errors[component - 1] == pytest.approx(errors.min(), rel=1e-12)
        product *= factors[component - 1]


@pytest.mark.sweep
def test_memory_does_not_grow_with_the_points():
    rows = jax.ShapeDtypeStruct((10**4, 4), float)
    derivatives = jax.vmap(jax.grad(lambda upper: mvn.logcdf(upper, points=2**16)))
    assert jax.jit(derivatives).lower(rows).compile().memory_analysis().temp_size_in_bytes < 5000 * rows.size
