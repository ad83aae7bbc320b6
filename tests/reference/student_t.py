"""Student's t in mpmath, with two derivatives in ν. Rebuild the tables: python -m tests.reference.student_t

One dimension comes from the incomplete beta integral, and two from polar coordinates.
"""

from functools import cache
from itertools import pairwise, product

import mpmath as mp
import numpy as np

from tests.reference.tables import FOLDER

LINE, PLANE = FOLDER / "student_t.csv", FOLDER / "bivariate_t.csv"


def log_tail(x, df):
    """Return log P(X > |x|)."""
    x, df = mp.mpf(x), mp.mpf(df)
    if df < 200:
        return mp.log(mp.betainc(df / 2, 0.5, 0, df / (df + x * x), regularized=True) / 2)
    w, a = mp.log1p(x * x / df), df / 2  # There the series of `betainc` cancels.
    rest = mp.quad(
        lambda s: mp.exp(-s * s) * s / mp.sqrt(-mp.expm1(-w - s * s / a)), [0, 0.01, 0.1, 1, 3, 12]
    )
    return mp.log(rest / (a * mp.beta(a, 0.5))) - a * w


def logcdf(x, df):
    return log_tail(x, df) if x < 0 else mp.log1p(-mp.exp(log_tail(x, df)))


@mp.workdps(55)
def line_row(x, df):
    step = mp.mpf(df) * 1e-11
    below, value, above = (logcdf(x, df + k * step) for k in (-1, 0, 1))
    return value, (above - below) / (2 * step), (above + below - 2 * value) / step**2


@cache
def _tanh_sinh(per_unit):
    steps = [mp.mpf(k) / per_unit for k in range(round(-3.5 * per_unit), round(3.5 * per_unit) + 1)]
    nodes = [1 / (1 + mp.exp(-mp.pi * mp.sinh(t))) for t in steps]
    return [(x, mp.pi * mp.cosh(t) * x * (1 - x) / per_unit) for x, t in zip(nodes, steps, strict=True)]


def _beyond(radius, df):
    """Return the mass outside a circle, and its derivatives in ν."""
    if mp.isinf(radius):
        return np.zeros(3)
    fraction = radius**2 / (df + radius**2)
    w = mp.log1p(radius**2 / df)
    first_derivative = (fraction - w) / 2
    return np.array([1, first_derivative, first_derivative**2 + fraction**2 / (2 * df)]) * mp.exp(-df * w / 2)


@mp.workdps(45)
def plane_row(x_lower, x_upper, y_lower, y_upper, rho, df, per_unit=32):
    """Sum over rays the mass between where each enters the box and where it leaves."""
    sides = [list(map(mp.mpf, side)) for side in ((x_lower, x_upper), (y_lower, y_upper))]
    tilt, df = mp.acos(rho), mp.mpf(df)

    def along(angle):
        paces = mp.cos(angle), mp.cos(angle - tilt)
        ends = [sorted(end / pace for end in side) for side, pace in zip(sides, paces, strict=True)]
        start, stop = max(0, ends[0][0], ends[1][0]), min(ends[0][1], ends[1][1])
        return _beyond(start, df) - _beyond(stop, df) if start < stop else np.zeros(3)

    corners = [mp.atan2((y - rho * x) / mp.sin(tilt), x) for x, y in product(*sides) if mp.isfinite(x + y)]
    axes = [angle + k * mp.pi / 2 for angle in (0, tilt) for k in range(4)]
    knots = sorted({angle % (2 * mp.pi) for angle in corners + axes} | {2 * mp.pi})
    mass, first_derivative, second_derivative = sum(
        weight * (b - a) * along(a + (b - a) * node)
        for a, b in pairwise(knots)
        if along((a + b) / 2)[0]
        for node, weight in _tanh_sinh(per_unit)
    )
    return (
        mp.log(mass / (2 * mp.pi)),
        first_derivative / mass,
        second_derivative / mass - (first_derivative / mass) ** 2,
    )


def points(count, seed=0):
    """Return (x, ν), exact in float32, from the centre out to 1e30 and for ν from 0.01 to 1e9."""
    generator = np.random.default_rng(seed)

    def powers(usual, wide):
        is_usual = generator.random(count) < 0.7
        return 10 ** np.where(is_usual, generator.uniform(*usual, count), generator.uniform(*wide, count))

    x = generator.choice([-1, 1], count) * powers((-1.5, 1.5), (-5, 30))
    return np.array([x, powers((-1, 2.2), (-2, 9))], np.float32).astype(float)


def boxes(count, seed=0):
    """Return the limits, ρ and ν of orthants and boxes: near and far, thin and wide, on and off the ridge."""
    generator = np.random.default_rng(seed)

    def either(fraction, first, second):
        return np.where(generator.random(count) < fraction, first, second)

    def signed(low, high):
        return generator.choice([-1, 1], count) * 10 ** generator.uniform(low, high, count)

    rho = either(0.6, generator.uniform(-1, 1, count), np.tanh(generator.uniform(-9, 9, count)))
    x, y = (either(0.7, 2 * generator.normal(size=count), signed(-1, 4)) for _ in "xy")
    y = either(0.7, y, np.sign(rho) * x + signed(-7, 0))
    widths = [either(0.6, abs(signed(-1.5, 1)), either(0.5, abs(signed(-8, 4)), np.inf)) for _ in "xy"]
    widths = np.where(np.arange(count) % 3 == 0, np.inf, widths)
    df = either(0.7, abs(signed(-0.3, 1.7)), abs(signed(-2, 4)))
    return np.array([x - widths[0], x, y - widths[1], y, rho, df])


def _confirmed(box):
    coarse, fine = plane_row(*box), plane_row(*box, per_unit=64)
    assert abs(coarse[0] - fine[0]) < 1e-11 * max(1, abs(fine[0])), box
    return fine


if __name__ == "__main__":
    for path, arguments, row_of in (
        (LINE, points(300), lambda point: line_row(*point)),
        (PLANE, boxes(300), _confirmed),
    ):
        rows = ([*point, *map(float, row_of(point))] for point in arguments.T.tolist())
        path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
