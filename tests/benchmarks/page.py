"""Run every benchmark and write docs/speed.md, on an idle machine: python -m tests.benchmarks.page"""

import os
import platform
import re
import subprocess
import sys
from pathlib import Path

import jax
import scipy

TARGET = Path(__file__).parents[2] / "docs" / "speed.md"
# A field names a benchmark and its arguments. With "both", it also runs on the CPU's full instruction set.
PAGE = """\
# Speed

`python -m tests.benchmarks.page` writes this page in about 20 minutes, and each table comes from the
module of `tests/benchmarks/` that is named above it. It ran on {machine}.

**Figures are for AVX2**, which is all that many laptops and servers have, under
`XLA_FLAGS=--xla_cpu_max_isa=AVX2` for us and the JAX peers alike. A figure in brackets is for this CPU's own
{native}, where that differs. The flag does not limit NumPy, SciPy, R or gretl. Times are the best of several
runs, with the contenders taking turns. They move by up to 30% between runs on this virtual machine. ARM, GPU
and TPU are unmeasured.

The comparisons need Debian's `r-cran-pbivnorm`, `r-cran-mvtnorm`, `r-cran-lavaan` and `gretl`, and one needs
SciPy 1.18.

## The first call

From `first_call`: a whole new process, with no compilation cache on disk, as the median of nine runs. With a
few thousand rows, nearly all of a fit's time is compilation, which is done once for each process.

{both first_call}

## Φ₂ and its gradient

From `kernel`: 10⁶ float64 points, once compiled. The *paper* workload has x and y uniform on ±10 and ρ
uniform on ±1. The *probit* workload has x and y from N(0, 1.2²), and ρ uniform on ±0.9 or the one value 0.5.
The gradient is that of the sum, in all three arguments. JAX code uses every core, while SciPy and R use one.

None of these peers keeps its [relative accuracy in the tails](accuracy.md), and Genz's 20-node rule holds
only for |ρ| < 0.925. Eq. 13 is Owen's formula for Φ₂.

{both kernel headline}

Other dtypes and ways to call, on the probit workload:

{kernel variants}

From `sizes`:

![Time per point against the number of points](images/speed.png){sizes}

## Rectangles

From `kernel`: ordinary boxes, 0.3 to 2 wide, on the probit workload. Thin and far boxes cost the same.

{kernel rectangles}

## Compilation and memory

From `kernel`. The counts are of array-sized operations in the optimised HLO, with a loop body counted once.
In float64 our `exp` and `log` are [inline arithmetic](method.md#what-makes-it-fast), not library calls: `cdf`
takes three exponentials a point, and `logcdf` with its gradient six and one logarithm. Scratch is XLA's
temporary memory, beyond arguments and results.

{kernel compiled_code}

## Three and more dimensions

From `multivariate`: {multivariate}

## Skew normal

From `skew_normal`: {skew_normal}

## Bivariate probit

From `probit`: an intercept and 10 regressors in each equation, with standard errors. gretl also tests ρ = 0,
which we do on request.

{both probit}

{probit memory}

## Fits under `grad` and `vmap`

From `traced_fits`, in float64. The probit has 10 regressors in each equation and a third of its weights at
0, and the gradient is in both designs and the weights.

{traced_fits}

## Polychoric correlations

From `polychoric`. Our time includes standard errors, and lavaan's does not.

{both polychoric}

## Arbitrary precision

From `precise`. Where the two disagree, `mpmath.quad` is wrong: its error is absolute, so it loses the tails.
The last two columns count the right bits at the point of least agreement, up to the 90 that we trust of an
[independent quadrature](accuracy.md).

{precise}
"""


def cpu_info(field):
    path = Path("/proc/cpuinfo")
    found = re.search(rf"^{field}\s*: (.*)", path.read_text() if path.exists() else "", re.MULTILINE)
    return found[1] if found else platform.machine()


def output_of(module, *arguments, flags="--xla_cpu_max_isa=AVX2"):
    command = [sys.executable, "-m", f"tests.benchmarks.{module}", *arguments]
    environment = os.environ | {"XLA_FLAGS": flags, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, encoding="utf-8", check=True)
    return done.stdout.strip()


def side_by_side(capped, native):
    """Merge two runs' tables cell by cell."""
    lines = []
    for line, other in zip(capped.splitlines(), native.splitlines(), strict=True):
        cells = zip(line.strip("| ").split(" | "), other.strip("| ").split(" | "), strict=True)
        merged = " | ".join(a if a == b else f"{a} ({b})" for a, b in cells)
        lines.append(f"| {merged} |" if line.startswith("|") else line)
    return "\n".join(lines)


def fill(field):
    has_more = "avx512f" in cpu_info("flags")
    match field.split():
        case ["machine"]:
            cores = f"{os.cpu_count()} cores ({cpu_info('model name')})"
            return f"{cores}, with JAX {jax.__version__} and SciPy {scipy.__version__}"
        case ["native"]:
            return "AVX-512" if has_more else "instruction set"
        case ["both", *command]:
            capped = output_of(*command)
            return side_by_side(capped, output_of(*command, flags="")) if has_more else capped
        case command:
            return output_of(*command)


if __name__ == "__main__":
    TARGET.write_text(re.sub(r"\{(.*?)\}", lambda match: fill(match[1]), PAGE), encoding="utf-8")
