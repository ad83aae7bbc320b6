"""A progress bar, on request."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from jax_bvn._messages.extras import require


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
