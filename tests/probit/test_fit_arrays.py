"""The traced fit. test_estimates.py holds the data-frame fit to independent values."""

import pickle
import warnings
from functools import partial

import jax
import numpy as np
import pytest

from jax_bvn import probit
from tests.probit.estimation.test_estimates import SHARED_CASES
from tests.probit.estimation.test_profile import MODELS, without_exclusion
from tests.support import FORMULAS, errors, estimates, shared_case, simulate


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
    actual = probit.fit_arrays(
        *inputs, levels=(3, 4) if kind == "ordered" else None, weights=weights, **options
    )
    assert actual.converged
    assert actual.llf == pytest.approx(expected.llf, abs=1e-9)
    np.testing.assert_allclose(estimates(actual), estimates(expected), rtol=1e-8)
    np.testing.assert_allclose(actual.cov, expected.cov_params(include_rho=True), rtol=1e-5, atol=1e-10)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(actual)).cov, actual.cov)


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
        actual = jax.device_get(jax.jit(jax.vmap(partial(probit.fit_arrays, maxiter=50)))(*batch))
    assert actual.params.dtype == np.float32
    assert actual.status.tolist() == [probit.Status.CONVERGED] * 5 + [status for _, status in bad]
    assert not actual.converged[5:].any()
    assert np.isnan(actual.cov[5:]).all()
    assert np.isnan(actual.params[actual.status == probit.Status.INVALID]).all()
    for number, frame in enumerate(frames[:5]):
        one, expected = (
            jax.tree.map(lambda leaf, number=number: leaf[number], actual),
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


def both_fits(data, kind):
    """Fit `MODELS[kind]` both ways. The arrays are padded to 500 rows, so that each kind compiles once."""
    padded = data.reindex(range(500)).assign(one=1.0)
    x1, x2 = (padded[names].to_numpy() for names in (["one", "x"], ["one", "s", "x"]))
    outcomes, weights = padded[["s", "y"]].to_numpy().T, padded.x.notna().to_numpy(float)
    traced = probit.fit_arrays(x1, x2 if kind == "binary" else x1, *outcomes, kind=kind, weights=weights)
    with warnings.catch_warnings(action="ignore", category=probit.FitWarning):
        return traced, probit.fit(*MODELS[kind], data, kind=kind)


@pytest.mark.slow
def test_a_selection_fit_does_not_stop_at_a_local_maximum(x64):
    """One run from rho = 0 ends at -0.484 with -468.468, but at rho = -0.999 the profile is -468.213."""
    for fit in both_fits(without_exclusion(36), "selection"):
        assert fit.llf > -468.214
        assert fit.rho < -0.99


@pytest.mark.parametrize(
    ("kind", "seeds"),
    [
        # 27 has a faint peak just before a plateau, and 31 an inflection at which a run from 0 stalls.
        pytest.param("selection", [0, 1, 2, 3, 27, 31], marks=pytest.mark.slow),
        pytest.param("selection", range(40), marks=pytest.mark.sweep),
        pytest.param("binary", range(40), marks=pytest.mark.sweep),
    ],
)
def test_both_searches_end_at_the_same_of_several_maxima(x64, kind, seeds):
    for seed in seeds:
        traced, host = both_fits(without_exclusion(seed, 300), kind)
        assert traced.converged == host.converged, seed
        # On the way to the boundary there is no maximum, and the two stop at slightly different places.
        assert traced.llf == pytest.approx(host.llf, abs=1e-9 if host.converged else 1e-4), seed
        assert traced.rho == pytest.approx(host.rho, abs=1e-6 if host.converged else 0.01), seed


@pytest.mark.sweep
@pytest.mark.parametrize(("name", "kind"), SHARED_CASES.items())
def test_ends_at_the_maximum_of_each_reference_fit(x64, name, kind):
    """test_estimates.py holds `fit` to the same values."""
    case, data = shared_case(name)
    data, equations = data.assign(const=1), case["equations"]
    designs = [data[equation["regressors"]].to_numpy(float) for equation in equations]
    outcomes = [data[equation["outcome"]].rank(method="dense").to_numpy() - 1 for equation in equations]
    fit = probit.fit_arrays(
        *designs,
        *outcomes[: 1 if kind == "partial" else 2],
        kind=kind,
        levels=tuple(int(y.max()) + 1 for y in outcomes) if kind == "ordered" else None,
        weights=data.get(case.get("frequency_weights")),
    )
    assert fit.converged
    assert fit.llf == pytest.approx(case["loglik"], abs=1e-7)
    assert fit.rho == pytest.approx(case["rho"], abs=1e-4 * case["rho_se"])
