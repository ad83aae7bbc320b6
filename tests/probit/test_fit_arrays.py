"""The traced fit. test_estimates.py holds the data-frame fit to independent values."""

import pickle
from functools import partial

import jax
import numpy as np
import pytest

from jax_bvn import probit
from tests.support import FORMULAS, errors, estimates, simulate


def arrays(data, kind, dtype=float):
    constant = [] if kind == "ordered" else ["one"]
    designs = [data.assign(one=1)[[*constant, "x", last]].to_numpy(dtype, copy=True) for last in "zw"]
    outcomes = [data[formula.split()[0]].to_numpy(dtype, copy=True) for formula in FORMULAS[kind]]
    return designs + outcomes[: 1 if kind == "partial" else 2]


@pytest.mark.sweep
@pytest.mark.parametrize("kind", FORMULAS)
def test_agrees_with_the_data_frame_fit(kind, data, x64):
    options = {"kind": kind, "cov_type": "robust", "offsets": (None, 0.1 * data.z.to_numpy())}
    weights = data.low.to_numpy() + data.d.to_numpy()
    expected = probit.fit(*FORMULAS[kind], data, freq_weights=weights, **options)
    inputs = arrays(data, kind)
    inputs[0][weights == 0] = np.nan
    if kind == "selection":
        inputs[1][data.a == 0] = inputs[3][data.a == 0] = np.nan
    found = probit.fit_arrays(
        *inputs, levels=(3, 4) if kind == "ordered" else None, weights=weights, **options
    )
    assert found.converged
    assert found.llf == pytest.approx(expected.llf, abs=1e-9)
    np.testing.assert_allclose(estimates(found), estimates(expected), rtol=1e-8)
    np.testing.assert_allclose(found.cov, expected.cov_params(include_rho=True), rtol=1e-5, atol=1e-10)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(found)).cov, found.cov)


@pytest.mark.slow
def test_a_float32_batch_reports_each_status_as_data():
    good = [simulate(seed=seed) for seed in range(4)]
    data = good[0]
    bad = [
        (data.assign(a=data.z > 0), probit.Status.FLAT),
        (data.assign(b=data.a, w=data.z), probit.Status.BOUNDARY),
        (data.assign(z=2 * data.x), probit.Status.INVALID),
        (data.assign(a=1), probit.Status.INVALID),
        (data.assign(a=data.low), probit.Status.INVALID),
        (data.assign(x=data.x.where(data.index > 0, np.inf)), probit.Status.INVALID),
    ]
    frames = [*good, data.assign(x=data.x * 1e6, w=data.w * 1e-6), *(frame for frame, _ in bad)]
    batch = [np.stack(parts) for parts in zip(*(arrays(f, "binary", "float32") for f in frames), strict=True)]
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        found = jax.device_get(jax.jit(jax.vmap(partial(probit.fit_arrays, maxiter=50)))(*batch))
    assert found.params.dtype == np.float32
    assert found.status.tolist() == [probit.Status.CONVERGED] * 5 + [status for _, status in bad]
    assert not found.converged[5:].any()
    assert np.isnan(found.cov[5:]).all()
    assert np.isnan(found.params[found.status == probit.Status.INVALID]).all()
    for number, frame in enumerate(frames[:5]):
        one, expected = (
            jax.tree.map(lambda leaf, number=number: leaf[number], found),
            probit.fit(*FORMULAS["binary"], frame),
        )
        np.testing.assert_allclose((estimates(one) - estimates(expected)) / errors(expected), 0, atol=1e-3)
        np.testing.assert_allclose(errors(one), errors(expected), rtol=2e-3)


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"kind": "ordered"}, "levels="),
        ({"levels": (2, 2)}, "levels="),
        ({"kind": "partial"}, "one observed outcome"),
        ({"cov_type": "cluster"}, "cov_type must be"),
        ({"weights": np.ones(3)}, r"weights must have shape \(n,\)"),
    ],
)
def test_bad_options_are_named(options, pattern, data):
    with pytest.raises(ValueError, match=pattern):
        probit.fit_arrays(*arrays(data, "binary"), **options)


@pytest.mark.slow
def test_a_selection_fit_does_not_stop_at_a_local_maximum(x64):
    """One climb from rho = 0 ends at -0.484 with -468.468, but at rho = -0.999 the profile is -468.213."""
    generator = np.random.default_rng(36)
    (x, _), (e1, e2) = generator.normal(size=(2, 2, 500))
    design = np.column_stack([np.ones(500), x])
    outcomes = 0.3 + 0.8 * x + e1 > 0, -0.3 + 0.6 * x + 0.6 * e1 + 0.8 * e2 > 0
    found = probit.fit_arrays(design, design, *outcomes, kind="selection")
    assert found.llf > -468.214
    assert found.rho < -0.99
