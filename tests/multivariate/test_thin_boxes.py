"""Gradients of boxes with thin sides, as of rounded data, lose no more than ε over the width."""

import jax
import numpy as np
import pytest

from tests.multivariate.support import equicorrelated, gradient, on_rows
from tests.reference import finite_boxes

pytestmark = pytest.mark.slow


def errors(lower, upper, cov):
    """Return the largest error of each box's derivatives in the mean and in `cov`, over their size."""
    in_lower, in_upper, in_cov = on_rows(gradient, lower, upper, cov)
    assert in_cov.dtype == cov.dtype
    exact = zip(
        *map(finite_boxes.gradients, *(part.astype(float) for part in (lower, upper, cov))), strict=True
    )
    pairs = zip((-in_lower - in_upper, in_cov.reshape(len(cov), -1)), exact, strict=True)
    pairs = [(actual, np.reshape(expected, actual.shape)) for actual, expected in pairs]
    return np.max([abs(a - b).max(axis=1) / abs(b).max(axis=1, initial=1) for a, b in pairs], axis=0)


@pytest.mark.parametrize("width", [1e-2, 1e-3])
def test_a_cube_in_float32_has_the_derivatives_of_the_density_at_its_centre(width):
    centre = np.array([[0.5, -0.75, 1.25]])
    box = centre - width / 2, centre + width / 2, equicorrelated(3, 0.5)
    in_cov = on_rows(gradient, *(part.astype("float32") for part in box))[2][0]
    # Half of Σ⁻¹xxᵀΣ⁻¹ - Σ⁻¹, where Σ⁻¹x = (0.5, -2, 2).
    np.testing.assert_allclose(in_cov[np.triu_indices(3, 1)], [-0.25, 0.75, -1.75], atol=1e-4)


@pytest.mark.parametrize("thin_sides", [1, 2, 3])
@pytest.mark.parametrize(
    ("dtype", "widths"),
    [("float32", [0.1, 1e-2, 1e-3, 1e-4, 1e-5]), ("float64", [1e-3, 1e-4, 1e-6, 1e-8, 1e-10])],
)
def test_any_thin_sides_near_the_mean_and_far_from_it(dtype, widths, thin_sides):
    generator, widths = np.random.default_rng(thin_sides), np.repeat(widths, 12)
    factors = generator.normal(size=(len(widths), 3, 6))
    factors /= np.linalg.norm(factors, axis=-1, keepdims=True)
    centres = (factors @ generator.normal(size=(len(widths), 6, 1)))[..., 0] * np.resize([1, 4], (60, 1))
    sides = generator.permuted(np.where(np.arange(3) < thin_sides, widths[:, None], 0.8), axis=1)
    box = centres - sides / 2, centres + sides / 2, factors @ factors.mT
    with jax.enable_x64(dtype == "float64"):
        actual = errors(*(part.astype(dtype) for part in box))
    np.testing.assert_array_less(actual, 50 * np.finfo(dtype).eps / widths)
