"""The paper's samples, the references for them, and the claims that rest on both."""

import numpy as np
import pytest

import jax_bvn as bvn
from examples.reproduction import experiments, published, reference, samples
from jax_bvn import series
from tests.paper import oracle

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture(scope="module")
def triplets():
    return samples.triplets()


def test_the_samples_are_the_papers(triplets):
    assert tuple(triplets[0][:, 0]) == (-4.248449597507715, 2.0667864428833127, -0.6865794896148145)
    assert [int((bvn.pdf(*sample) > 1).sum()) for sample in triplets] == [5, 178]
    assert np.median(abs(triplets[1][2])) > 0.9999
    assert abs(triplets[1][2]).max() < 1


def test_the_references_agree_with_quadrature_where_the_density_is_greatest(triplets):
    for sample in triplets:
        points = sample[:, np.r_[np.argsort(np.asarray(bvn.pdf(*sample)))[-5:], :5]]
        high, low = reference.cdf(points)
        true_high, true_low = reference.split([oracle.cdf(*point, bits=70) for point in points.T])
        assert abs((high - true_high) + (low - true_low)).max() < 5e-19


@pytest.mark.parametrize("method", ["recursion1", "recursion2"])
def test_iterations_on_the_grid_are_those_of_table_1(method):
    h, rho = samples.grid()
    iterations = np.asarray(series.owens_t(h[:, None], rho / np.sqrt(1 - rho**2), method=method).iterations)
    *_, mean, most = published.TABLE_1[method]
    assert iterations.mean() == pytest.approx(mean, abs=0.1)
    assert iterations.max() == pytest.approx(most, abs=1)


def test_1024_bits_take_199_iterations():
    assert experiments.special_case("recursion2", 1024)[2] == 199


@pytest.mark.sweep
@pytest.mark.parametrize("index", [0, 1])
def test_cdf_beats_tvpack_on_a_million_triplets(triplets, index):
    sample = triplets[index]
    errors = reference.absolute_error(bvn.cdf(*sample), reference.cached_cdf(sample))
    assert errors.max() < published.TVPACK[index], sample[:, errors.argmax()]
