"""The sizes that a calibration takes."""

from jax_bvn._messages.options import check_count

# Every step goes over all the cells of all the tables, so they must fit in memory together.
_MOST_LEVELS_IN_ALL = 10_000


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
