"""The sizes and the families that a calibration takes."""

from typing import Any

from jax_bvn._messages import check_count

# Every step goes over all the cells of all the tables, so they must fit in memory together.
_MOST_LEVELS_IN_ALL = 10_000


def check_family(df: Any, targets: Any) -> None:
    if df is not None and targets is None:
        raise ValueError(
            "df goes only with targets: data are calibrated to the Gaussian copula. To fit a t copula to two "
            "columns, use copula.fit(u, v, family='t')."
        )


def check_size(variables: int, levels: int, factors: int | None) -> None:
    if factors is not None:
        check_count("factors", factors)
        if factors >= variables:
            raise ValueError(f"factors must be under {variables}, the number of variables, or None for all.")
    if levels > _MOST_LEVELS_IN_ALL:
        raise ValueError(
            f"The ordinal columns have {levels:,} levels in all, and calibrate takes "
            f"{_MOST_LEVELS_IN_ALL:,}. Use correlation_matrix and then nearest_correlation."
        )
