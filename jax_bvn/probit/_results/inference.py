"""Large-sample inference: z tests, confidence limits, and Wald tests of restrictions given as text.

For restrictions with residuals r and Jacobian R, and estimates with covariance V, the Wald statistic is
rᵀ (R V Rᵀ)⁻¹ r. It is chi-squared, with one degree of freedom for each independent restriction.
`read_restrictions` gets r and R from text such as "a:x = b:x".
"""

import ast
import re
from collections.abc import Sequence
from itertools import pairwise, permutations
from typing import Any

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri

from jax_bvn._messages import check_alpha, pandas, reprs

# A correlation matrix of estimates with an eigenvalue below this is singular up to rounding.
_SINGULAR = 1e-13


def normal_table(estimates: np.ndarray, variances: np.ndarray, alpha: float) -> Any:
    """Tabulate estimates with errors, z, p-values and limits. An estimate of 0 with no error has z = 0."""
    check_alpha(alpha)
    errors = np.sqrt(variances)
    z = np.where((estimates == 0) & (errors == 0), 0, estimates / np.where(errors > 0, errors, np.nan))
    margin = -ndtri(alpha / 2) * errors
    columns = {"estimate": estimates, "se": errors, "z": z, "pvalue": 2 * ndtr(-abs(z))}
    return pandas.DataFrame(columns | {"lower": estimates - margin, "upper": estimates + margin})


def chi_square_test(statistic: float, df: int) -> Any:
    return pandas.Series({"statistic": statistic, "df": df, "pvalue": chdtrc(df, statistic)})


def wald_test(jacobian: np.ndarray, residuals: np.ndarray, covariance: np.ndarray) -> Any:
    """Return the Wald test of restrictions with a `jacobian` R of full row rank, and `residuals` r.

    The statistic is NaN if R V Rᵀ is singular.
    """
    variances = jacobian @ covariance @ jacobian.T
    if not (np.diagonal(variances) > 0).all():
        return chi_square_test(np.nan, len(residuals))
    errors = np.sqrt(np.diagonal(variances))
    # On the scale of correlations, the test for singularity does not depend on units.
    eigenvalues, eigenvectors = np.linalg.eigh(variances / np.outer(errors, errors))
    statistic = (
        ((residuals / errors) @ eigenvectors) ** 2 @ (1 / eigenvalues)
        if eigenvalues[0] > _SINGULAR
        else np.nan
    )
    return chi_square_test(statistic, len(residuals))


_EXAMPLE = "such as 'a:x = b:x' or 'a:x + 2 * a:z = 1, b:x = 0'"


def read_restrictions(
    restrictions: Any, names: Sequence[str], correlations: Sequence[str], estimates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Parse linear restrictions, and return the Jacobian and the residuals of the independent ones.

    `names` are those of the coefficients. The entries of `estimates` after them, and those columns of the
    Jacobian, are for atanh of the `correlations`.
    """
    texts = (
        list(restrictions)
        if np.iterable(restrictions) and not isinstance(restrictions, str)
        else [restrictions]
    )
    if not texts or not all(isinstance(text, str) for text in texts):
        raise TypeError(f"restrictions must be a string or a list of strings, {_EXAMPLE}.")
    # A row (a, c) stands for the restriction a·θ + c = 0, where θ ends in the correlations themselves.
    rows = _independent_rows(
        np.array([row for text in texts for row in _parse_restrictions(text, [*names, *correlations])]), texts
    )
    jacobian, constants = rows[:, :-1].copy(), rows[:, -1]
    count = len(names)
    rho = np.tanh(estimates[count:])
    residuals = jacobian @ np.append(estimates[:count], rho) + constants
    # A restriction on one correlation alone is restated on atanh(rho). The others get the chain rule's
    # factor 1 - rho².
    is_alone = (np.count_nonzero(jacobian, axis=1) == 1) & jacobian[:, count:].any(axis=1)
    positions = np.nonzero(jacobian[is_alone])[1]
    targets = -constants[is_alone] / jacobian[is_alone, positions]
    if (outside := targets[abs(targets) >= 1]).size:
        raise ValueError(f"rho can be tested only against a value inside (-1, 1), not {outside[0]:g}.")
    residuals[is_alone] = estimates[positions] - np.arctanh(targets)
    jacobian[:, count:] *= 1 - rho**2
    jacobian[is_alone, positions] = 1
    return jacobian, residuals


def _spellings(name: str) -> list[str]:
    """Return a name, and for "rho(a, b)" also its forms without the space and in the other order."""
    if not (pair := re.fullmatch(r"rho\((.+), (.+)\)", name)):
        return [name]
    return [name, *(f"rho({a},{space}{b})" for a, b in permutations(pair.groups()) for space in ("", " "))]


def _parse_restrictions(text: str, names: list[str]) -> list[np.ndarray]:
    """Return a row of coefficients, and then a constant, for each equation in `text`."""
    # Names may hold any character, so each is replaced by _[position] before parsing, the longest first.
    positions = {spelling: position for position, name in enumerate(names) for spelling in _spellings(name)}
    pattern = "|".join(map(re.escape, sorted(positions, key=len, reverse=True)))
    source = re.sub(rf"(?<![\w.:])`?({pattern})`?(?![\w.:\[(])", lambda m: f" _[{positions[m[1]]}] ", text)
    unit = np.eye(len(names) + 1)

    def linear(node: ast.expr) -> np.ndarray:
        """Return the row of a linear expression. Anything else is a `SyntaxError`."""
        match node:
            case ast.Subscript(value=ast.Name(id="_"), slice=ast.Constant(value=int(position))):
                return unit[position]
            case ast.Constant(value=int(number) | float(number)):
                return number * unit[-1]
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return linear(operand) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as sign, right=right):
                return linear(left) + linear(right) * (-1 if isinstance(sign, ast.Sub) else 1)
            case ast.BinOp(left=left, op=ast.Mult() | ast.Div() as operator, right=right):
                a, b = linear(left), linear(right)
                if isinstance(operator, ast.Mult) and not (a[:-1].any() and b[:-1].any()):
                    return a * b[-1] if a[:-1].any() else b * a[-1]
                if isinstance(operator, ast.Div) and b[-1] and not b[:-1].any():
                    return a / b[-1]
        raise SyntaxError

    def equated(node: ast.expr) -> list[np.ndarray]:
        """Return the rows of a list of equations, a chain a = b = c, or an expression that equals 0."""
        if isinstance(node, ast.Tuple) and node.elts:
            return [row for part in node.elts for row in equated(part)]
        if isinstance(node, ast.Compare) and all(isinstance(op, ast.Eq) for op in node.ops):
            return [linear(a) - linear(b) for a, b in pairwise([node.left, *node.comparators])]
        return [linear(node)]

    try:
        return equated(ast.parse(re.sub("=+", "==", source).strip(), mode="eval").body)
    except SyntaxError:
        raise ValueError(
            f"Cannot read {text!r} as linear restrictions, {_EXAMPLE}. The names are {reprs(names, 30)}."
        ) from None


def _independent_rows(rows: np.ndarray, texts: list[str]) -> np.ndarray:
    """Drop the restrictions that follow from earlier ones, and refuse those that contradict them."""
    sizes = abs(rows).max(axis=0)
    scaled = rows / np.where(sizes > 0, sizes, 1)
    kept: list[int] = []
    for number in range(len(rows)):
        trial = scaled[[*kept, number]]
        if np.linalg.matrix_rank(trial[:, :-1]) > len(kept):
            kept.append(number)
        elif np.linalg.matrix_rank(trial) > len(kept):
            raise ValueError(f"The restrictions {reprs(texts)} cannot all hold. Remove the contradiction.")
    if not kept:
        raise ValueError(f"{reprs(texts)} restricts nothing. Write an equation {_EXAMPLE}.")
    return rows[kept]
