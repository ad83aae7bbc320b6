"""Fit the polynomials of `jax_bvn/_numerics/coefficients.py`: python -m tests.coefficients.generate

Most functions are interpolated at Chebyshev nodes in 40-digit arithmetic. The terms too small for the dtype
are dropped and the rest rewritten in powers, which is well conditioned because every variable is centred.
"""

import textwrap
from functools import cache
from pathlib import Path

import mpmath as mp
import numpy as np

TARGET = Path(__file__).parents[2] / "jax_bvn" / "_numerics" / "coefficients.py"
NODES = 36
CENTRE_SQUARE = 2
WEDGE_SHIFT = 4


def scaled_tail(z):
    return mp.ncdf(-z) * mp.exp(z * z / 2)


def scaled_loss(z):
    return 1 - z * mp.sqrt(2 * mp.pi) * scaled_tail(z)


def quantile_gap(t):
    r = t + mp.sqrt(2 * mp.log(2))
    return r - mp.findroot(lambda z: mp.log(mp.ncdf(-z)) + r * r / 2, (t, r))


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
    """W(h, k)·e^q/(τ·v²), where u is τ² = (h/(R + k))² and t is v = 1/(R + c), both mapped to [-1, 1]."""
    v = (1 + t) / (2 * (mp.sqrt(CENTRE_SQUARE) + WEDGE_SHIFT))
    radius, tau = 1 / v - WEDGE_SHIFT, mp.sqrt((1 + u) / 2) * mp.tan(mp.pi / 8)
    h, k = radius * mp.sin(2 * mp.atan(tau)), radius * mp.cos(2 * mp.atan(tau))
    integral = mp.fsum(w / ((radius**2 + 2 * s) * mp.sqrt(k * k + 2 * s)) for s, w in half_line_rule())
    return h * integral / (2 * mp.pi * tau * v * v)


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


def fit_powers(function, low, high, count):
    """Interpolate on [low, high], and return plain powers of the variable itself."""
    nodes = [
        (low + high + (high - low) * mp.cospi(mp.mpf(2 * i + 1) / (2 * count))) / 2 for i in range(count)
    ]
    powers = mp.matrix([[z**n for n in range(count)] for z in nodes])
    return tuple(map(float, mp.lu_solve(powers, [function(z) for z in nodes])))


@mp.workdps(80)
def fit_ratio(function, top, bottom):
    """Fit a ratio of polynomials of these degrees on [0, ∞), by iterated linear least squares."""
    nodes = [4 * mp.tan(mp.pi * (2 * i + 1) / 240) ** 2 for i in range(60)]
    at_zero, values = function(mp.mpf(0)), [function(z) for z in nodes]
    scales = [(z + 3) ** bottom * value for z, value in zip(nodes, values, strict=True)]
    for _ in range(4):
        rows = [
            [z**n / scale for n in range(1, top + 1)] + [-value * z**n / scale for n in range(1, bottom + 1)]
            for z, value, scale in zip(nodes, values, scales, strict=True)
        ]
        targets = [(value - at_zero) / scale for value, scale in zip(values, scales, strict=True)]
        solution = list(mp.lu_solve(mp.matrix(rows), targets))
        numerator, denominator = [at_zero, *solution[:top]], [1, *solution[top:]]
        scales = [mp.fsum(c * z**n for n, c in enumerate(numerator)) for z in nodes]
    return tuple(map(float, numerator)), tuple(map(float, denominator))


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
    dtypes = [("float32", 8), ("float64", 16)][-len(tables) :]
    entries = (
        f'    "{dtype}": {format_tuple(table, digits, "    ")},\n'
        for table, (dtype, digits) in zip(tables, dtypes, strict=True)
    )
    return f"# {meaning}\n{name} = {{\n{''.join(entries)}}}\n"


@mp.workdps(40)
def source():
    header = (
        '"""Fitted polynomials, lowest power first. Made by `python -m tests.coefficients.generate`."""\n\n'
        "# The centre is 2q ≤ CENTRE_SQUARE for the series, and z² ≤ CENTRE_SQUARE for the normal CDF.\n"
        f"CENTRE_SQUARE = {CENTRE_SQUARE}\nWEDGE_SHIFT = {WEDGE_SHIFT}\n\n# fmt: off"
    )
    half_ln2, largest_u = mp.log(2) / 2, 2 * mp.tan(mp.pi / 8) ** 2
    tables = [
        ("EXP", "(e^r - 1 - r)/r² in r, for |r| ≤ ln(2)/2",
         [fit_powers(lambda r: (mp.expm1(r) - r) / r**2, -half_ln2, half_ln2, 10)]),
        ("ATANH", "(2·atanh(u/2) - u)/u³ in u², for |u| ≤ 2(√2 - 1)/(√2 + 1)",
         [fit_powers(lambda w: (2 * mp.atanh(mp.sqrt(w) / 2) / mp.sqrt(w) - 1) / w, 0, largest_u**2, 7)]),
        ("TAIL", "Q(z)·e^(z²/2) for z ≥ 0: numerator and denominator in z",
         [fit_ratio(scaled_tail, n, n + 1) for n in (4, 10)]),
        ("LOSS", "1 - z·Q(z)/φ(z) for z ≥ 0: numerator and denominator in z",
         [fit_ratio(scaled_loss, n, n + 2) for n in (4, 9)]),
        ("GAP", "r - z to 4e-8, where Q(z) = e^(-r²/2): numerator and denominator in r - √(2·log 2)",
         [fit_ratio(quantile_gap, 8, 9)]),
        ("CENTRAL", "(Φ(z) - ½)/z - ¼ in 2z²/CENTRE_SQUARE - 1", fit_curve(central, (1e-7, 1e-16))),
        ("ARCCOS", "arccos(r)/(2π·√(1 - r)) in 2r - 1", fit_curve(arccos, (1e-8, 1.5e-17))),
        ("WEDGE", "W(h, k)·e^q/(τ·v²) for h ≤ k, with R² = 2q, τ = h/(R + k) and v = 1/(R + WEDGE_SHIFT).\n"
         "# Rows are powers of 2(τ/tan(π/8))² - 1, and columns of 2v·(√CENTRE_SQUARE + WEDGE_SHIFT) - 1",
         fit_surface(wedge, (1e-7, 1e-15))),
    ]  # fmt: skip
    return "\n".join([header, *(format_table(*table) for table in tables)]) + "# fmt: on\n"


if __name__ == "__main__":
    TARGET.write_text(source())
