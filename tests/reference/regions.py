"""Random arguments by region: everyday ones, hard ones, and both sides of each switch between methods."""

import numpy as np

from jax_bvn._numerics.coefficients import CENTRE_SQUARE


class Draws:
    def __init__(self, seed, count):
        self.generator, self.count = np.random.default_rng(seed), count

    def uniform(self, low, high):
        return self.generator.uniform(low, high, self.count)

    def within(self, size):
        return self.uniform(-size, size)

    def decades(self, low, high):
        return 10 ** self.uniform(low, high)

    def sign(self):
        return self.generator.choice([-1.0, 1.0], self.count)

    def near_one(self, digits=15):
        return self.sign() * (1 - self.decades(-digits, -1))


def owens_t_regions(seed, count):
    d = Draws(seed, count)
    angle, radius = d.uniform(0, np.pi / 2), np.sqrt(CENTRE_SQUARE) * (1 + d.within(0.02))
    return {
        "centre": (d.within(5), d.within(3)),
        "tail": (d.within(37), d.sign() * d.decades(-3, 2)),
        "scales": (d.sign() * d.decades(-12, 1), d.sign() * d.decades(-12, 12)),
        "series border": (radius * np.cos(angle), np.tan(angle)),
    }


def _from_conditional(x, k, rho):
    return x, rho * x + k * np.sqrt((1 - rho) * (1 + rho)), rho


def cdf_regions(seed, count):
    d = Draws(seed, count)
    angle, radius = d.within(np.pi), np.sqrt(CENTRE_SQUARE) * (1 + d.within(0.02))
    t, b = d.decades(-4, -0.7), d.sign() * d.decades(-2, 1.5)
    a = np.where(d.sign() > 0, 0.35, -6) * d.decades(-1, 0.3) / (abs(b) + 3)
    return {
        "centre": (d.within(3), d.within(3), d.within(1)),
        "wide": (d.within(10), d.within(10), d.within(1)),
        "tail": (d.uniform(-38, -5), d.uniform(-38, 10), d.within(1)),
        "far": (d.sign() * d.decades(0, 4), -d.decades(0, 4), d.within(1)),
        "near 1": (d.uniform(1.5, 30), d.uniform(1.5, 30), d.within(1)),
        "|ρ| near 1": (d.within(10), d.within(10), d.near_one()),
        "ridge": _from_conditional(d.within(8), d.sign() * d.decades(-3, 1.6), d.near_one()),
        "y near ρx": _from_conditional(d.uniform(-36, 6), d.sign() * d.decades(-12, 0), d.within(1)),
        "near an axis": (
            d.sign() * d.decades(-200, -1) ** d.uniform(0, 1),
            d.within(3) ** 3 / 3,
            d.within(1),
        ),
        "series border": _from_conditional(
            radius * np.cos(angle), radius * np.sin(angle), d.near_one(3) ** 21
        ),
        "sliver border": (a + b, a - b, (t * t - 1) / (t * t + 1)),
    }


def _box(x, y, x_width, y_width, rho):
    return x, x + x_width, y, y + y_width, rho


def rectangle_regions(seed, count):
    d = Draws(seed, count)
    x, y, rho = _from_conditional(d.within(6), d.within(4), d.near_one(12))
    s = np.sqrt(1 - rho * rho)
    closed = _box(d.within(8), d.within(8), d.uniform(0.1, 3), d.uniform(0.1, 3), d.within(1))
    limits = [np.where(d.uniform(0, 1) < 0.35, (-1) ** (i + 1) * np.inf, z) for i, z in enumerate(closed[:4])]
    return {
        "ordinal": _box(d.within(3), d.within(3), d.uniform(0.1, 3), d.uniform(0.1, 3), d.within(1)),
        "tail": _box(d.within(30), d.within(30), d.decades(-3, 0.5), d.decades(-3, 0.5), d.within(1)),
        "thin": _box(d.within(5), d.within(5), d.decades(-9, 0.5), d.decades(-9, 0.5), d.within(1)),
        "thin border": _box(d.within(2), d.within(2), d.decades(-2, -1), d.decades(-2, 0.7), d.within(1)),
        "|ρ| near 1": _box(d.within(3), d.within(3), d.uniform(0.1, 3), d.uniform(0.1, 3), d.near_one()),
        "ridge": _box(x, y, s * d.decades(-3, 2), s * d.decades(-3, 2), rho),
        "open": (*limits, closed[4]),
        "near 1": (-d.uniform(1, 8), d.uniform(1, 8), -d.uniform(1, 8), d.uniform(1, 8), d.near_one(3) ** 21),
    }
