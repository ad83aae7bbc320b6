"""High-precision reference values by quadrature. Nothing here shares a method with the package."""

from functools import cache
from itertools import pairwise

import mpmath as mp

DIGITS = 60


@cache
@mp.workdps(DIGITS)
def legendre_rule():
    return mp.calculus.quadrature.GaussLegendre(mp.mp).calc_nodes(4, mp.mp.prec)  # 24 nodes


def _integrate(f, lower, upper, peak, features, scale):
    """Integrate a unimodal f over panels that double in width away from its peak and from each feature."""
    floor = f(peak) * mp.mpf(10) ** -50
    ends = []
    for limit, direction in ((lower, -1), (upper, 1)):
        reach = scale
        while reach < abs(limit - peak) and f(peak + direction * reach) > floor:
            reach *= 2
        ends.append(peak + direction * reach if reach < abs(limit - peak) else limit)
    doublings = max(int(mp.log((ends[1] - ends[0]) / scale, 2)) + 2, 1)
    steps = [0] + [sign * scale * 2**n for n in range(doublings) for sign in (-1, 1)]
    centres = {peak, *(point for point in features if ends[0] - 8 * scale < point < ends[1] + 8 * scale)}
    points = sorted({*ends, *(c + step for c in centres for step in steps if ends[0] < c + step < ends[1])})
    return mp.fsum(
        (b - a) / 2 * weight * f((a + b) / 2 + (b - a) / 2 * node)
        for a, b in pairwise(points)
        for node, weight in legendre_rule()
    )


def interval(lower, upper):
    if lower > 0:
        lower, upper = -upper, -lower
    return mp.ncdf(upper) - mp.ncdf(lower)


def edge(x, y_lower, y_upper, rho):
    """Return φ(x)·P(y_lower < Y ≤ y_upper | X = x)."""
    if mp.isinf(x):
        return mp.mpf(0)
    s = mp.sqrt(1 - rho * rho)
    return mp.npdf(x) * interval((y_lower - rho * x) / s, (y_upper - rho * x) / s)


def density(x, y, rho):
    if mp.isinf(x) or mp.isinf(y):
        return mp.mpf(0)
    s = mp.sqrt(1 - rho * rho)
    return mp.npdf(x) * mp.npdf((y - rho * x) / s) / s


@mp.workdps(DIGITS)
def rectangle(*arguments):
    """Return P(x_lower < X ≤ x_upper, y_lower < Y ≤ y_upper) for |ρ| < 1, to 30 digits or more."""
    x_lower, x_upper, y_lower, y_upper, rho = map(mp.mpf, arguments)
    x = y = mp.mpf(0)
    for _ in range(3):
        x = min(max(rho * y, x_lower), x_upper)
        y = min(max(rho * x, y_lower), y_upper)
    s = mp.sqrt(1 - rho * rho)
    scale = 1 / (1 / s + abs(x - rho * y) / s**2)
    features = [limit / rho for limit in (y_lower, y_upper) if rho and mp.isfinite(limit)]
    return _integrate(lambda t: edge(t, y_lower, y_upper, rho), x_lower, x_upper, x, features, scale)


@mp.workdps(DIGITS)
def cdf(x, y, rho):
    return rectangle(-mp.inf, x, -mp.inf, y, rho)


@mp.workdps(DIGITS)
def log_rectangle(x_lower, x_upper, y_lower, y_upper, rho):
    """Return the log of `rectangle`, to 30 digits also where that is close to 1."""
    if min(-x_lower, x_upper, -y_lower, y_upper) < 2:
        return mp.log(rectangle(x_lower, x_upper, y_lower, y_upper, rho))
    sides = [ends for ends in ((-mp.inf, y_lower), (y_upper, mp.inf)) if ends[0] < ends[1]]
    outside = mp.fsum(rectangle(x_lower, x_upper, *ends, rho) for ends in sides)
    return mp.log1p(-outside - mp.ncdf(x_lower) - mp.ncdf(-x_upper))


def logcdf(x, y, rho):
    return log_rectangle(-mp.inf, x, -mp.inf, y, rho)


@mp.workdps(DIGITS)
def owens_t(h, a):
    """Return T(h, a) from its defining integral, eq. 7."""
    h, a = mp.mpf(h), mp.mpf(a)

    def integrand(t):
        return mp.exp(-h * h * (1 + t * t) / 2) / (1 + t * t)

    zero = mp.mpf(0)
    return mp.sign(a) * _integrate(integrand, zero, abs(a), zero, [], 1 / (2 + abs(h))) / (2 * mp.pi)
