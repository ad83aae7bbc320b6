"""What holds for the stored results of both fits."""

import pickle

from jax_bvn import copula, probit
from jax_bvn._fitting import storage
from tests.support import FORMULAS, simulate


def test_a_later_release_applies_no_older_migration_to_todays_results(monkeypatch):
    data = simulate()
    fit, calibration = probit.fit(*FORMULAS["binary"], data), copula.calibrate(data[["x", "a"]], ["a"])
    stored = pickle.dumps((fit, calibration))
    monkeypatch.setattr(storage, "FORMAT", storage.FORMAT + 1)
    later_fit, later_calibration = pickle.loads(stored)
    assert later_calibration.thresholds == calibration.thresholds
    assert not later_fit._state()["_sample"].get("is_early")
