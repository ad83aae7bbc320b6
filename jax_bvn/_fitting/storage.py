"""Pickles that later releases can open.

A pickle holds a call of `restore` on a public class name, a format number and plain data: Python's own
types and NumPy arrays. So `restore` must keep its name and place, and a change to the fields of a stored
class needs a new `FORMAT`, and a default or a step in its `_upgraded`. A user's labels go through
`labels.pack_labels`.
"""

import dataclasses
import importlib
from typing import Any, ClassVar, Self

FORMAT = 3


class Stored:
    """A frozen dataclass that pickles as plain data."""

    _public_name: ClassVar[str]

    def _state(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}  # type: ignore[arg-type]

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls(**state)

    @classmethod
    def _upgraded(cls, state: dict[str, Any], version: int) -> dict[str, Any]:
        """Return a state that was stored in an earlier format as the present format would hold it."""
        return state

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (self._public_name, FORMAT, self._state())


def restore(public_name: str, version: int, state: dict[str, Any]) -> Any:
    """Rebuild a result from what `Stored.__reduce__` wrote."""
    if version > FORMAT:
        raise ValueError(
            f"This {public_name} was stored in format {version}, and this release reads formats up to "
            f"{FORMAT}. Upgrade jax_bvn to open it."
        )
    module, name = public_name.rsplit(".", 1)
    cls = getattr(importlib.import_module(module), name)
    if not issubclass(cls, Stored):
        return cls(**state)
    return cls._from_state(state if version == FORMAT else cls._upgraded(state, version))
