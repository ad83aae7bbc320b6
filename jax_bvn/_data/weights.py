"""What each row counts for.

Labels that only say which rows belong together.
"""

from typing import Any, NamedTuple

import numpy as np

from jax_bvn._data.columns import LARGEST_EXACT, decode_labels, factorise, is_missing, look_up, plain, trimmed
from jax_bvn._data.reading import missing_codes, read_numbers, warn_of_missing
from jax_bvn._data.tables import Table
from jax_bvn._messages import DataWarning, warn


class Weights(NamedTuple):
    """`counts` are the observations that each row stands for, and `sampling` their weights, with mean 1."""

    counts: np.ndarray
    sampling: np.ndarray | None = None

    @property
    def sampled(self) -> bool:
        return self.sampling is not None

    @property
    def totals(self) -> np.ndarray:
        """The weight of each row in a likelihood."""
        return self.counts if self.sampling is None else self.counts * self.sampling

    @property
    def squares(self) -> np.ndarray:
        """The weight of each row in a variance."""
        return self.counts if self.sampling is None else self.counts * self.sampling**2


def read_weight(table: Table, source: Any, role: str) -> np.ndarray:
    """Read weights from a column's name or from values, with NaN where they are missing."""
    column = read_numbers(table.raw(source, role), source if isinstance(source, str) else role)
    values = column.finite_numbers()
    if negative := np.count_nonzero(values < 0):
        raise ValueError(
            f"Weights cannot be negative, but {column.name!r} is negative in {negative} row(s). Correct "
            "them, or set them to 0 to leave the rows out."
        )
    return values


def warn_of_fractions(counts: np.ndarray) -> None:
    """Warn of frequency weights that look like survey weights."""
    if len(fractions := counts[abs(counts - counts.round()) > 1e-6 * counts]):
        warn(
            f"freq_weights holds {fractions[0]:g}, which is no count, and the standard errors take the data "
            f"for {counts.sum():g} observations. Pass survey weights as sample_weights.",
            DataWarning,
        )


def weighted_rows(
    table: Table, usable: np.ndarray, freq_weights: Any, sample_weights: Any
) -> tuple[np.ndarray, Weights]:
    """Return which of the `usable` rows have weights that are neither 0 nor missing, and those weights."""
    counts, sampling = (
        np.ones(table.size) if source is None else read_weight(table, source, role)
        for source, role in ((freq_weights, "freq_weights"), (sample_weights, "sample_weights"))
    )
    kept = usable & (counts > 0) & (sampling > 0)
    if not kept.any():
        raise ValueError("No rows are left: there are none, or their weights are all 0 or missing.")
    counts, sampling = counts[kept], sampling[kept]
    warn_of_fractions(counts)
    scaled = None if sample_weights is None else sampling / np.average(sampling, weights=counts)
    return kept, Weights(counts, scaled)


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
