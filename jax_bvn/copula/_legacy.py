"""How the copula's results are read from earlier stored formats.

Each function takes the stored fields of a result, and returns them as the present format holds them. A field
that was added later, and whose default is right for every older result, needs nothing here:

- Format 1 had no `levels`, `names`, `_method` or `_sampled` in a `PairResult`.
- Formats 1 and 2 knew only the Gaussian copula, so they had no `df`, `df_se` or `_gaussian_llf`.
- Formats 1 to 3 calibrated a t copula only to targets, so a `CalibrationResult` had no `df_se`, `llf` or
  `_gaussian_llf`. Nor had it `_constants`, `_declared` or `_counts`, since constant columns were refused and
  `impute` checked no margins.
"""

from typing import Any

# What format 1 did not store of a matrix.
_ADDED_IN_FORMAT_2 = {"_levels": None, "_sampled": False}


def upgrade_matrix_result(state: dict[str, Any], version: int) -> dict[str, Any]:
    """Upgrade a `MatrixResult`, whose format 1 had a dict of thresholds by name, and no levels."""
    if version > 1:
        return state
    thresholds, labels = state["_thresholds"], state["_names"] or range(len(state["_corr"]))
    # An empty tuple marks an ordinal variable whose levels are not known.
    levels = tuple(() if label in thresholds else None for label in labels)
    return _ADDED_IN_FORMAT_2 | state | {"_levels": levels, "_thresholds": tuple(thresholds.values())}


def upgrade_calibration_result(state: dict[str, Any], version: int) -> dict[str, Any]:
    """Upgrade a `CalibrationResult`, which had no thresholds before format 3."""
    if version >= 3:
        return state
    return _ADDED_IN_FORMAT_2 | state | {"_thresholds": None}
