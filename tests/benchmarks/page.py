"""Run the main benchmarks and write docs/speed.md, on an idle machine: python -m tests.benchmarks.page"""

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

`python -m tests.benchmarks.page` writes this page, from the modules named below. It ran on
{machine}. **JAX uses every core, while SciPy and R use one.**

Times are the best of several runs, in float64, and move by up to 30% between runs. A ratio is a peer's time
over ours. JAX is held to AVX2 by `XLA_FLAGS=--xla_cpu_max_isa=AVX2`, since many machines have no more.
The other peers are not. AVX-512 takes up to a third off Φ₂. ARM, GPU and TPU are unmeasured.

## The first answer

A whole new process, with no [compilation cache](sharp_bits.md), as a median (`first_call`):

{first_call}

Past two dimensions the wait is longer (`first_answer`). A row that starts with "then" shares its process with
the one above. Gradients are in every argument, on 512 rows. A *hard* row needs a
[second estimate](method.md#sampling).

{first_answer}

## Φ₂

These are 10⁶ points (`kernel`). The *paper* workload has x and y uniform on ±10, and ρ on ±1. The *probit*
workload has x and y from N(0, 1.2²), and ρ uniform on ±0.9 or fixed at 0.5. Eq. 13 is
[Owen's formula](method.md). No peer keeps its [accuracy in the tails](accuracy.md), and Genz's 20-node rule
needs |ρ| < 0.925. Freed memory is kept, so that page faults do not count.

{kernel headline}

Across our EPYC hosts and JAX 0.10 to 0.12, `cdf` has been 8 to 32 times as fast as SciPy or R. On one core,
by `taskset -c 0`, it is 5 to 16 times.

Other calls, on the probit workload:

{kernel variants}

Rectangles 0.3 to 2 wide:

{kernel rectangles}

![Time per point against the number of points](images/speed.png){sizes}

## More dimensions

Each point has its own matrix (`multivariate`). All libraries use their defaults, but for TVPACK in mvtnorm's
trivariate orthant. An error is the worst relative one of four.

{multivariate race}

## Likelihoods by GHK

The value and gradient of 4,096 probit rows at d = 10 (`likelihood`). Plain GHK is the textbook simulator on
our lattice. Errors are root mean squares against the default, of the log and of its derivatives in ρ.

{likelihood gradient}

NUTS on [eight outcomes](../examples/bayesian_eight_outcomes.py) and 1,000 rows, in float32, with compiling
and warm-up. Effective draws are the least of any correlation. The default method's time is GHK's, scaled by
the cost of a gradient.

{likelihood nuts}

## Probit fits

Two equations of ten regressors, with standard errors (`probit`). gretl always tests ρ = 0 too.

{probit}

More equations, from a new process and with standard errors (`multivariate_probit`). R uses mvtnorm under
`optim`.

{multivariate_probit}

## Copula fits

Our times include standard errors, and the peers' do not. The t copula of two columns (`t_fit`):

{t_fit}

Polychoric correlations (`polychoric`):

{polychoric race}

## Other functions

The skew normal and Student's t on 10⁵ points (`univariate`):

{univariate}

Arbitrary precision (`precise`):

{precise cdf}

The modules `few_dimensions`, `censored`, `multivariate_t`, `traced_fits` and `imputation` time other calls.
The peers need Debian's `r-cran-pbivnorm`, `r-cran-mvtnorm`, `r-cran-lavaan` and `gretl`, and SciPy 1.18.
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
