"""Student's t boxes: the trapezoidal rule in the log of the scale, over quadratures for normal boxes."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from tests.reference import degenerate, polygons
from tests.reference.structured import draw_limits

# Below this log of the scale, the normal mass is taken as constant.
_LEAST = -200


class Case(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    corr: np.ndarray
    df: float
    log_p: float
    derivative: float  # in df


def _log_density(s, df):
    """Return that of log S, for S = √(χ²/df)."""
    half = df / 2
    stirling = special.gammaln(half) - (half - 0.5) * np.log(half) + half - 0.5 * np.log(2 * np.pi)
    return (
        0.5 * np.log(df / np.pi) - (stirling if df < 1e4 else 1 / (6 * df)) - half * (np.expm1(2 * s) - 2 * s)
    )


def over_scale(log_normal_mass, lower, upper, df):
    """Return log E[mass(S·lower, S·upper)] and its derivative in `df`.

    The nodes are even as far down as any limit matters, and then ever further apart in the long left tail.
    """

    def log_integrand(s):
        scale = np.exp(max(s, _LEAST))
        with np.errstate(all="ignore"):
            log_mass = log_normal_mass(scale * lower, scale * upper)
        return _log_density(s, df) + (log_mass if log_mass > -1e100 else -1e100 * (1 + scale))

    ends = abs(np.r_[lower, upper])
    least, step = -np.log(ends[np.isfinite(ends)].max(initial=1)), 0.5 / np.sqrt(df + 16)
    start = -np.log(np.hypot(1, np.maximum(lower, -upper).max(initial=0) / np.sqrt(df)))
    start = optimize.minimize_scalar(
        lambda s: -s - log_integrand(s), bounds=(start - 8, start + 3), options={"xatol": step}
    ).x
    nodes, logs = [], []
    for first, move in (start, step), (start - step, -step):
        for t in first + move * np.arange(10**4):
            growth = np.exp((min(least, start) - 3 - t) / (6 * step))
            nodes.append(t - 6 * step * growth)
            logs.append(log_integrand(nodes[-1]) + np.log(step * (1 + growth)))
            if logs[-1] < max(logs) - 22:
                break
    s, log_p = np.array(nodes), special.logsumexp(logs)
    scores = (np.log(df / 2) - special.digamma(df / 2) - np.expm1(2 * s) + 2 * s) / 2
    return log_p, np.exp(logs - log_p) @ scores


def _given_the_factor(lower, upper, loadings):
    """Return the normal mass for loadings that are not close to ±1."""
    spread, middle = np.sqrt(1 - loadings**2), (lower + upper) / 2
    is_thin = (upper - lower) * (1 + abs(middle)) < 1e-6

    def log_integrand(factor):
        mean = factor[:, None] * loadings
        of_thin = stats.norm.logpdf(middle, mean, spread) + np.log(upper - lower)
        of_wide = degenerate.log_interval((lower - mean) / spread, (upper - mean) / spread)
        return np.where(is_thin, of_thin, of_wide).sum(axis=1) - 0.5 * (factor**2 + np.log(2 * np.pi))

    coarse = np.sinh(np.linspace(-6, 6, 200))
    step = 0.7 / np.sqrt(1 + ((loadings / spread) ** 2).sum())
    mode = coarse[np.nanargmax(np.fmax(log_integrand(coarse), -1e300))]
    return special.logsumexp(log_integrand(mode + np.arange(-9, 9, step))) + np.log(step)


def one_factor(lower, upper, loadings, df):
    def steep(lower, upper):
        return degenerate.one_factor(lower, upper, loadings).log_p

    mass = steep if abs(loadings).max() > 0.99 else partial(_given_the_factor, loadings=loadings)
    corr = np.where(np.eye(len(upper)), 1, np.outer(loadings, loadings))
    return Case(lower, upper, corr, df, *over_scale(mass, lower, upper, df))


def outside(lower, upper, loadings, df):
    """Return the case of a box whose mass is close to 1, from the mass outside it."""

    def mass(lower, upper):
        return degenerate.one_factor(lower, upper, loadings, is_outside=True).log_p

    corr = np.where(np.eye(len(upper)), 1, np.outer(loadings, loadings))
    # The limits of the outside, for the sake of where the search starts.
    reach = np.minimum(upper, -lower).min()
    log_rest, derivative = over_scale(
        lambda _, end: mass(-end[0] / reach * lower, -end[0] / reach * upper),
        np.r_[-np.inf],
        np.r_[-reach],
        df,
    )
    rest = np.exp(log_rest)
    return Case(lower, upper, corr, df, np.log1p(-rest), -derivative * rest / (1 - rest))


def polygon(lower, upper, angles, df):
    mass = partial(polygons.log_mass, angles=angles)
    return Case(lower, upper, polygons.matrix(angles), df, *over_scale(mass, lower, upper, df))


def _loadings(generator, size):
    return generator.uniform(0.2, 0.95, size) * np.where(
        generator.random(size) < generator.choice([0, 0.4]), -1, 1
    )


def _steep_loadings(generator, size):
    return generator.choice([-1, 1], size) * (1 - 10 ** generator.uniform(-5, -1, size))


def _draw_ordinary(region, generator, size, df):
    return one_factor(*draw_limits(generator, size, region), _loadings(generator, size), df)


def _draw_far(generator, size, df):
    upper = generator.uniform(-1, 0.3, size) * 10.0 ** generator.choice([2, 4, 30])
    upper[0] = -abs(upper).max()
    return one_factor(np.full(size, -np.inf), upper, _loadings(generator, size), min(df, 300))


def _draw_mixed(generator, size, df):
    """Limits and widths of all sizes."""
    upper = generator.choice([-1, 1], size) * 10 ** generator.uniform(-2, 5, size)
    widths = np.where(generator.random(size) < 0.5, np.inf, abs(upper) * 10 ** generator.uniform(-2, 3, size))
    return one_factor(upper - widths, upper, _loadings(generator, size), min(df, 300))


def _draw_thin(generator, size, df):
    upper = generator.normal(size=size) * generator.choice([0.3, 3])
    return one_factor(upper - 10 ** generator.uniform(-3, 0, size), upper, _loadings(generator, size), df)


def _draw_steep(generator, size, df):
    loadings = _steep_loadings(generator, size)
    return one_factor(*degenerate.limits_around(generator, loadings * generator.normal(0, 3)), loadings, df)


def _draw_nearly_impossible(generator, size, df):
    return one_factor(*draw_limits(generator, size, "tail"), _steep_loadings(generator, size), min(df, 100))


def _draw_polygon(generator, size, df):
    angles, (s, t) = generator.uniform(0, np.pi, size), generator.normal(size=2) * generator.choice([1, 5])
    limits = degenerate.limits_around(generator, s * np.cos(angles) + t * np.sin(angles))
    return polygon(*np.multiply(limits, generator.choice([0.05, 1, 30])), angles, df)


def _draw_close_to_one(generator, size, df):
    reach = min(stats.t.isf(10 ** generator.uniform(-9, -1.5), df), 1e25)
    lower, upper = reach * generator.uniform(1, 1.3, (2, size))
    return outside(np.where(generator.random() < 0.5, -lower, -np.inf), upper, _loadings(generator, size), df)


KINDS = {
    **{region: partial(_draw_ordinary, region) for region in ("centre", "tail", "box")},
    "far": _draw_far,
    "mixed": _draw_mixed,
    "thin": _draw_thin,
    "ill-conditioned": _draw_steep,
    "nearly impossible": _draw_nearly_impossible,
    "rank two": _draw_polygon,
    "close to 1": _draw_close_to_one,
}


def draw(size, kind, count, seed=0):
    """Return one Case of stacked arrays. The degrees of freedom rise from about 0.1 to 1,000."""
    generator = np.random.default_rng([seed, size])
    dfs = 10 ** (4 * (np.arange(count) + generator.random(count)) / count - 1)
    return Case(*map(np.array, zip(*(KINDS[kind](generator, size, df) for df in dfs), strict=True)))
