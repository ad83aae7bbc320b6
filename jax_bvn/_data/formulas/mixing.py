"""The steps in which a row depends on other rows. They cannot be run on new data, so they become columns."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jax_bvn._data.columns import Column, Columns, take_all
from jax_bvn._data.formulas.evaluation import Evaluator
from jax_bvn._data.formulas.expressions import Expression
from jax_bvn._data.formulas.gaps import has_code
from jax_bvn._data.formulas.internals import has_coding
from jax_bvn._data.formulas.syntax import CHOICES, is_arithmetic, spans_rows, words
from jax_bvn._data.reading import read_column
from jax_bvn._data.tables import aligned
from jax_bvn._messages.extras import pandas

_BATCHES, _LONE_ROWS = 31, 8


def mixing_steps(expressions: Iterable[Expression], columns: Columns, index: Any) -> dict[str, Column]:
    """Return the values of those steps by their text. `index` is pandas' for the rows."""
    found: dict[str, Column] = {}
    for expression in (e for e in expressions if not is_arithmetic(e.tree, CHOICES)):
        try:
            evaluator = Evaluator(expression, columns, index)
        except ValueError:  # It may work in the rows that are used. If not, it is reported there.
            continue
        for text, step in evaluator.steps.items():
            known = {name: columns[name] for name in expression.variables} | found
            if text in found or (is_arithmetic(step, CHOICES) and words(step).isdisjoint(evaluator.learnt)):
                continue
            value = evaluator.compute(text, dict(known), index)
            if has_coding(value) or np.shape(value)[:1] != index.shape:
                continue
            if spans_rows(step) or _changes_with_batch(evaluator, text, known, value):
                if not has_code(step):  # As in np.roll, the gaps keep their places among the other rows.
                    value = evaluator.run(step, evaluator.operands(step, known, index))
                found[text] = read_column(aligned(value, index, text), text)
    return found


def _changes_with_batch(evaluator: Evaluator, text: str, columns: Columns, values: Any) -> bool:
    """Compute a few rows alone, and every row again in a block and in a reversed stride."""
    whole = pandas.DataFrame(values).reset_index(drop=True)
    size, width = len(whole), -(-len(whole) // _BATCHES)
    batches = [slice(row, row + 1) for row in whole[: 2**16].drop_duplicates().index[:_LONE_ROWS]]
    batches += [slice(start, start + width) for start in range(0, size, width)]
    batches += [slice(-1 - start, None, -_BATCHES) for start in range(min(size, _BATCHES))]
    try:
        for rows in batches:
            expected = whole[rows].reset_index(drop=True)
            found = pandas.DataFrame(evaluator.compute(text, take_all(columns, rows), expected.index))
            if not found.equals(expected):  # They may differ only in dtype, or by rounding.
                first, second = (frame.to_numpy(object, na_value=None) for frame in (found, expected))
                differ = first != second.reshape(first.shape)
                if not np.allclose(first[differ].astype(float), second[differ].astype(float), 1e-10, 0):
                    return True
    except ValueError:
        return True
    return False
