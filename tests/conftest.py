"""Settings for all tests: the compilation cache, two CPU devices, seeded Hypothesis, and strict NaN.

To keep the cache elsewhere than in `.jax_cache/`, set `JAX_COMPILATION_CACHE_DIR`. The tests compile the code
that users get, so a change recompiles only the programs that it touched.
"""

import gc
import os
from functools import partial
from pathlib import Path

# Nearly all the time goes to tracing and compiling. These shorten it, and change no result. JAX reads them on
# import, and as environment variables they reach the subprocesses too.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".jax_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")

import jax
import numpy as np
import pytest
from hypothesis import settings

gc.set_threshold(100_000, 20, 100)  # Tracing makes many objects that stay alive.
jax.config.update("jax_num_cpu_devices", 2)  # For the sharding tests.

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

# By default NaN is close to NaN, so a comparison passes if both sides fail. To expect NaN, pass `equal_nan`.
np.testing.assert_allclose = partial(np.testing.assert_allclose, equal_nan=False)


def pytest_sessionfinish():
    gc.freeze()  # Or pytest's last collections would spend seconds on JAX's caches.


@pytest.fixture
def x64():
    """Run a test in float64. The suite as a whole keeps JAX's default, as a new user would."""
    with jax.enable_x64():
        yield
