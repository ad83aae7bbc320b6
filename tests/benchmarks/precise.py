"""Time `jax_bvn.precise` beside `mpmath.quad`. Run as `python -m tests.benchmarks.precise`.

The peer integrates the shortest smooth form of each function with mpmath's default rule. Its nodes are
cached before the clock starts, and it is not asked for relative accuracy, which it loses in the tails.
"""

import math
import time

import mpmath
import numpy as np

from jax_bvn import precise

POINTS = 20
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


def compare(ours, peer, points, bits):
    """Return our time, the peer's, and the fewest leading bits on which the two agree at any point."""
    with mpmath.workprec(bits):
        difference = max(abs(peer(*point) / ours(*point, bits=bits) - 1) for point in points)
        rounds = [
            (seconds_per_point(ours, points, bits=bits), seconds_per_point(peer, points))
            for _ in range(REPEATS[bits])
        ]
        agreement = max(0, math.floor(-mpmath.log(difference + mpmath.eps / 2, 2)))
    return *np.min(rounds, axis=0), agreement


def main():
    print(f"mpmath {mpmath.__version__} with its {mpmath.libmp.BACKEND} backend, mean of {POINTS} points.\n")
    print(
        "| Function | Workload | Bits | `precise`, ms | `mpmath.quad`, ms | Ratio | Bits agreeing, at worst |"
    )
    print("| --- | --- | ---: | ---: | ---: | ---: | ---: |")
    for bits in REPEATS:
        for label, ours, peer, points in workloads():
            our_time, peer_time, agreement = compare(ours, peer, points, bits)
            print(
                f"| `{ours.__name__}` | {label} | {bits} | {our_time * 1e3:.3f} | {peer_time * 1e3:.1f} "
                f"| {peer_time / our_time:.0f}× | {agreement} |"
            )


if __name__ == "__main__":
    main()
