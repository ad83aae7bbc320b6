import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jax_bvn import multivariate_normal as mvn

pytestmark = pytest.mark.usefixtures("x64")
GENERATOR = np.random.default_rng(0)
X, MEAN, FACTORS = (
    GENERATOR.normal(size=(4, 1, 2)),
    GENERATOR.normal(size=2),
    GENERATOR.normal(size=(3, 2, 2)),
)
COV = FACTORS @ FACTORS.transpose(0, 2, 1) + 0.3 * np.eye(2)


@pytest.mark.slow
@pytest.mark.parametrize("lower", [None, np.array([-np.inf, -3.0])])
def test_batches_match_scipy(lower):
    expected = np.transpose(
        [stats.multivariate_normal.cdf(X[:, 0], MEAN, cov, lower_limit=lower) for cov in COV]
    )
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        np.testing.assert_allclose(mvn.cdf(X, MEAN, COV, lower), expected, atol=1e-14)
        np.testing.assert_allclose(np.exp(mvn.logcdf(X, MEAN, COV, lower)), expected, atol=1e-14)


@pytest.mark.parametrize("cov", [1, 2.5, [1, 4]])
def test_scalar_and_diagonal_covariances(cov):
    np.testing.assert_allclose(
        mvn.cdf([1, 0.5], cov=cov), stats.multivariate_normal.cdf([1, 0.5], [0, 0], cov)
    )


@pytest.mark.slow
def test_gradient_matches_differences_of_scipy():
    def unpack(z):
        return z[:2], z[2:4], jnp.array([[z[4], z[5]], [z[5], z[6]]]), jnp.array([-np.inf, z[7]])

    def scipy_log(z):
        *arguments, lower = map(np.asarray, unpack(z))
        return stats.multivariate_normal.logcdf(*arguments, lower_limit=lower)

    point = np.array([0.3, 1.0, -0.2, 0.4, 2.0, -0.7, 1.5, -1.0])
    expected = [(scipy_log(point + step) - scipy_log(point - step)) / 2e-6 for step in 1e-6 * np.eye(8)]
    got = jax.jit(jax.grad(lambda z: mvn.logcdf(*unpack(z))))(point)
    np.testing.assert_allclose(got, expected, atol=1e-8)


def test_singular_and_invalid_covariances():
    cov = [[[2, 2], [2, 2]], [[3, 3], [3, 3]], [[1, 2], [2, 1]], [[-1, 0], [0, 1]], [[0, 0], [0, 1]]]
    np.testing.assert_allclose(
        mvn.cdf([0, 0], cov=cov), [0.5, 0.5, np.nan, np.nan, 0.5], atol=1e-16, equal_nan=True
    )


@pytest.mark.parametrize(
    "arguments",
    [
        {"mean": [0]},
        {"mean": 0},
        {"cov": np.eye(3)},
        {"cov": [[1, 0]]},
        {"cov": [1, 1, 1]},
        {"lower_limit": [0]},
    ],
)
def test_shapes_that_disagree_raise(arguments):
    with pytest.raises(ValueError, match=f"dimension 2, but {next(iter(arguments))} has"):
        mvn.cdf([0, 0], **arguments)


@pytest.mark.parametrize("size", [0, 201])
def test_dimensions_out_of_range_raise(size):
    with pytest.raises(ValueError, match="1 to 200 dimensions"):
        mvn.logcdf(np.zeros(size))


@pytest.mark.parametrize(("points", "error"), [(31, ValueError), (2**20 + 1, ValueError), (1e4, TypeError)])
def test_bad_points_raise(points, error):
    with pytest.raises(error, match="points must be"):
        mvn.logcdf(np.zeros(4), points=points)


def test_one_dimension():
    x = np.array([-np.inf, -90, 0.3, 14, np.inf])
    np.testing.assert_allclose(mvn.logcdf(x[:, None], 1, 4), stats.norm.logcdf(x, 1, 2), rtol=1e-14)
    np.testing.assert_allclose(mvn.cdf(1, lower_limit=-1), special.erf(np.sqrt(0.5)), rtol=1e-15)
    np.testing.assert_array_equal(mvn.cdf(x[:, None], 0.3, 0), [0, 0, 1, 1, 1])
