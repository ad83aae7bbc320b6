"""Other ways to get Φ₂. All are accurate in the absolute sense only."""

import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

_PBIVNORM = """
library(pbivnorm)
path <- commandArgs(TRUE)[1]
a <- matrix(readBin(path, "double", file.size(path) / 8), ncol = 3)
x <- a[, 1]; y <- a[, 2]; rho <- a[, 3]
cat(min(replicate(5, system.time(pbivnorm(x, y, rho))[["elapsed"]])))
"""


def _eq_13(xp, special, x, y, rho):
    s = xp.sqrt(1 - rho * rho)
    owen = special.owens_t(x, (y - rho * x) / (x * s)) + special.owens_t(y, (x - rho * y) / (y * s))
    return (special.ndtr(x) + special.ndtr(y)) / 2 - owen - xp.where(x * y > 0, 0, 0.5)


jax_cdf = partial(_eq_13, jnp, jax.scipy.special)
scipy_cdf = partial(_eq_13, np, scipy.special)


def genz_cdf(x, y, rho):
    """Drezner and Wesolowsky's integral over arcsin ρ, by Genz's 20 nodes. It holds for |ρ| < 0.925."""
    nodes, weights = np.polynomial.legendre.leggauss(20)
    angle, cross, squares = jnp.arcsin(rho), x * y, (x * x + y * y) * 0.5
    sines = (jnp.sin(fraction * angle) for fraction in ((1 + nodes) / 2).tolist())
    # With one ρ, the reciprocals are worked out once.
    terms = (jnp.exp((sine * cross - squares) * (1 / (1 - sine * sine))) for sine in sines)
    integral = sum(weight * term for weight, term in zip(weights.tolist(), terms, strict=True))
    tail_x, tail_y = (jax.scipy.special.erfc(z * -np.sqrt(0.5).item()) for z in (x, y))
    return 0.25 * tail_x * tail_y + integral * (angle / (4 * np.pi))


# P(X > x, Y > y), compiled. It is private, and came with SciPy 1.18.
scipy_ufunc = getattr(scipy.special._ufuncs, "_bivariate_normal_cdf", None)


def jax_logcdf(x, y, rho):
    return jnp.log(jax_cdf(x, y, rho))


def pbivnorm_seconds(x, y, rho):
    """Return the best time of R's pbivnorm, measured inside R, or None if it is not installed."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "arguments"
        np.array([x, y, rho], float).tofile(path)
        done = subprocess.run(["Rscript", "-e", _PBIVNORM, path], capture_output=True, text=True, check=False)
    return float(done.stdout) if done.returncode == 0 else None
