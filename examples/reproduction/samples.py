"""The paper's test grid and its two samples of a million triplets."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy.special import ndtr

SIZE = 1_000_000


def grid(stride=1):
    """Return h and ρ of section 6.1. A stride of 5, say, keeps every fifth value, counting from 0."""
    h, rho = np.arange(-100, 101), np.arange(-99, 100)
    return h[h % stride == 0] / 10, rho[rho % stride == 0] / 100


def triplets():
    """Return the samples of Tables 2 and 3, each with the rows x, y and ρ."""
    uniform = r_uniforms(seed=123, size=3 * SIZE).reshape(3, SIZE)
    x, y, rho = 20 * uniform[0] - 10, 20 * uniform[1] - 10, 2 * uniform[2] - 1
    return np.array([x, y, rho]), np.array([x, y, 2 * r_pnorm(8 * rho) - 1])


def r_uniforms(seed, size):
    """Return what R's `runif(size)` draws after `set.seed(seed)`."""
    # R fills the Mersenne Twister's state from a congruential generator, whose first 51 values it drops.
    words = []
    for _ in range(51 + 624):
        seed = (69069 * seed + 1) % 2**32
        words.append(seed)
    twister = np.random.MT19937()
    twister.state = {
        "bit_generator": "MT19937",
        "state": {"key": np.array(words[51:], np.uint32), "pos": 624},
    }
    return twister.random_raw(size) / 2**32


def r_pnorm(z):
    """Return Φ(z) as R rounds it. Without R, SciPy's stands in, which can differ in the last bits."""
    rscript = shutil.which("Rscript")
    if rscript is None:
        return ndtr(z)
    with tempfile.TemporaryDirectory() as folder:
        z.tofile(Path(folder) / "z")
        program = f"writeBin(pnorm(readBin('z', 'double', {z.size})), 'z')"
        subprocess.run([rscript, "--vanilla", "-e", program], cwd=folder, check=True)
        return np.fromfile(Path(folder) / "z")
