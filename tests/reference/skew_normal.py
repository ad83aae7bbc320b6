"""The skew normal in mpmath, from its density. Rebuild the table: python -m tests.reference.skew_normal"""

import mpmath as mp
import numpy as np

from tests.reference.tables import FOLDER

TABLE = FOLDER / "skew_normal.csv"


def pdf(x, a):
    return 2 * mp.npdf(x) * mp.ncdf(mp.mpf(a) * x)


def _mass(start, stop, a):
    """Integrate from start towards stop, over panels that double from the scale of the density there."""
    decay_rate = abs(start) * (1 + a * a if a * start < 0 else 1)
    step = mp.sign(stop - start) / (1 + decay_rate + (abs(a) if a * start < 12 else 0))
    peak, knots = pdf(start, a), [0, 1]
    while abs(knots[-1] * step) < abs(stop - start) and pdf(start + knots[-1] * step, a) > peak * mp.eps:
        knots.append(4 * knots[-1])
    knots[-1] = min(knots[-1], (stop - start) / step)
    return (
        abs(step) * peak * mp.quad(lambda t: pdf(start + t * step, a) / peak, knots, method="gauss-legendre")
    )


def logcdf(x, a):
    """Return the log of the CDF, to 20 digits also where that is close to 1."""
    x, a = mp.mpf(x), mp.mpf(a)
    with mp.workdps(max(24, mp.mp.dps) + int(mp.log10(1 + x * x * (1 + a * a)))):
        if abs(x) < 1 and a * x > 0:
            rest = mp.acot(abs(a)) / mp.pi + _mass(0, x, a)
            return mp.log(rest) if x > 0 else mp.log1p(-rest)
        return mp.log(_mass(x, -mp.inf, a)) if x <= 0 else mp.log1p(-_mass(x, mp.inf, a))


def draw(count):
    """Yield (x, a) in the centre, on its rim, in the tails, and for large and huge shapes."""
    generator = np.random.default_rng(0)
    normal, angle = generator.normal(size=(4, count)), generator.uniform(-np.pi, np.pi, count)
    signs = generator.choice([-1, 1], count)
    yield normal[0], 3 * normal[1]
    yield generator.uniform(1.3, 1.5, count) * np.cos(angle), np.tan(angle)
    yield normal[2] * 10 ** generator.uniform(0.5, 3, count), signs * 10 ** generator.uniform(-6, 3, count)
    for exponents in ((1, 8), (100, 290)):
        shape = signs * 10 ** generator.uniform(*exponents, count)
        yield 3 * normal[3] / shape, shape


if __name__ == "__main__":
    points = np.hstack(list(draw(80))).T.tolist()
    TABLE.write_text("".join(f"{x},{a},{float(logcdf(x, a))}\n" for x, a in points))
