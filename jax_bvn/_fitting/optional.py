"""The dependencies of the extra `fit`, imported when first needed."""

import importlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


def require(module: str) -> Any:
    """Import `module`, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This part of jax_bvn needs {module}, which comes with the extra 'fit'. "
            'In a clone of jax_bvn, run: pip install ".[fit]"'
        ) from error


@contextmanager
def progress_bar(shown: bool, title: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Yield a function that counts one step and shows its keyword arguments beside the count."""
    if not shown:
        yield lambda **figures: None
        return
    with require("tqdm").tqdm(desc=title, total=total) as bar:

        def advance(**figures: float) -> None:
            bar.set_postfix({name: f"{value:.8g}" for name, value in figures.items()}, refresh=False)
            bar.update()

        yield advance
