"""Time `jax_bvn.precise` beside `mpmath.quad`. Run as `python -m tests.benchmarks.precise [FUNCTION]`.

The peer integrates the shortest smooth form of each function with mpmath's default rule. Its nodes are
cached before the clock starts, and it is not asked for relative accuracy, which it loses in the tails.
"""

import math
import sys
import time

import mpmath
import numpy as np

from jax_bvn import precise
from tests.benchmarks.timing import markdown
from tests.reference import quadrature

POINTS = 20
REFERENCE_BITS = 90
REPEATS = {128: 7, 1024: 2}


def owens_t_by_quad(h, a):
    """Eq. 7."""
    exponent = -(mpmath.mpf(h) ** 2) / 2

    def integrand(t):
        stretch = 1 + t * t
        return mpmath.exp(exponent * stretch) / stretch

    return mpmath.quad(integrand, [0, a]) / (2 * mpmath.pi)


def cdf_by_quad(x, y, rho):
    """The first line of eq. 11, with the correlation written as a sine."""
    x, y = mpmath.mpf(x), mpmath.mpf(y)
    product, half_squares = x * y, (x * x + y * y) / 2

    def integrand(angle):
        sine = mpmath.sin(angle)
        return mpmath.exp((product * sine - half_squares) / (1 - sine * sine))

    return mpmath.ncdf(x) * mpmath.ncdf(y) + mpmath.quad(integrand, [0, mpmath.asin(rho)]) / (2 * mpmath.pi)


def workloads():
    """Yield a label, our function, the peer, and the points."""
    random = np.random.default_rng(0)
    for label, limits, rho in (
        ("probit-like", random.normal(0, 1.2, (2, POINTS)), random.uniform(-0.9, 0.9, POINTS)),
        ("the paper's", random.uniform(-10, 10, (2, POINTS)), random.uniform(-1, 1, POINTS)),
    ):
        slope = rho / np.sqrt(1 - rho**2)
        yield label, precise.owens_t, owens_t_by_quad, np.c_[limits[0], slope].tolist()
        yield label, precise.cdf, cdf_by_quad, np.c_[*limits, rho].tolist()


def seconds_per_point(function, points, **options):
    start = time.perf_counter()
    for point in points:
        function(*point, **options)
    return (time.perf_counter() - start) / len(points)


def common_bits(value, other):
    return max(0, math.floor(-mpmath.log(abs(value / other - 1) + mpmath.eps / 2, 2)))


def compare(ours, peer, points, bits):
    """Return both times, and how many bits of each are right at the point where they agree least."""
    with mpmath.workprec(bits):
        values = [(ours(*point, bits=bits), peer(*point), point) for point in points]
        *worst, point = min(values, key=lambda entry: common_bits(entry[1], entry[0]))
        rounds = [
            (seconds_per_point(ours, points, bits=bits), seconds_per_point(peer, points))
            for _ in range(REPEATS[bits])
        ]
        true = getattr(quadrature, ours.__name__)(*point)
        right = [min(common_bits(value, true), REFERENCE_BITS) for value in worst]
        return *np.min(rounds, axis=0), right


def main(*functions):
    rows = []
    for bits in REPEATS:
        for label, ours, peer, points in workloads():
            if functions and ours.__name__ not in functions:
                continue
            our_time, peer_time, right = compare(ours, peer, points, bits)
            speed = f"{our_time * 1e3:.3f}", f"{peer_time / our_time:.0f}×"
            rows.append([f"`{ours.__name__}`", label, bits, *speed, *right])
    header = ["Function", "Workload", "Bits", "ms", "`mpmath.quad`", "our right bits", "its right bits"]
    print(markdown(header, rows))
    print(
        f"\nRight bits are counted up to {REFERENCE_BITS}, where the two agree least among {POINTS} points. "
        f"mpmath {mpmath.__version__} ran on {mpmath.libmp.BACKEND}."
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
