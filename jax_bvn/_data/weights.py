"""Reads the options that say how rows were sampled: their weights, and the clusters that they belong to.

A frequency weight says that a row stands for so many identical observations. A sampling weight says how much
each of those counts, and only the ratios of such weights matter.
"""

from typing import Any, NamedTuple

import numpy as np

from jax_bvn._data.columns import (
    EXACT_INTEGER_LIMIT,
    decode_labels,
    factorise,
    is_missing_text,
    look_up,
    to_builtin,
    without_padding,
)
from jax_bvn._data.reading import missing_codes, read_numbers, warn_of_suspect_values
from jax_bvn._data.tables import Table
from jax_bvn._messages import DataWarning, warn

# A frequency weight within this relative distance of an integer, such as 2.9999999, is a rounded count.
_COUNT_TOLERANCE = 1e-6


class Weights(NamedTuple):
    """The weights of the rows, each of shape (rows,).

    `counts` are the frequency weights. `sampling` are the sampling weights, scaled to a mean of 1 over the
    observations, or None if the user gave none.
    """

    counts: np.ndarray
    sampling: np.ndarray | None = None

    @property
    def sampled(self) -> bool:
        """Whether there are sampling weights."""
        return self.sampling is not None

    @property
    def totals(self) -> np.ndarray:
        """For each row, the sum of its observations' weights. This weights the row in a likelihood."""
        return self.counts if self.sampling is None else self.counts * self.sampling

    @property
    def squares(self) -> np.ndarray:
        """For each row, the sum of its observations' squared weights. This weights the row in a variance."""
        return self.counts if self.sampling is None else self.counts * self.sampling**2


def read_weight(table: Table, source: Any, role: str) -> np.ndarray:
    """Read the option named `role`, whose `source` is a column's name or values. Missing weights are NaN."""
    column = read_numbers(table.raw(source, role), source if isinstance(source, str) else role)
    values = column.finite_numbers()
    if negative := np.count_nonzero(values < 0):
        raise ValueError(
            f"Weights cannot be negative, but {column.name!r} is negative in {negative} row(s). Correct "
            "them, or set them to 0 to leave the rows out."
        )
    return values


def warn_of_fractions(counts: np.ndarray) -> None:
    """Warn of frequency weights that are not whole, since they are likely to be sampling weights."""
    if len(fractions := counts[abs(counts - counts.round()) > _COUNT_TOLERANCE * counts]):
        warn(
            f"freq_weights holds {fractions[0]:g}, which is no count, and the standard errors take the data "
            f"for {counts.sum():g} observations. Pass survey weights as sample_weights.",
            DataWarning,
        )


def weighted_rows(
    table: Table, usable: np.ndarray, freq_weights: Any, sample_weights: Any
) -> tuple[np.ndarray, Weights]:
    """Return a mask of the `usable` rows whose weights are neither 0 nor missing, and those rows' weights."""
    counts, sampling = (
        np.ones(table.size) if source is None else read_weight(table, source, role)
        for source, role in ((freq_weights, "freq_weights"), (sample_weights, "sample_weights"))
    )
    kept = usable & (counts > 0) & (sampling > 0)
    if not kept.any():
        raise ValueError("No rows are left: there are none, or their weights are all 0 or missing.")
    counts, sampling = counts[kept], sampling[kept]
    warn_of_fractions(counts)
    normalised = None if sample_weights is None else sampling / np.average(sampling, weights=counts)
    return kept, Weights(counts, normalised)


def read_groups(values: Any, name: str) -> np.ndarray:
    """Return a code for each row's cluster, and NaN where its label is missing.

    Labels only say which rows belong together. Unlike levels, they keep their case, and lose only padding.
    """
    codes, labels = decode_labels(values, name)
    if labels.dtype.kind in "if":
        # -99 is suspect, but a positive code such as 99 cannot be told from the number of a cluster.
        suspects = [code for code in missing_codes(labels.astype(float)) if code < -1]
        if suspects:
            warn_of_suspect_values(name, suspects, "give it another number")
    if labels.dtype.kind not in "OUST":
        return codes

    # The labels are text or other objects. Numbers come as objects if any is too long for a float64.
    if rounded := [
        float(x) for x in labels if isinstance(x, float) and EXACT_INTEGER_LIMIT <= abs(x) < np.inf
    ]:
        warn(
            f"{name!r} holds floats such as {rounded[0]!r}, which are too long to keep their last digits, so "
            "some groups may have merged. Read the column as text or as 'Int64'.",
            DataWarning,
        )
    unpadded = [without_padding(str(to_builtin(x))) if isinstance(x, str | bytes) else x for x in labels]
    merged_codes, labels = factorise(
        np.fromiter((None if is_missing_text(x) else x for x in unpadded), object)
    )

    texts = [label for label in labels if isinstance(label, str)]
    last_spelling = {text.casefold(): text for text in texts}
    if variants := [text for text in texts if last_spelling[text.casefold()] != text]:
        warn(
            f"{name!r} has labels that differ only in case, such as {variants[0]!r}, "
            f"{last_spelling[variants[0].casefold()]!r}, and they were kept apart. Give each group one "
            "spelling.",
            DataWarning,
        )
    if last_spelling.get("na") == "NA":
        warn_of_suspect_values(name, ["NA"], "give it another label")
    return look_up(merged_codes, codes)
