"""The computations behind the paper's tables.

Tables 4 to 6 show what the series do in arithmetic of a fixed width. `jax_bvn.precise` hides just that with
guard bits, so they call the recursions underneath it, which are not public.
"""

import mpmath
import numpy as np
from tqdm import tqdm

import jax_bvn as bvn
from jax_bvn import precise, series
from jax_bvn._paper import integrals
from jax_bvn._paper.arithmetic import MpmathArithmetic

from . import reference


def grid_in_float64(methods, h, rho):
    """Return each method's errors and iterations, with h down the rows and ρ across."""
    r = rho / np.sqrt(1 - rho**2)
    exact = reference.split(precise.owens_t(h[:, None], r, bits=128))
    runs = {}
    for method in methods:
        # One r a call, or the slowest r would hold up the whole grid.
        columns = [series.owens_t(h, a, method=method, max_steps=10**6) for a in tqdm(r, method, leave=False)]
        assert not any(column.capped.any() for column in columns)
        values = np.transpose([column.value for column in columns])
        iterations = np.transpose([column.iterations for column in columns])
        runs[method] = reference.absolute_error(values, exact), iterations
    return runs


def grid_in_128_bits(methods, h, rho):
    """As `grid_in_float64`, but the errors are differences from the accelerated tetrachoric series."""
    # The recursions see only |h| and |r|, so one quadrant is computed and the others are its mirror images.
    (h, rows), (rho, columns) = (np.unique(abs(axis), return_inverse=True) for axis in (h, rho))
    mirror = np.ix_(rows, columns)
    with mpmath.workprec(128):
        ops = MpmathArithmetic(mpmath.mp)
        h, r = (list(map(mpmath.mpf, axis)) for axis in (h, rho / np.sqrt(1 - rho**2)))
        runs = {}
        for method in methods:
            table = [
                [integrals.owens_t(ops, method, z, z * a, a, 0)[:2] for a in r]
                for z in tqdm(h, method, leave=False)
            ]
            runs[method] = np.array(table, object)[mirror]
        benchmark = runs["tetrachoric_accelerated"][..., 0]
        return {
            method: (abs(run[..., 0] - benchmark).astype(float), run[..., 1].astype(int))
            for method, run in runs.items()
        }


def sample_errors(methods, sample, exact):
    """Return the absolute errors of each method, and of `bvn.cdf`, on a sample of triplets."""
    errors = {}
    for method in methods:
        values = [series.cdf(*chunk, method=method).value for chunk in reference.in_chunks(sample, method)]
        errors[method] = reference.absolute_error(np.concatenate(values), exact)
    errors["bvn.cdf"] = reference.absolute_error(bvn.cdf(*sample), exact)
    return errors


def special_case(method, bits):
    """Return the errors of A, B = Φ₂(2.1, 0; ±√2/2) against eq. 16, and the iterations."""
    h, zero = mpmath.mpf(2.1), mpmath.mpf(0)
    with mpmath.workprec(bits):
        ops, rho = MpmathArithmetic(mpmath.mp), mpmath.sqrt(2) / 2
        a, b = (integrals.cdf(ops, method, h, zero, signed, zero) for signed in (rho, -rho))
    with mpmath.workprec(2 * bits):
        phi = mpmath.ncdf(h)
        return float(abs(a.value - phi * (1 - phi / 2))), float(abs(b.value - phi**2 / 2)), a.iterations
