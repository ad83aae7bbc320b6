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
# A field names a benchmark and its arguments.
PAGE = """\
# Speed

`python -m tests.benchmarks.page` writes this page in about 30 minutes, and each table comes from the
module of `tests/benchmarks/` that is named above it. It ran on {machine}.

**Figures are for AVX2**, which is all that many laptops and servers have, under
`XLA_FLAGS=--xla_cpu_max_isa=AVX2` for us and the JAX peers alike. The flag does not limit NumPy, SciPy, R or
gretl. Times are the best of several runs, with the contenders taking turns. They move by up to 30% between
runs on this virtual machine. ARM, GPU and TPU are unmeasured.

**AVX-512** takes up to a third off the time of Φ₂, most when all points share one ρ, and raises most of its
ratios to a peer. First calls and fits stay within the noise. To see that, run a module without the flag.

The comparisons need Debian's `r-cran-pbivnorm`, `r-cran-mvtnorm`, `r-cran-lavaan` and `gretl`, and one needs
SciPy 1.18.

## The first call

From `first_call`: a whole new process, with no compilation cache on disk, as the median of nine runs. With a
few thousand rows, nearly all of a fit's time is compilation, which is done once for each process.

{first_call}

## Φ₂ and its gradient

From `kernel`: 10⁶ float64 points, once compiled. The *paper* workload has x and y uniform on ±10 and ρ
uniform on ±1. The *probit* workload has x and y from N(0, 1.2²), and ρ uniform on ±0.9 or the one value 0.5.
The gradient is that of the sum, in all three arguments. JAX code uses every core, while SciPy and R use one.

In these tables `malloc` keeps the memory that a call frees. By default it may hand that back to the system,
and the next call then pays for page faults, at a price that differs by host. Here they added up to a third to
`logcdf` with its gradient, and half to eq. 13 on JAX, which needs far more scratch memory.

None of these peers keeps its [relative accuracy in the tails](accuracy.md), and Genz's 20-node rule holds
only for |ρ| < 0.925. Eq. 13 is Owen's formula for Φ₂.

{kernel headline}

Other dtypes and ways to call, on the probit workload:

{kernel variants}

One point at each step of a `scan`:

{kernel scanned}

From `sizes`:

![Time per point against the number of points](images/speed.png){sizes}

## Rectangles

From `kernel`: ordinary boxes, 0.3 to 2 wide, on the probit workload. Thin and far boxes cost the same.
The four corners take 4.3 times as long as `logcdf`, and the pass for thin boxes 0.65 times.

{kernel rectangles}

## Compilation and memory

From `kernel`. The counts are of array-sized operations in the optimised HLO, with a loop body counted once.
In float64 our `exp` and `log` are [inline arithmetic](method.md#what-makes-it-fast), not library calls: `cdf`
takes three exponentials a point, and `logcdf` with its gradient six and one logarithm. Scratch is XLA's
temporary memory, beyond arguments and results.

{kernel compiled_code}

## The first answer past two dimensions

From `first_answer`: tracing, compiling and running, in float64 with no compilation cache on disk. A row that
starts with "then" follows the one above it in the same process. SciPy compiles nothing, so it is the quicker
for a few numbers. The gradient is in every argument, on 512 rows.
[The cache](jax.md#waiting-for-the-compiler) spares a later process most of this.

{first_answer}

## Three and four dimensions

From `few_dimensions`, in float64. The correlations are 0.6^|i - j| and the upper limits uniform on
(-0.5, 2.5), so the [fast rule](method.md#three-and-four-dimensions) takes the rows. SciPy has its default
accuracy of 1e-5, and gives values only.

{few_dimensions ordinary}

Rows go through in chunks, so a long batch costs no more for each.

{few_dimensions lengths}

Rows far out under negative correlations are all hard. At d = 4 they are sampled one at a time.

{few_dimensions hard}

In use, on a multivariate probit. The gradient is that of 1,000 rows.

{few_dimensions in_use}

## Any dimension

From `multivariate`: {multivariate}

## Likelihoods by GHK

From `likelihood`: the value and the gradient in `x` and `cov` of 4,096 rows of a probit, at d = 10 in
float64. Plain GHK is the textbook simulator in JAX, on our lattice with a shift for each row. An error is the
root mean square against the default method, of the log and then of its derivatives in the correlations.

{likelihood gradient}

NUTS on the [eight outcomes](../examples/bayesian_eight_outcomes.py) of 1,000 rows, in float32, with as many
draws for the warm-up. The time includes that and compiling, and the effective draws are the least of any
correlation. The default method was not run: its time is GHK's, scaled by the cost of a gradient at the truth.

{likelihood nuts}

## Partly observed rows

From `censored`: {censored}

## Skew normal

From `skew_normal`: {skew_normal}

## Student's t

From `student_t`: {student_t}

From `multivariate_t`: {multivariate_t}

From `t_fit`: {t_fit}

## Bivariate probit

From `probit`: an intercept and 10 regressors in each equation, with standard errors. gretl also tests ρ = 0,
which we do on request.

{probit}

{probit memory}

{probit selection}

## Fits under `grad` and `vmap`

From `traced_fits`, in float64. The probit has 10 regressors in each equation and a third of its weights at
0, and the gradient is in both designs and the weights.

{traced_fits}

## Polychoric correlations

From `polychoric`. Our time includes standard errors, and lavaan's does not.

{polychoric}

## Arbitrary precision

From `precise`. Where the two disagree, `mpmath.quad` is wrong: its error is absolute, so it loses the tails.
The last two columns count the right bits at the point of least agreement, up to the 90 that we trust of an
[independent quadrature](accuracy.md).

{precise}
"""


def cpu_name():
    path = Path("/proc/cpuinfo")
    match = re.search(r"^model name\s*: (.*)", path.read_text() if path.exists() else "", re.MULTILINE)
    return match[1] if match else platform.machine()


def fill(field):
    if field == "machine":
        return (
            f"{os.cpu_count()} cores ({cpu_name()}), with JAX {jax.__version__} and SciPy {scipy.__version__}"
        )
    module, *arguments = field.split()
    command = [sys.executable, "-m", f"tests.benchmarks.{module}", *arguments]
    environment = os.environ | {
        "XLA_FLAGS": "--xla_cpu_max_isa=AVX2",
        "JAX_ENABLE_COMPILATION_CACHE": "false",
    }
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, encoding="utf-8", check=True)
    return done.stdout.strip()


if __name__ == "__main__":
    TARGET.write_text(re.sub(r"\{(.*?)\}", lambda match: fill(match[1]), PAGE), encoding="utf-8")
