"""Numbers that surveys use for a missing answer, such as -99, where they stand apart from the real values."""

from typing import Any

import numpy as np

from jax_bvn._data.columns import Column, plain
from jax_bvn._messages.alerts import DataWarning, listing, warn

_LONG = [
    code
    for nines in (10**digits - 1 for digits in range(2, 10))
    for code in (nines, nines - 1, nines - 2, nines // 9 * 8, nines // 9 * 7)
]
_CODES = np.array([*_LONG, *(-code for code in _LONG), 99.9, 99.99, 999.9, -99.9, -99.99, -999.9, 7, 8, 9])
_CODES = np.append(_CODES, -np.arange(1, 10))
# A count whose last level is this well filled does not go on after a gap.
_WELL_FILLED = 10


def warn_of_missing(name: str, values: list, remedy: str) -> None:
    warn(
        f"{name!r} holds {listing(values)}, which may stand for a missing answer but was used as a real "
        f"value. If it is missing, replace it with NaN. If it is real, {remedy}.",
        DataWarning,
    )


def warn_of_codes(column: Column, mentioned: Any = (), remedy: str = "") -> None:
    """Warn of codes among a column's numbers, unless they are `mentioned` or it was declared continuous."""
    if not column.declared and (
        codes := [x for x in missing_codes(column.values) if abs(x) not in mentioned]
    ):
        warn_of_missing(column.name, codes, f"{remedy}pass levels={{{column.name!r}: 'continuous'}}")


def missing_codes(values: np.ndarray) -> list:
    """Return the customary codes at either end of `values` that lie well outside all the rest.

    Most clean columns are cleared in two passes.
    """
    ends = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    if not any((end == _CODES).any() for end in ends):
        return []
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    below, above = (_codes_on_top(distinct[::step], counts[::step]) for step in (-1, 1))
    return [plain(code) for code in sorted({*below, *above})]


def _codes_on_top(distinct: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the longest run of codes that ends `distinct` and is cut off from the values before it."""
    is_code = np.isin(distinct, _CODES)
    for start in range(max(len(distinct) - 5, 2), len(distinct)):
        if not is_code[start:].all():
            continue
        # Long codes at the other end are no part of the real values' range.
        real = distinct[:start][~is_code[:start] | (abs(distinct[:start]) < 10)]
        real = real if len(real) > 1 else distinct[:start]
        code, gap = distinct[start], abs(distinct[start] - distinct[start - 1])
        whole = (real % 1 == 0).all()
        if code < 0 and real.min() >= 0:
            is_bipolar = set(-distinct[start:]) == set(real)
            is_gap = gap >= 2 and gap > np.median(abs(np.diff(real))) if whole else len(real) > _WELL_FILLED
            apart = code < -10 or (is_gap and not is_bipolar)
        elif abs(code) < 10:
            is_scale = whole and real.min() in (0, 1) and np.ptp(real) == len(real) - 1
            apart = is_scale and gap >= 3 and counts[start - 1] >= _WELL_FILLED
        else:
            apart = gap > (1 if counts[start:].sum() > 2 else 3) * np.ptp(real)
        if apart:
            return distinct[start:]
    return distinct[:0]
