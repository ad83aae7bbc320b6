"""Labels that only say which rows belong together."""

from typing import Any

import numpy as np

from jax_bvn._data.codes import missing_codes, warn_of_missing
from jax_bvn._data.columns import look_up, plain
from jax_bvn._data.decoding import LARGEST_EXACT, decode_labels, factorise
from jax_bvn._data.text import is_missing, trimmed
from jax_bvn._messages.alerts import DataWarning, warn


def read_groups(values: Any, name: str) -> np.ndarray:
    """Return a number for each row's group, and NaN where it is missing."""
    positions, labels = decode_labels(values, name)
    # A positive code cannot be told from the number of a group.
    if labels.dtype.kind in "if" and (codes := [x for x in missing_codes(labels.astype(float)) if x < -1]):
        warn_of_missing(name, codes, "give it another number")
    if labels.dtype.kind not in "OUST":
        return positions
    if rounded := [float(x) for x in labels if isinstance(x, float) and LARGEST_EXACT <= abs(x) < np.inf]:
        warn(
            f"{name!r} holds floats such as {rounded[0]!r}, which are too long to keep their last digits, so "
            "some groups may have merged. Read the column as text or as 'Int64'.",
            DataWarning,
        )
    tidied = [trimmed(str(plain(x))) if isinstance(x, str | bytes) else x for x in labels]
    merged, labels = factorise(np.fromiter((None if is_missing(x) else x for x in tidied), object))
    words = {label.casefold(): label for label in labels if isinstance(label, str)}
    if twins := [label for label in labels if isinstance(label, str) and words[label.casefold()] != label]:
        warn(
            f"{name!r} has labels that differ only in case, such as {twins[0]!r}, "
            f"{words[twins[0].casefold()]!r}, and they were kept apart. Give each group one spelling.",
            DataWarning,
        )
    if words.get("na") == "NA":
        warn_of_missing(name, ["NA"], "give it another label")
    return look_up(merged, positions)
