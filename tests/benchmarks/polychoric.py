"""Time `copula.correlation_matrix` beside lavaan's `lavCor`. Run as `python -m tests.benchmarks.polychoric`.

The first table uses the 25 items of the bfi survey if `../shared` has them, and otherwise simulated answers
of the same shape. Our time includes standard errors, and lavaan's does not.
"""

import shutil
import subprocess
import sys
import tempfile
import timeit
from pathlib import Path

import numpy as np
import pandas as pd

from jax_bvn import copula

BFI = Path(__file__).parents[3] / "shared" / "fits" / "bfi.csv"
LAVAAN = """
d <- read.csv(commandArgs(TRUE)[1])
fit <- function() lavaan::lavCor(d, ordered = names(d), missing = "pairwise", zero.add = c(0, 0))
corr <- fit()
cat(min(replicate(3, system.time(fit())[["elapsed"]])), sprintf("%.17g", corr))
"""


def simulate(items, rows=2800):
    """Return answers on a six-point scale from five factors, with 1% missing."""
    generator = np.random.default_rng(0)
    latent = 0.6 * generator.normal(size=(rows, 5))[:, np.arange(items) % 5] + 0.8 * generator.normal(
        size=(rows, items)
    )
    answers = np.digitize(latent + generator.normal(0, 0.4, items), [-1.4, -0.7, -0.2, 0.4, 1.1])
    return pd.DataFrame(answers).add_prefix("item").mask(generator.random((rows, items)) < 0.01)


def seconds(frame, repeats):
    return min(timeit.repeat(lambda: copula.correlation_matrix(frame, True), number=1, repeat=repeats))


def run_lavaan(frame):
    """Return lavaan's seconds and its matrix, or NaN where it is not installed."""
    if shutil.which("Rscript") is not None:
        with tempfile.TemporaryDirectory() as folder:
            data, script = Path(folder, "data.csv"), Path(folder, "fit.R")
            frame.to_csv(data, index=False)
            script.write_text(LAVAAN)
            run = subprocess.run(["Rscript", script, data], capture_output=True, text=True, check=False)
        if run.returncode == 0:
            elapsed, *corr = map(float, run.stdout.split())
            return elapsed, np.reshape(corr, (frame.shape[1], -1))
    return np.nan, np.nan


def race():
    name, frame = ("bfi", pd.read_csv(BFI).iloc[:, :25]) if BFI.exists() else ("simulated", simulate(25))
    first, later = seconds(frame, 1), seconds(frame, 15)
    peer, expected = run_lavaan(frame)
    gap = np.max(abs(np.asarray(copula.correlation_matrix(frame, True).corr) - expected))
    print("| 25 items | lavaan | First call | Once compiled | lavaan over ours | Largest difference |")
    print("| --- | ---: | ---: | ---: | ---: | ---: |")
    print(f"| {name} | {peer:.3f} s | {first:.2f} s | {later:.3f} s | {peer / later:.0f}× | {gap:.0e} |")


def sizes():
    print("| Simulated items | Pairs | Time | Time per pair |\n| ---: | ---: | ---: | ---: |")
    for items in (25, 50, 100, 250):
        pairs, elapsed = items * (items - 1) // 2, seconds(simulate(items), 3)
        print(f"| {items} | {pairs:,} | {elapsed:.3f} s | {1e6 * elapsed / pairs:.0f} µs |", flush=True)


if __name__ == "__main__":
    for table in sys.argv[1:] or ("race", "sizes"):
        {"race": race, "sizes": sizes}[table]()
        print()
