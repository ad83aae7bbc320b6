"""Fit the polynomials of `jax_bvn/_coefficients.py`: python -m tests.coefficients.generate

Each function is interpolated at Chebyshev nodes in 40-digit arithmetic. The terms too small for the dtype
are dropped and the rest rewritten in powers, which is well conditioned because every variable is centred.
"""

import textwrap
from functools import cache
from pathlib import Path

import mpmath as mp
import numpy as np

TARGET = Path(__file__).parents[2] / "jax_bvn" / "_coefficients.py"
NODES = 36
CENTRE_SQUARE = 2
NORMAL_SHIFT = 4
WEDGE_SHIFT = 8


def scaled_tail(z):
    return mp.ncdf(-z) * mp.exp(z * z / 2)


def unbounded(t):
    """Invert t = (z - c)/(z + c)."""
    return NORMAL_SHIFT * (1 + t) / (1 - t)


def tail_slope(t):
    z = unbounded(t)
    return (1 / scaled_tail(z) - 2) / z


def loss(t):
    z = unbounded(t)
    return (1 - z * mp.sqrt(2 * mp.pi) * scaled_tail(z)) * (z + NORMAL_SHIFT) ** 2


def central(t):
    z = mp.sqrt((1 + t) * CENTRE_SQUARE / 2)
    return mp.erf(z / mp.sqrt(2)) / (2 * z) - mp.mpf(1) / 4


def arccos(t):
    r = (1 + t) / 2
    return mp.acos(r) / (2 * mp.pi * mp.sqrt(1 - r))


@cache
def half_line_rule():
    """A double-exponential rule for ∫₀^∞ e^(-t) f(t) dt, good to 25 digits here."""
    step = mp.mpf(1) / 12
    grid = [step * i for i in range(-52, 53)]
    nodes = [mp.exp(u - mp.exp(-u)) for u in grid]
    return [(t, step * t * (1 + mp.exp(-u)) * mp.exp(-t)) for u, t in zip(grid, nodes, strict=True)]


def wedge(u, t):
    """W(h, k)·e^q·(k/h)·(h² + k² + c), where u is centred (h/k)² and t is centred 1/(h² + k² + c)."""
    shifted = 2 * (CENTRE_SQUARE + WEDGE_SHIFT) / (1 + t)
    square = shifted - WEDGE_SHIFT
    k2 = square / (1 + (1 + u) / 2)
    integral = mp.fsum(w / ((square + 2 * s) * mp.sqrt(1 + 2 * s / k2)) for s, w in half_line_rule())
    return integral * shifted / (2 * mp.pi)


@cache
def chebyshev_basis():
    """Return the nodes, and the matrices from values to Chebyshev terms and from those to powers."""
    angles = [mp.pi * (2 * i + 1) / (2 * NODES) for i in range(NODES)]
    analysis = np.array([[mp.cos(n * a) * (2 if n else 1) / NODES for a in angles] for n in range(NODES)])
    powers = np.eye(NODES, dtype=int).astype(object)
    for n in range(2, NODES):
        powers[:, n] = 2 * np.roll(powers[:, n - 1], 1) - powers[:, n - 2]
    return [mp.cos(a) for a in angles], analysis, powers


def count_needed(terms, tolerance):
    return max((n + 1 for n, term in enumerate(terms) if abs(term) > tolerance), default=0)


def fit_curve(function, tolerances):
    nodes, analysis, powers = chebyshev_basis()
    values = np.array([function(t) for t in nodes])
    terms = analysis @ values
    counts = [count_needed(terms, tolerance * min(values)) for tolerance in tolerances]
    return [tuple(map(float, powers[:n, :n] @ terms[:n])) for n in counts]


def fit_surface(function, tolerances):
    nodes, analysis, powers = chebyshev_basis()
    values = np.array([[function(u, t) for t in nodes] for u in nodes])
    terms = analysis @ values @ analysis.T
    tables = []
    for tolerance in tolerances:
        counts = [count_needed(row, tolerance * values.min()) for row in terms]
        # No row may be longer than the one before it, or rewriting in powers would add terms.
        counts = np.maximum.accumulate(counts[::-1])[::-1]
        kept = np.where(np.arange(NODES) < counts[:, None], terms, 0)
        rows = powers @ kept @ powers.T
        tables.append(tuple(tuple(map(float, row[:n])) for row, n in zip(rows, counts, strict=True) if n))
    return tables


def format_tuple(values, digits, indent):
    if isinstance(values[0], tuple):
        body = "\n".join(f"{indent}    {format_tuple(row, digits, indent + '    ')}," for row in values)
    else:
        numbers = " ".join(f"{value:.{digits}e}," for value in values)
        body = textwrap.fill(numbers, 110, initial_indent=indent + "    ", subsequent_indent=indent + "    ")
    return f"(\n{body}\n{indent})"


def format_table(name, meaning, tables):
    single, double = (format_tuple(table, n, "    ") for table, n in zip(tables, (8, 16), strict=True))
    return f'# {meaning}\n{name} = {{\n    "float32": {single},\n    "float64": {double},\n}}\n'


@mp.workdps(40)
def source():
    header = (
        '"""Fitted polynomials, lowest power first. Made by `python -m tests.coefficients.generate`."""\n\n'
        f"CENTRE_SQUARE = {CENTRE_SQUARE}\nNORMAL_SHIFT = {NORMAL_SHIFT}\nWEDGE_SHIFT = {WEDGE_SHIFT}\n\n"
        "# fmt: off"
    )
    tables = [
        ("TAIL_SLOPE", "(e^(-z²/2)/Q(z) - 2)/z in t = (z - c)/(z + c), c = NORMAL_SHIFT",
         fit_curve(tail_slope, (5e-8, 1e-16))),
        ("LOSS", "(1 - z·Q(z)/φ(z))·(z + c)² in the same t", fit_curve(loss, (5e-8, 1e-16))),
        ("CENTRAL", "(Φ(z) - ½)/z - ¼ in t = 2z²/CENTRE_SQUARE - 1", fit_curve(central, (1e-7, 1e-16))),
        ("ARCCOS", "arccos(r)/(2π·√(1 - r)) in t = 2r - 1", fit_curve(arccos, (1e-8, 1.5e-17))),
        ("WEDGE", "W(h, k)·e^q/(a·v), a = h/k ≤ 1, v = 1/(2q + WEDGE_SHIFT). Rows are powers of 2a² - 1,\n"
         "# columns of 2v·(CENTRE_SQUARE + WEDGE_SHIFT) - 1", fit_surface(wedge, (1e-7, 1e-15))),
    ]  # fmt: skip
    return "\n".join([header, *(format_table(*table) for table in tables)]) + "# fmt: on\n"


if __name__ == "__main__":
    TARGET.write_text(source())
