import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jax_bvn import multivariate_normal as mvn

pytestmark = pytest.mark.usefixtures("x64")
GENERATOR = np.random.default_rng(0)
X, MEAN, ROOTS = GENERATOR.normal(size=(4, 1, 2)), GENERATOR.normal(size=2), GENERATOR.normal(size=(3, 2, 2))
COV = ROOTS @ ROOTS.transpose(0, 2, 1) + 0.3 * np.eye(2)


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
    np.testing.assert_allclose(mvn.cdf([0, 0], cov=cov), [0.5, 0.5, np.nan, np.nan, np.nan], atol=1e-16)


@pytest.mark.parametrize(
    "arguments",
    [
        {"x": [0, 0, 0]},
        {"x": 0.0},
        {"mean": [0]},
        {"cov": np.eye(3)},
        {"cov": [1, 1, 1]},
        {"lower_limit": [0]},
    ],
)
def test_other_dimensions_raise(arguments):
    with pytest.raises(ValueError, match=f"two dimensions only, but {next(iter(arguments))} has"):
        mvn.cdf(**{"x": [0, 0], **arguments})
