"""Labels that only say which rows belong together."""

from typing import Any

import numpy as np

from jax_bvn._data.columns import factorise


def read_groups(labels: Any) -> np.ndarray:
    """Return a number for each row's group, and NaN where it is missing."""
    return factorise(np.asarray(labels, object if isinstance(labels, list) else None))[0]
