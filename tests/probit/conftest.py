import pytest

from jax_bvn import probit
from tests.support import FORMULAS, simulate


@pytest.fixture
def data():
    return simulate()


@pytest.fixture(scope="session")
def clean():
    return probit.fit(*FORMULAS["binary"], simulate())
