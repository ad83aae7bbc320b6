"""T and Φ₂ by quadrature of positive integrands, to any relative accuracy. No series is involved."""

import mpmath
from mpmath import mpf

GUARD_BITS = 40


def owens_t(h, a, bits):
    """Eq. 7."""
    with mpmath.workprec(bits + GUARD_BITS + _size_in_bits(h)):
        h, a = mpf(h), mpf(a)
        width = min(1 / max(abs(h), 1), abs(a))
        end = min(abs(a), mpmath.sqrt(2 * mpmath.mp.prec) / abs(h)) / width
        panels = [0, *(4**j for j in range(int(mpmath.log(end, 4)))), end]
        area = mpmath.quad(lambda t: mpmath.exp(-((h * width * t) ** 2) / 2) / (1 + (width * t) ** 2), panels)
        return mpmath.sign(a) * width * area * mpmath.exp(-h * h / 2) / (2 * mpmath.pi)


def cdf(x, y, rho, bits):
    """The last line of eq. 11, in the variable u = √((1 + ρ)/(1 - ρ))."""
    with mpmath.workprec(bits + GUARD_BITS + _size_in_bits(x, y)):
        x, y = sorted((mpf(x), mpf(y)))
        end = mpmath.sqrt((1 + mpf(rho)) / (1 - mpf(rho)))
        peak = min(end, mpmath.sqrt(abs((x + y) / (x - y)))) if abs(x) != abs(y) else min(end, 1)
        if x == y:
            peak = end

        def exponent(u):
            return ((x + y) ** 2 / u**2 + (x - y) ** 2) * (1 + u * u) / 8

        least = exponent(peak)

        def integrand(t):
            u = peak * t
            return mpmath.exp(least - exponent(u)) / (1 + u * u)

        # Panels shrink towards the peak as far as it is narrow, and grow away from it.
        near = [
            1 + side * mpf(4) ** -j for side in (-1, 1) for j in range(1, int(mpmath.log(least + 1, 4)) + 1)
        ]
        far = [mpf(4) ** j for j in range(-2, int(mpmath.log(end / peak, 4)) + 1)]
        panels = sorted({0, end / peak, *(t for t in near + far if t < end / peak)})
        area = mpmath.quad(integrand, panels) * peak * mpmath.exp(-least) / mpmath.pi
        return area + max(mpmath.ncdf(x) - mpmath.ncdf(-y), 0)


def _size_in_bits(*values):
    return 2 * max(0, *(mpmath.mag(mpf(value)) for value in values))
