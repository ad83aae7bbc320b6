import jax
import pytest
from hypothesis import settings

jax.config.update("jax_num_cpu_devices", 2)  # For the sharding tests.

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    """Run a test in float64. The suite as a whole keeps JAX's default, as a new user would."""
    with jax.enable_x64():
        yield
