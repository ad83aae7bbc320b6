"""Matches the user's frames to a fit: the one that supplies the margins, and the one whose gaps are filled.

For `simulate`, and for `impute` without a reference, those are the same frame. Each column is read as the fit
read it, so that its levels have the same order, and is checked as the fit checked it, since the frame need
not be the one that was fitted.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jax_bvn._data.columns import Column, as_number
from jax_bvn._data.levels import rank_levels
from jax_bvn._data.reading import read_as_levels, read_relative, warn_of_missing_codes
from jax_bvn._data.tables import Table, is_table, warn_of_export_artefacts
from jax_bvn._data.weights import Weights, weighted_rows
from jax_bvn._messages import DataWarning, reprs, warn
from jax_bvn.copula._generation.empirical import FittedCopula, Margin
from jax_bvn.copula._pairwise.missingness import check_missingness
from jax_bvn.copula._reading import Variables, as_table, non_weight_names

# The median of so many normal values has a standard error of 0.18 standard deviations.
_MIN_VALUES_IN_MARGIN = 50


class FrameMargins(NamedTuple):
    """The frame that supplies the margins.

    Attributes
    ----------
    fit
        The fit, without its constant columns.
    margins
        One for each variable of `fit`, in its order.
    constant_names
        By its position in the whole fit, the frame's name for each constant column that it has.
    kept, weights
        A mask of the rows whose weight is above 0, and the weights of those.
    """

    frame: Any
    table: Table
    fit: FittedCopula
    margins: list[Margin]
    constant_names: dict[int, Any]
    weight_names: list[Any]
    kept: np.ndarray
    weights: Weights


class RowsToFill(NamedTuple):
    """The frame to impute.

    Attributes
    ----------
    columns
        By name, in the order of the margins, each variable coded as the column of its margin is.
    constants
        By name, for each constant column with gaps, its name in the source of the margins, and for each row
        the row there that fills it, or -1.
    """

    frame: Any
    table: Table
    columns: dict[Any, Column]
    constants: dict[Any, tuple[Any, np.ndarray]]


def read_margins(
    fit: FittedCopula, frame: Any, freq_weights: Any, sample_weights: Any, role: str = "frame"
) -> FrameMargins:
    """Read the margins of a frame, which errors call by its `role`."""
    table = as_table(frame, None, may_be_transposed=False)
    options = {"freq_weights": freq_weights, "sample_weights": sample_weights}
    sources = tuple(_weight_source(fit, table, option, given) for option, given in options.items())
    data_names = non_weight_names(table, sources)
    names, constant_names = _match_names(fit, frame, table, data_names, role)
    kept, weights = weighted_rows(table, np.ones(table.size, bool), *sources)
    fit = fit.without_constants()
    margins = [
        Margin(name, _read_as_fitted(table, name, levels, kept), kept, weights)
        for name, levels in zip(names, fit.levels, strict=True)
    ]
    columns = [
        replace(margin.column.take(kept), declared=declared)
        for margin, declared in zip(margins, fit.declared, strict=True)
    ]
    warn_of_export_artefacts(columns)
    for column in columns:
        if column.levels is None:  # An ordinal column has only levels that the fit has checked.
            warn_of_missing_codes(column, remedy="calibrate again and ")
    weight_names = [name for name in table.names if name not in data_names]
    return FrameMargins(frame, table, fit, margins, constant_names, weight_names, kept, weights)


def read_rows_to_fill(
    fit: FittedCopula, frame: Any, reference: Any, *weights: Any
) -> tuple[RowsToFill, FrameMargins]:
    """Read the arguments of `impute`, and warn if the margins will bias what it fills in."""
    if reference is None:
        source = read_margins(fit, frame, *weights)
        table, constant_names = source.table, source.constant_names
        columns = {margin.name: margin.column for margin in source.margins}
    else:
        source = read_margins(fit, reference, weights[0], weights[1], "reference")
        table = as_table(frame, None, may_be_transposed=False)
        # If the fit has no names, the reference's stand in, so that the frame may have another order.
        names = tuple(non_weight_names(source.table, tuple(source.weight_names)))
        is_named_alike = is_table(reference) and len(names) == len(fit.corr) and {*names} <= {*table.names}
        if fit.names is None and is_named_alike:
            fit = fit._replace(names=names)
        # The frame needs no weights, but may have the reference's columns of them.
        has_extras = len(table.names) > len(fit.corr)
        data_names = non_weight_names(table, tuple(source.weight_names) if has_extras else ())
        names, constant_names = _match_names(fit, frame, table, data_names, "frame")
        columns = {
            name: _read_new_values(table, name, margin.column, source.kept, declared)
            for name, margin, declared in zip(names, source.margins, source.fit.declared, strict=True)
        }
    constants = {}
    for position, name in constant_names.items():
        if not (present := read_relative(table.raw(name), str(name)).present).all():
            source_name = source.constant_names.get(position)
            if source_name is None or (row := row_of_constant(source, source_name)) is None:
                raise ValueError(
                    f"{name!r} was constant in the fit, but has no single value here to fill its gaps. Drop "
                    "it, or pass the data that were fitted as reference."
                )
            constants[name] = source_name, np.where(present, -1, row)
    if not all(column.present.all() for column in columns.values()):
        _check_margins(source, has_reference=reference is not None)
    return RowsToFill(frame, table, columns, constants), source


def row_of_constant(source: FrameMargins, name: Any) -> int | None:
    """Return a row that holds the one value of a column, or None if it has several or none."""
    column = read_relative(source.table.raw(name), str(name))
    return int(np.argmax(column.present & source.kept)) if column.take(source.kept).is_constant else None


def _match_names(
    fit: FittedCopula, frame: Any, table: Table, data_names: list[Any], role: str
) -> tuple[tuple[Any, ...], dict[int, Any]]:
    """Return a frame's names for the variables of a fit, and for its constants by their position.

    They are matched by name if both have names, and else in order. A constant column may be absent, and one
    that the fit never saw is passed over.
    """
    if fit.names is not None and is_table(frame):
        names = list(fit.names)
        if absent := [name for name in fit.varying(names) if name not in table.names]:
            raise ValueError(
                f"The {role} lacks {reprs(absent)}, which the fit has. Its columns are "
                f"{reprs(table.names, 20)}."
            )
    elif len(names := data_names) != len(fit.corr):
        varying = [name for name in names if not read_relative(table.raw(name), str(name)).is_constant]
        if len(varying) == len(fit.corr) - len(fit.constants):
            return tuple(varying), {}
        raise ValueError(
            f"The {role} has the columns {reprs(names, 20)}, but the fit has the variables "
            f"{reprs(fit.names or range(len(fit.corr)), 20)}. Pass a column for each, in that order."
        )
    constants = {position: names[position] for position in fit.constants if names[position] in table.names}
    return fit.varying(names), constants


def _weight_source(fit: FittedCopula, table: Table, option: str, given: Any) -> Any:
    """Return the weights that were `given`, or else the name of the column that weighted the fit, or None."""
    if given is not None or option not in fit.weights:
        return given
    if (name := fit.weights[option]) is not None and name in table.names:
        return name
    origin = "" if name is None else f", from the column {name!r}"
    warn(
        f"The fit had {option}{origin}, but the margins of this frame were taken without. Pass {option} "
        "here too, as ones if its rows count equally.",
        DataWarning,
    )
    return None


def _read_continuous(table: Table, name: Any) -> Column:
    column = read_relative(table.raw(name), str(name), "continuous")
    return replace(column, values=column.finite_numbers(), declared=False)


def _read_as_fitted(table: Table, name: Any, levels: tuple[Any, ...] | None, kept: np.ndarray) -> Column:
    """Read a column as the fit did, given its entry in `FittedCopula.levels`, to get the same order."""
    if levels is None:
        return _read_continuous(table, name)
    if not levels:
        column = read_relative(table.raw(name), str(name))
        return column if column.is_numeric else rank_levels(column)
    column, unknown = read_as_levels(table.raw(name), str(name), levels)
    if unknown:
        # The fit never saw the rows of weight 0, so they may hold any level. Such levels are coded last.
        column, _ = read_as_levels(table.raw(name), str(name), (*levels, *unknown))
        if (column.values[kept] >= len(levels)).any():
            raise _unknown_levels(name, unknown, levels)
    return column


def _read_new_values(table: Table, name: Any, reference: Column, kept: np.ndarray, declared: bool) -> Column:
    """Read a column to fill, coded as the `reference` is. Its rows `kept` tell codes from real values."""
    if reference.levels is None:
        column = _read_continuous(table, name)
        if column.holds != reference.holds and column.present.any():
            raise TypeError(
                f"{name!r} holds {column.holds} in the frame, but {reference.holds} in the reference. "
                "Convert one to the other."
            )
        values = column.values + float(column.origin - reference.origin)
        new_numbers, known = values, reference.take(kept)
    else:
        column, unknown = read_as_levels(table.raw(name), str(name), reference.levels)
        if not unknown:
            return column
        # On a scale of rising numbers, a new number has a place: its code lies between those of two levels.
        scale = np.array([as_number(level) for level in reference.levels], float)
        if declared or not (np.diff(scale) > 0).all() or None in map(as_number, unknown):
            raise _unknown_levels(name, unknown, reference.levels)
        new_numbers = _read_continuous(table, name).values
        values = np.interp(new_numbers, scale, np.arange(len(scale)), left=-0.5, right=len(scale) - 0.5)
        known = Column(str(name), reference.take(kept).numbers())
    # Only a value beyond the reference's range can be a code that the reference has not been checked for.
    is_outside = (new_numbers < np.nanmin(known.values)) | (new_numbers > np.nanmax(known.values))
    if is_outside.any() and not declared:
        # New rows often repeat a value by design, so a repeat is no sign of a code here.
        together = replace(known, name=str(name), values=np.append(known.values, np.unique(new_numbers)))
        warn_of_missing_codes(together, remedy="calibrate again and ")
    return Column(str(name), values)


def _unknown_levels(name: Any, unknown: list[Any], levels: tuple[Any, ...]) -> ValueError:
    return ValueError(
        f"{name!r} has the value(s) {reprs(unknown)}, but the fit knows only the levels {reprs(levels)}. "
        "Replace them with NaN, or calibrate on rows that have them."
    )


def _check_margins(source: FrameMargins, has_reference: bool) -> None:
    """Warn if the margins rest on too few values, or else if their missing values bias them."""
    columns = [margin.column.take(source.kept) for margin in source.margins]
    counts = np.array([source.weights.counts[column.present].sum() for column in columns])
    # A small frame that was itself fitted is the best source of margins that there is.
    is_short = counts < np.minimum(np.divide(source.fit.counts, 2), _MIN_VALUES_IN_MARGIN)
    # An older result does not know its counts. Then a reference is trusted to be the data that were fitted.
    is_short &= np.isfinite(source.fit.counts) | (not has_reference)
    if is_short.any():
        shortest = np.where(is_short, counts, np.inf).argmin()
        warn(
            f"The data are too small to supply the margins: {source.margins[shortest].name!r} has only "
            f"{counts[shortest]:g} value(s), so the filled values may be far off. Pass the data that were "
            "fitted as reference.",
            DataWarning,
        )
    else:
        names = tuple(margin.name for margin in source.margins)
        check_missingness(Variables(names, columns, source.weights), for_margins=True)
