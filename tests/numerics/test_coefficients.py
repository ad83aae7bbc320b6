import numpy as np
import pytest
from numpy.polynomial.polynomial import polyval
from scipy.special import ndtri_exp

from jax_bvn._numerics import coefficients
from tests.coefficients import generate


@pytest.mark.slow
def test_coefficients_come_from_their_generator():
    generated = {}
    exec(generate.source(), generated)
    for name in ("EXP", "ATANH", "TAIL", "LOSS", "GAP", "CENTRAL", "ARCCOS", "WEDGE"):
        assert generated[name] == getattr(coefficients, name)


def test_the_gap_gives_the_normal_quantile():
    t = np.append(0, np.geomspace(1e-4, 800, 5000))
    r = t + np.sqrt(2 * np.log(2))
    numerator, denominator = (polyval(t, part) for part in coefficients.GAP["float64"])
    np.testing.assert_allclose(r - numerator / denominator, -ndtri_exp(-r * r / 2), rtol=0, atol=4.2e-8)
