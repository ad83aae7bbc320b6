import mpmath as mp
import numpy as np
import pytest
from scipy import special

from jax_bvn._univariate.quantile import normal_score


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_quantile_is_within_a_few_roundings(x64, dtype):
    info = np.finfo(dtype)
    small = np.geomspace(info.tiny, 0.4, 150)
    close = np.geomspace(info.eps, 0.4, 100)
    u = np.concatenate([small, 0.5 - close, 0.5 + close, 1 - close, np.linspace(0.01, 0.49, 200)]).astype(
        dtype
    )
    with mp.workdps(50):  # One step of Newton's method from SciPy's value.
        starts = zip(map(mp.mpf, special.ndtri(u.astype(float))), u.tolist(), strict=True)
        expected = [float(z - (mp.ncdf(z) - p) / mp.npdf(z)) for z, p in starts]
    np.testing.assert_allclose(normal_score(u), expected, rtol=3 * info.eps)


def test_edges():
    actual = normal_score(np.float32([0, 0.5, 1, -0.1, 1.1, np.nan, np.inf]))
    np.testing.assert_array_equal(actual, [-np.inf, 0, np.inf, np.nan, np.nan, np.nan, np.nan])
