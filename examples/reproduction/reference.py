"""Φ₂ to about 1e-19 absolute, by Gauss-Legendre quadrature in 80-bit floats, kept as two float64 parts.

The paper's 128-bit references took 17 hours. These take under a minute, use none of the series that they
judge, and are checked against 128-bit values on a subsample.
"""

import hashlib
import os
from functools import cache
from pathlib import Path

import mpmath
import numpy as np
from tqdm import tqdm

from jax_bvn import precise

NODES = 40
CHUNK = 10_000
# Where NumPy's long double is only float64, `precise` does the whole job, in about ten minutes.
HAS_LONG_DOUBLE = np.finfo(np.longdouble).nmant >= 63


def split(values):
    """Return mpmath numbers as an array of high float64 parts and one of low parts."""
    values = np.array(values, object)
    high = values.astype(float)
    return np.array([high, (values - high).astype(float)])


def absolute_error(values, reference):
    high, low = reference
    return np.abs((np.asarray(values) - high) - low)


def cached_cdf(sample):
    """Return `cdf(sample)`, from the user's cache folder if this code has seen this sample before."""
    digest = hashlib.sha256(sample.tobytes() + Path(__file__).read_bytes()).hexdigest()[:16]
    path = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jax_bvn" / f"cdf-{digest}.npy"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(f".{os.getpid()}.npy")
        np.save(unfinished, cdf(sample))
        unfinished.replace(path)
    return np.load(path)


def cdf(sample):
    """Return the two parts of Φ₂ for a sample with the rows x, y and ρ, where x, y ≠ 0 and |ρ| < 1."""
    parts = []
    for chunk in in_chunks(sample, "references"):
        if HAS_LONG_DOUBLE:
            value = _cdf(*chunk.astype(np.longdouble))
            parts.append(np.array([value, value - value.astype(float)], float))
        else:
            parts.append(split(precise.cdf(*chunk, bits=128)))
    return np.concatenate(parts, axis=1)


def in_chunks(sample, label):
    """Yield a sample in pieces that fit the processor's cache, with a progress bar."""
    for start in tqdm(range(0, sample.shape[1], CHUNK), label, leave=False):
        yield sample[:, start : start + CHUNK]


def _cdf(x, y, rho):
    """Eq. 13."""
    s, sign = np.sqrt((1 - rho) * (1 + rho)), np.sign(rho)
    total = np.where(x * y > 0, 0, np.longdouble(-0.5))
    for h, other in (x, y), (y, x):
        k = ((other - sign * h) + (sign - rho) * h) / s  # other - ρh, with no cancellation next to |ρ| = 1.
        centred_h, centred_k = _centred_ndtr(h), _centred_ndtr(k)
        reflect = abs(k) > abs(h)
        larger, smaller = np.where(reflect, k, h), np.where(reflect, h, k)
        t = _owens_t(larger, smaller / larger)
        t = np.where(reflect, np.sign(h * k) * (0.25 - abs(centred_h * centred_k)) - t, t)  # Eq. 15.
        total += (0.5 + centred_h) / 2 - t
    return total


def _owens_t(h, a):
    """Eq. 7, for |a| ≤ 1."""
    return _integral(lambda t: np.exp(-h * h * (1 + t * t) / 2) / (1 + t * t), a) / _two_pi()


def _centred_ndtr(z):
    """Φ(z) - ½. Past ±10 there is under 1e-23 left to add."""
    return _integral(lambda t: np.exp(-t * t / 2), np.clip(z, -10, 10)) / np.sqrt(_two_pi())


def _integral(integrand, upper):
    nodes, weights = _rule()
    # NumPy sums pairwise, which rounds less, only along an axis that is contiguous.
    return upper * np.ascontiguousarray((weights * integrand(nodes * upper)).T).sum(axis=1)


def _two_pi():
    return 8 * np.arctan(np.longdouble(1))


@cache
def _rule():
    """Return nodes and weights on [0, 1], as columns."""
    with mpmath.workprec(128):
        rule = mpmath.mp.gauss_quadrature(NODES, "legendre01")
        return [np.array([[str(value)] for value in column], np.longdouble) for column in rule]
