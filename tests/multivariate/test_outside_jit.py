"""Calls outside `jit` compile for a few lengths, and a fallback only if a row needs it."""

import contextlib
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jax_bvn import copula, multivariate_t, probit
from jax_bvn import multivariate_normal as mvn
from jax_bvn._multivariate.qmc import hard_rows
from tests.multivariate.support import equicorrelated
from tests.reference import structured

pytestmark = pytest.mark.usefixtures("x64")
slow = pytest.mark.slow
CORR, ROWS = equicorrelated(5, 0.4), np.random.default_rng(0).uniform(-1, 1, (250, 5))


@contextlib.contextmanager
def programs():
    """Collect an entry for each program that is lowered, whether or not the cache on disk then has it."""
    events = []

    def listen(event, *_, **__):
        events.extend([event] * event.endswith("jaxpr_to_mlir_module_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def mask(x):
    """Return masks with 0, 1, 2 and 3 censored variables in turn."""
    return np.arange(5) >= np.arange(len(x))[:, None] % 4


KEY = jax.random.key(0)
CALLS = {
    "cdf 2": lambda x: mvn.cdf(x[:, :2], cov=CORR[:2, :2]),
    "logcdf 3": lambda x: mvn.logcdf(x[:, :3], cov=CORR[:3, :3]),
    "logccdf 3": lambda x: mvn.logccdf(x[:, :3], cov=CORR[:3, :3]),
    "logcdf 5": lambda x: mvn.logcdf(x, cov=CORR, key=KEY),
    "equicoordinate_ppf": lambda x: mvn.equicoordinate_ppf(0.5 + x[:, 0] / 2, x[:, 1:3], CORR[:2, :2]),
    "logpdf t": lambda x: multivariate_t.logpdf(x, shape=CORR, df=3 + x[:, 0]),
    "logcdf t": lambda x: multivariate_t.logcdf(x[:, :3], shape=CORR[:3, :3], df=4),
    "multivariate_loglik": lambda x: probit.multivariate_loglik(x[:, :3], x[:, 2:] > 0, CORR[:3, :3]),
    "censored_logpdf": lambda x: mvn.censored_logpdf(x, cov=CORR, exact=mask(x)),
    "joint_logpdf": lambda x: copula.joint_logpdf(0.5 + x / 3, CORR),
    "truncated_moments": lambda x: mvn.truncated_moments(x[:, :2], cov=CORR[:2, :2])[0],
    "sample_truncated": lambda x: mvn.sample_truncated(KEY, x[:, :2], cov=CORR[:2, :2]),
    "number of draws": lambda x: mvn.sample_truncated(KEY, ROWS[0, :2], cov=CORR[:2, :2], shape=len(x)),
}
EVERYDAY = "cdf 2", "logcdf 3", "logpdf t"


@slow
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in EVERYDAY else slow) for name in CALLS]
)
def test_a_new_length_compiles_nothing_and_changes_no_row(name):
    whole = np.asarray(CALLS[name](ROWS))
    with programs() as events:
        for length in 249, 137, 93:
            np.testing.assert_allclose(CALLS[name](ROWS[:length]), whole[:length], rtol=1e-13)
    assert not events


@slow
@pytest.mark.parametrize("name", ["logcdf 3", "number of draws"])
def test_results_are_those_under_jit(name):
    np.testing.assert_allclose(CALLS[name](ROWS), jax.jit(CALLS[name])(ROWS), rtol=1e-12)


def test_a_mean_lists_and_jax_arrays_share_the_program_of_the_plain_call():
    x, cov = ROWS[:, :3], CORR[:3, :3]
    expected, moved = np.exp(mvn.logcdf(x, cov=cov)), jax.device_put(x + 1)
    with programs() as events:
        np.testing.assert_allclose(mvn.cdf(moved, [1, 1, 1], cov.tolist()), expected, rtol=1e-13)
    assert not events


@slow
def test_the_second_sampler_waits_for_a_row_that_needs_it(monkeypatch):
    traced, original = [], hard_rows._estimate
    monkeypatch.setattr(hard_rows, "_estimate", lambda *arguments: traced.append(1) or original(*arguments))
    logcdf = partial(mvn.logcdf, points=4001)  # No other test has had this traced.
    cases = [structured.markov_chain(np.full(4, -np.inf), np.full(4, end), 0.5) for end in (0.5, -25.0)]
    np.testing.assert_allclose(logcdf(cases[0].upper, cov=cases[0].corr), cases[0].log_p, atol=1e-10)
    assert jax.grad(logcdf)(cases[0].upper, cov=cases[0].corr).min() > 0
    assert not traced
    actual = logcdf(np.array([case.upper for case in cases]), cov=cases[0].corr)
    np.testing.assert_allclose(actual, [case.log_p for case in cases], atol=1e-5)
    assert traced


def test_a_tolerance_makes_no_transfer():
    x, cov = jax.device_put((0 * ROWS[:, :3], equicorrelated(3, 0.5)))
    with jax.transfer_guard("disallow"):
        actual = mvn.cdf(x, cov=cov, abseps=1e-8)
    np.testing.assert_allclose(actual, 0.25)


def test_results_are_on_the_device_of_the_arguments():
    x, second = ROWS[:, :3], jax.devices()[1]
    assert not mvn.cdf(jnp.asarray(x)).committed
    assert mvn.cdf(jax.device_put(x, second)).devices() == {second}
    with jax.default_device(second):
        assert mvn.cdf(x).devices() == {second}


@pytest.mark.parametrize("shape", [(), (1,), (0,), (2, 0), (3, 1, 2), (5000,)])
def test_batches_of_any_shape(shape):
    x = np.zeros((*shape, 3))
    np.testing.assert_allclose(mvn.cdf(x, cov=equicorrelated(3, 0.5)), np.full(shape, 0.25), strict=True)


def test_a_mask_whose_rows_are_alike_keeps_its_batch():
    actual = mvn.censored_logpdf([0.0, 0.0], exact=np.tile([True, False], (3, 1)))
    np.testing.assert_allclose(actual, np.full(3, -np.log(8 * np.pi) / 2), strict=True)
