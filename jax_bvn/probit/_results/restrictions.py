"""Linear restrictions on the parameters, from text such as "a:x = b:x"."""

import ast
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from jax_bvn._messages import listing

_EXAMPLE = "such as 'a:x = b:x' or 'a:x + 2 * a:z = 1, b:x = 0'"


def read_restrictions(
    restrictions: Any, names: Sequence[str], estimates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradients of the independent restrictions, and by how much `estimates` miss each.

    Both the estimates and the gradients end in atanh(rho).
    """
    texts = (
        list(restrictions)
        if np.iterable(restrictions) and not isinstance(restrictions, str)
        else [restrictions]
    )
    if not texts or not all(isinstance(text, str) for text in texts):
        raise TypeError(f"restrictions must be a string or a list of strings, {_EXAMPLE}.")
    # A row holds the factor of each parameter, and then a constant, that sum to 0.
    rows = _independent(np.array([row for text in texts for row in _rows(text, [*names, "rho"])]), texts)
    slopes, constants = rows[:, :-1].copy(), rows[:, -1]
    rho = np.tanh(estimates[-1])
    misses = slopes @ np.append(estimates[:-1], rho) + constants
    only_rho = ~slopes[:, :-1].any(axis=1)
    targets = -constants[only_rho] / slopes[only_rho, -1]
    if (abs(targets) >= 1).any():
        raise ValueError(f"rho can be tested only against a value inside (-1, 1), not {targets[0]:g}.")
    misses[only_rho] = estimates[-1] - np.arctanh(targets)
    slopes[:, -1] = np.where(only_rho, 1, slopes[:, -1] * (1 - rho**2))
    return slopes, misses


def _rows(text: str, names: list[str]) -> list[np.ndarray]:
    # Names may hold any character, so they are replaced before anything is parsed, the longest first.
    pattern = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    source = re.sub(rf"(?<![\w.:])`?({pattern})`?(?![\w.:\[(])", lambda m: f" _[{names.index(m[1])}] ", text)
    unit = np.eye(len(names) + 1)

    def linear(node: ast.expr) -> np.ndarray:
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
        if isinstance(node, ast.Tuple) and node.elts:
            return [row for part in node.elts for row in equated(part)]
        if isinstance(node, ast.Compare) and all(isinstance(op, ast.Eq) for op in node.ops):
            return [linear(a) - linear(b) for a, b in pairwise([node.left, *node.comparators])]
        return [linear(node)]

    try:
        return equated(ast.parse(re.sub("=+", "==", source).strip(), mode="eval").body)
    except SyntaxError:
        raise ValueError(
            f"Cannot read {text!r} as linear restrictions, {_EXAMPLE}. The names are {listing(names, 30)}."
        ) from None


def _independent(rows: np.ndarray, texts: list[str]) -> np.ndarray:
    """Leave out the restrictions that follow from earlier ones."""
    sizes = abs(rows).max(axis=0)
    scaled = rows / np.where(sizes > 0, sizes, 1)
    kept: list[int] = []
    for number in range(len(rows)):
        trial = scaled[[*kept, number]]
        if np.linalg.matrix_rank(trial[:, :-1]) > len(kept):
            kept.append(number)
        elif np.linalg.matrix_rank(trial) > len(kept):
            raise ValueError(f"The restrictions {listing(texts)} cannot all hold. Remove the contradiction.")
    if not kept:
        raise ValueError(f"{listing(texts)} restricts nothing. Write an equation {_EXAMPLE}.")
    return rows[kept]
