import jax
import mpmath as mp
import numpy as np
from scipy import special

from jax_bvn._univariate import interval, normal
from tests.reference import quadrature


def test_univariate_helpers(x64):
    z = np.linspace(-37, 37, 741)
    exact = [float(mp.ncdf(value)) for value in z]
    np.testing.assert_allclose(jax.jit(normal.ndtr)(z), exact, rtol=1e-15)
    np.testing.assert_allclose(jax.jit(normal.log_ndtr)(z), special.log_ndtr(z), rtol=1e-12)
    upper = z + np.resize([1e-9, 1e-3, 0.03, 0.1, 1, 50, np.inf], z.size)
    with mp.workdps(quadrature.DIGITS):
        logs = [float(mp.log(quadrature.interval(*ends))) for ends in zip(z, upper, strict=True)]
    np.testing.assert_allclose(jax.jit(interval.log_interval)(z, upper), logs, rtol=2e-15, atol=2e-15)
