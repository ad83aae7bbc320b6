"""The dependencies of the extra `fit`, imported when first needed."""

import importlib
from typing import Any

_FIT = "formulaic", "pandas", "tqdm"


def require(module: str) -> Any:
    """Import `module`, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This part of jax_bvn needs {module}, which comes with the extra 'fit'. To add that extra's "
            f"packages, run: pip install {' '.join(_FIT)}"
        ) from error
