"""Trivariate normal boxes by Plackett's identity in mpmath. Rebuild: python -m tests.reference.trivariate

The sums cancel, so the working precision grows with the log. Far out, a one-factor model serves instead.
"""

import itertools
from functools import cache

import mpmath as mp
import numpy as np
from scipy import stats

from tests.reference.quadrature import interval
from tests.reference.structured import Case, draw_limits
from tests.reference.tables import FOLDER

TABLE = FOLDER / "trivariate.csv"
PAIRS = np.triu_indices(3, 1)


def _corners(lower, upper, i, j):
    """Yield the sign and the coordinates of each finite corner in the plane of variables i and j."""
    for (a, x), (b, y) in itertools.product(*(((-1, lower[n]), (1, upper[n])) for n in (i, j))):
        if mp.isfinite(x) and mp.isfinite(y):
            yield a * b, x, y


def derivative_in_rho(lower, upper, corr, i, j):
    """Return ∂P/∂ρ_ij: φ₂ at the corners, times the mass of the third variable given the corner."""
    k = 3 - i - j
    rho, a, b = corr[i][j], corr[i][k], corr[j][k]
    square = 1 - rho * rho
    p, q = (a - rho * b) / square, (b - rho * a) / square
    spread = mp.sqrt(1 - p * a - q * b)
    return mp.fsum(
        sign
        * mp.exp(-(x * x - 2 * rho * x * y + y * y) / (2 * square))
        * interval(*((end[k] - p * x - q * y) / spread for end in (lower, upper)))
        for sign, x, y in _corners(lower, upper, i, j)
    ) / (2 * mp.pi * mp.sqrt(square))


def plackett(lower, upper, corr, digits=25):
    """Return the log of the mass, by integrating its derivative along the straight path from the identity."""
    with mp.workdps(digits):
        low, high, ends = (np.vectorize(mp.mpf)(np.asarray(v, object)) for v in (lower, upper, corr))

        def derivative(t):
            pairs = zip(*PAIRS, strict=True)
            return mp.fsum(ends[i, j] * derivative_in_rho(low, high, t * ends, i, j) for i, j in pairs)

        closeness = 1 - int(np.log10(np.linalg.eigvalsh(np.array(corr, float))[0]))
        knots = [0, 0.5, *(1 - mp.mpf(10) ** -n for n in range(1, closeness + 1)), 1]
        change, error = mp.quad(derivative, knots, method="gauss-legendre", error=True)
        mass = mp.fprod(map(interval, low, high)) + change
        if mass > 1e18 * (error + mp.eps):
            return mp.log(mass)
    return plackett(lower, upper, corr, 2 * digits)


@mp.workdps(25)
def one_factor(upper, loadings):
    """Return the log of an orthant, given correlations loading_i·loading_j that floats hold exactly."""

    def log_integrand(f):
        margins = (mp.ncdf((x - a * f) / mp.sqrt(1 - a * a)) for x, a in zip(upper, loadings, strict=True))
        return mp.log(mp.npdf(f) * mp.fprod(margins))

    mode = max(range(-150, 150), key=log_integrand)
    peak, knots = log_integrand(mode), range(mode - 12, mode + 13, 2)
    return peak + mp.log(mp.quad(lambda f: mp.exp(log_integrand(f) - peak), knots, method="gauss-legendre"))


def draw_case(generator, region):
    if region == "far":
        upper, loadings = generator.uniform(-60, 5, 3), generator.integers(-58, 59, 3) / 64
        corr = np.where(np.eye(3), 1, np.outer(loadings, loadings))
        return Case(np.full(3, -np.inf), upper, corr, one_factor(upper.tolist(), loadings.tolist()))
    values, axes = generator.uniform(0.1, 2, 3), stats.ortho_group.rvs(3, random_state=generator)
    lower, upper = draw_limits(generator, 3, {"centre": "centre", "tail": "tail"}.get(region, "box"))
    if region.startswith("near_singular"):
        count = generator.integers(1, 3)
        values[:count] = 10 ** generator.uniform(-7, -2, count)
    cov = (axes * values) @ axes.T
    corr = (cov + cov.T) / (2 * np.sqrt(np.outer(cov.diagonal(), cov.diagonal())))
    np.fill_diagonal(corr, 1)
    if region.startswith("near_singular"):  # Around a likely point, so that the faces cut the mass.
        point = np.linalg.cholesky(corr) @ generator.normal(size=3)
        upper, lower = point + generator.uniform(0, 1, 3) ** 3, point - generator.uniform(0, 3, 3)
        lower = np.where(region.endswith("box"), lower, -np.inf)
    if region == "thin":
        lower = np.where(np.isfinite(lower), upper - 10 ** generator.uniform(-10, -1, 3), lower)
    return Case(lower, upper, corr, plackett(lower, upper, corr))


def write(seed=2023, count=12):
    generator = np.random.default_rng(seed)
    with TABLE.open("w", encoding="utf-8") as file:
        for region in ("centre", "tail", "box", "thin", "far", "near_singular", "near_singular_box"):
            for _ in range(count):
                case = draw_case(generator, region)
                numbers = [*case.lower, *case.upper, *case.corr[PAIRS], case.log_p]
                print(region, *map(float, numbers), sep=",", file=file)


@cache
def load():
    """Return each row's region, and one Case of stacked arrays."""
    table = np.loadtxt(TABLE, str, delimiter=",")
    lower, upper, rho, log_p = np.split(table[:, 1:].astype(float), [3, 6, 9], axis=1)
    corr = np.ones((len(table), 3, 3))
    corr[:, *PAIRS] = corr[:, *PAIRS[::-1]] = rho
    return table[:, 0], Case(lower, upper, corr, log_p[:, 0])


if __name__ == "__main__":
    write()
