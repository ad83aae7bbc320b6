"""Square matrices over variables, in and out with their labels."""

from typing import Any

import numpy as np

from jax_bvn._messages.extras import require


def read_symmetric(values: Any, role: str) -> tuple[np.ndarray, tuple[Any, ...] | None]:
    """Return a copy of a symmetric matrix, and its column names if it has any."""
    matrix = np.array(values, float)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or len(matrix) < 2:
        raise ValueError(
            f"{role} must be a square matrix of two or more variables, not of shape {matrix.shape}."
        )
    if not np.allclose(matrix, matrix.T, rtol=1e-5, atol=0, equal_nan=True):
        raise ValueError(f"{role} must be symmetric. Fill in both triangles with the same values.")
    return (matrix + matrix.T) / 2, tuple(values.columns) if hasattr(values, "columns") else None


def labelled(matrix: np.ndarray, rows: Any, columns: Any) -> Any:
    """Return a copy of a matrix, as a DataFrame if its rows have names."""
    if rows is None:
        return matrix.copy()
    return require("pandas").DataFrame(
        matrix, list(rows), None if columns is None else list(columns), copy=True
    )
