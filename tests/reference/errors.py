"""Error measures against the reference tables, and the limits that the package promises."""

import jax
import numpy as np

import jax_bvn as bvn
from tests.reference.derivatives import derivatives

_LOG_NEAR_ZERO = "log, relative above ½"
LIMITS = {
    "owens_t": {"relative": 2e-15},
    "logcdf": {
        "absolute": 2.3e-16,
        "relative": 5e-13,
        "log": 4e-15,
        _LOG_NEAR_ZERO: 1e-12,
        "gradient": 5e-12,
    },
    "log_rectangle": {
        "absolute": 5e-16,
        "relative": 2e-12,
        "log": 5e-14,
        _LOG_NEAR_ZERO: 1e-12,
        "gradient": 1e-9,
    },
}
SINGLE_LIMITS = {"absolute": 2.4e-7, "log": 1e-5, "gradient": 1e-3}
PAIRS = {"logcdf": (bvn.cdf, bvn.logcdf), "log_rectangle": (bvn.rectangle, bvn.log_rectangle)}
GRADIENTS = {
    name: jax.jit(jax.vmap(jax.grad(PAIRS[name][1], range(count))))
    for name, count in (("logcdf", 3), ("log_rectangle", 5))
}


def relative(got, true, floor=1e-300):
    """Return the relative error. Below the floor, a result only has to be that small too."""
    got, true = np.asarray(got, float), np.asarray(true, float)
    return np.where(abs(true) > floor, abs(got - true) / np.maximum(abs(true), floor), abs(got) > 2 * floor)


def log_error(got, true):
    return abs(np.asarray(got, float) - true) / np.maximum(1, abs(true))


@jax.enable_x64()
def double_errors(name, table):
    """Return each measure of the float64 error at each row of a table."""
    if name == "owens_t":
        return {"relative": relative(bvn.owens_t(*table.arguments), table.values)}
    value, log = (np.asarray(function(*table.arguments)) for function in PAIRS[name])
    exact = table.probabilities
    return {
        "absolute": abs(value - exact).astype(float),
        "relative": relative(value, exact),
        "log": log_error(log, table.values),
        _LOG_NEAR_ZERO: np.where(exact > 0.5, relative(log, table.values), 0),
    }


@jax.enable_x64()
def gradient_errors(name, table):
    """Return the largest relative error in the float64 gradient of the log at each row of a table."""
    exact = [derivatives(row, 1, log)[0] for row, log in zip(table.arguments.T, table.exact, strict=True)]
    return relative(GRADIENTS[name](*table.arguments), np.transpose(exact), floor=1e-280).max(0)


def single_errors(name, arguments):
    """Return the float32 errors against float64, on arguments rounded to float32."""
    results = []
    for dtype in (np.float32, np.float64):
        with jax.enable_x64(dtype == np.float64):
            rounded = np.asarray(arguments, np.float32).astype(dtype)
            results.append([np.array(f(*rounded), float) for f in (*PAIRS[name], GRADIENTS[name])])
    (value, log, gradients), (true_value, true_log, true_gradients) = results
    both_zero = (log == -np.inf) & (true_log == -np.inf)  # Rounding closes some boxes and takes some ρ to ±1.
    return {
        "absolute": abs(value - true_value),
        "log": log_error(np.where(both_zero, 0, log), np.where(both_zero, 0, true_log)),
        "gradient": abs(gradients - true_gradients).max(0) / np.maximum(abs(true_gradients).max(0), 1e-20),
    }


def assert_within(errors, limits, arguments):
    """Fail with the worst input of a measure that is over its limit, or NaN."""
    for measure, error in errors.items():
        worst = np.argmax(error)
        point = np.asarray(arguments)[:, worst].tolist()
        assert error[worst] <= limits[measure], f"{measure} error {error[worst]:.1e} at {point}"
