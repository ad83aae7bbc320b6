"""The dependencies of the extra `fit`, imported when first needed."""

import importlib
from typing import Any

_FIT = '"formulaic<1.3"', "jinja2", "pandas", "tqdm"


def require(module: str) -> Any:
    """Import `module`, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This part of jax_bvn needs {module}, which comes with the extra 'fit'. To add that extra's "
            f"packages, run: pip install {' '.join(_FIT)}"
        ) from error


class _Deferred:
    """A module that is required when one of its names is first used."""

    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # Tools such as doctest look for these, which is no use of the module.
            raise AttributeError(name)
        return getattr(require(self._module), name)


formulaic: Any = _Deferred("formulaic")
pandas: Any = _Deferred("pandas")
