"""Run every benchmark and write docs/speed.md, on an idle machine: python -m tests.benchmarks.page"""

import os
import platform
import subprocess
import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import scipy

from tests.benchmarks import kernel

DOCS = Path(__file__).parents[2] / "docs"
PAGE = """\
# Speed

This page is written by `python -m tests.benchmarks.page`, in about ten minutes. It was run on
{machine}.
Times are the best of several runs, with the contenders taking turns, and leave out compilation. They move by
30% between runs on this virtual machine, and so do the ratios; the short fits move by up to a factor of two.
GPU and TPU are unmeasured.

The comparisons with R and gretl need Debian's `r-cran-pbivnorm`, `r-cran-lavaan` and `gretl`.

## Φ₂ and its gradient

10⁶ float64 points. The *paper* workload has x and y uniform on ±10 and ρ uniform on ±1. The *probit* workload
has x and y from N(0, 1.2²) and ρ uniform on ±0.9. The gradient is that of the sum, in all three arguments.
The target is 8×. JAX code uses every core, while SciPy and R use one. No peer is
[accurate in the tails](accuracy.md).

{headline}

Other dtypes and ways to call, on the probit workload:

{variants}

## Rectangles

Ordinary boxes, 0.3 to 2 wide, on the probit workload. Thin and far boxes cost the same. The target for the
value is at most 5×.

{rectangles}

## By size

![Time per point against the number of points](images/speed.png)

{sizes}

## Compilation and memory

Compile time includes tracing. The counts are of array-sized operations in the optimised HLO, with a loop body
counted once. In float64 our `exp` and `log` are [inline arithmetic](method.md#what-makes-it-fast), not
library calls: `cdf` takes three exponentials a point, and `logcdf` with its gradient six and one
logarithm. Scratch is XLA's temporary memory, beyond arguments and results.

{compiled}

## Bivariate probit

From `python -m tests.benchmarks.probit`.

{probit}

## Polychoric correlations

From `python -m tests.benchmarks.polychoric`.

{polychoric}

## Arbitrary precision

From `python -m tests.benchmarks.precise`.

{precise}
"""


def machine():
    cpu_info = Path("/proc/cpuinfo")
    lines = cpu_info.read_text().splitlines() if cpu_info.exists() else []
    name = next((line.split(": ")[1] for line in lines if line.startswith("model name")), platform.machine())
    return f"{os.cpu_count()} cores ({name}), with JAX {jax.__version__} and SciPy {scipy.__version__}"


def plot(seconds):
    figure, axes = plt.subplots(figsize=(8.5, 4.2), layout="constrained")
    styles = {
        "cdf": "C0o-",
        "logcdf with gradient": "C0s--",
        "JAX peer": "C1o-",
        "JAX peer with gradient": "C1s--",
        "SciPy peer": "C2o-",
        "floor": "k:",
    }
    for name, style in styles.items():
        axes.loglog(
            kernel.SIZES, 1e9 * np.divide(seconds[name], kernel.SIZES), style, label=name, markersize=4
        )
    axes.set(xlabel="points per call", ylabel="ns per point", title="float64, probit workload")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(DOCS / "images" / "speed.png", dpi=100)


def output_of(benchmark):
    command = [sys.executable, "-m", f"tests.benchmarks.{benchmark}"]
    return subprocess.run(command, stdout=subprocess.PIPE, encoding="utf-8", check=True).stdout.strip()


def main():
    jax.config.update("jax_enable_x64", True)
    tables = {name: getattr(kernel, name)() for name in ("headline", "rectangles", "variants")}
    seconds = kernel.by_size()
    plot(seconds)
    tables |= {"sizes": kernel.size_table(seconds), "compiled": kernel.compiled_code()}
    tables |= {name: output_of(name) for name in ("probit", "polychoric", "precise")}
    (DOCS / "speed.md").write_text(PAGE.format(machine=machine(), **tables), encoding="utf-8")


if __name__ == "__main__":
    main()
