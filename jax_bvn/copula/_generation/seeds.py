"""The option `seed`."""

from numbers import Integral
from typing import Any

import jax
import numpy as np

from jax_bvn._fitting.host import host_settings


def generator_of(seed: Any) -> np.random.Generator:
    if isinstance(seed, jax.Array) and (seed.ndim or jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key)):
        with host_settings():
            return np.random.default_rng(np.ravel(jax.random.key_data(seed)))
    is_count = isinstance(seed, Integral) and not isinstance(seed, bool) and int(seed) >= 0
    if not (is_count or isinstance(seed, np.random.Generator | None)):
        raise ValueError(
            f"seed must be an integer from 0 up, a NumPy Generator or a JAX key, but got {seed!r}."
        )
    return np.random.default_rng(seed)
