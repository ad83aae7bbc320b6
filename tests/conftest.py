import gc
import os

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_num_cpu_devices", 2)  # For the sharding tests.

# Nearly all the time goes to tracing and compiling. These two shorten it, and change no result.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000, 20, 100)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """Use XLA's older code generator, which compiles much sooner, where JAX still has it.

    Any XLA_FLAGS, even an empty one, keeps the code that users get. So does `-m` with one of those below.
    """
    as_users_run = config.option.markexpr.startswith(("accuracy", "manual", "sweep"))
    if jax.__version_info__ < (0, 11) and not as_users_run:
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


@pytest.fixture
def x64():
    """Run a test in float64. The suite as a whole keeps JAX's default, as a new user would."""
    with jax.enable_x64():
        yield
