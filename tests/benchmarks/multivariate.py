"""Race `multivariate_normal.logcdf` against SciPy and R's mvtnorm.

python -m tests.benchmarks.multivariate [race] [gradients]

The matrices are those of factor models and Markov chains, whose reference is good to about 1e-12.
"""

import shutil
import subprocess
import sys
import time

import jax
import numpy as np
from scipy import stats

import jax_bvn as bvn
from tests.benchmarks.kernel import with_gradient
from tests.benchmarks.timing import best_times, figure, markdown
from tests.reference import structured

# The rows of a batch, in each dimension. The peers and the reference see the first few.
ROWS = {3: 4000, 4: 1000, 5: 500, 10: 200, 50: 50}
RACES = (3, "centre"), (3, "box"), (4, "centre"), (5, "box"), (10, "box"), (50, "box")
FEW = 4
_MVTNORM = """
numbers <- scan(file("stdin"), quiet = TRUE); d <- numbers[1]
rows <- matrix(numbers[-1], 2 * d + d * d)
mass <- function(row) mvtnorm::pmvnorm(row[1:d], row[d + 1:d], corr = matrix(row[-(1:(2 * d))], d),
                                       algorithm = if (d == 3 && all(row[1:d] == -Inf)) mvtnorm::TVPACK(1e-14)
                                                   else mvtnorm::GenzBretz())
set.seed(1); values <- apply(rows, 2, mass); start <- Sys.time()
for (i in 1:3) apply(rows, 2, mass)
cat(format(c(as.numeric(Sys.time() - start, units = "secs") / 3, log(values)), digits = 17))
"""


def logcdf(lower, upper, corr):
    return bvn.multivariate_normal.logcdf(upper, cov=corr, lower_limit=lower)


def compiled(function, *arguments):
    start = time.perf_counter()
    return jax.jit(function).lower(*arguments).compile(), time.perf_counter() - start


def scipy_run(case):
    def run():
        rows = zip(*case[:3], strict=True)
        cdf = stats.multivariate_normal.cdf
        return np.log([cdf(upper, cov=corr, lower_limit=lower, rng=0) for lower, upper, corr in rows])

    times = []
    while sum(times) < 0.3:
        start, values = time.perf_counter(), run()
        times.append(time.perf_counter() - start)
    return min(times), values


def mvtnorm_run(case):
    """Return the seconds, measured inside R, and the logs; or None if mvtnorm is not installed."""
    if not shutil.which("Rscript"):
        return None
    rows = np.column_stack([case.lower, case.upper, case.corr.reshape(FEW, -1)])
    numbers = " ".join(map(str, [case.upper.shape[1], *rows.flat]))
    done = subprocess.run(
        ["Rscript", "-e", _MVTNORM], input=numbers, capture_output=True, text=True, check=False
    )
    if done.returncode:
        return None
    seconds, *values = map(float, done.stdout.split())
    return seconds, np.array(values)


def race_row(size, region):
    case = structured.draw(size, region, FEW)
    lower, *others = (jax.device_put(np.resize(part, (ROWS[size], *part.shape[1:]))) for part in case[:3])
    arguments = lower if region == "box" else None, *others
    program, _ = compiled(logcdf, *arguments)
    ours = best_times({"ours": lambda: program(*arguments)}, rounds=2)["ours"] / ROWS[size]

    def error(values):
        return f"{abs(values[:FEW] - case.log_p).max():.0e}"

    row = [
        f"{size}, {'box' if region == 'box' else 'orthant'}",
        figure(1e6 * ours),
    ]
    row.append(error(program(*arguments)))
    for run in scipy_run(case), mvtnorm_run(case):
        row += [f"{run[0] / FEW / ours:.0f}×", error(run[1])] if run else ["not installed", ""]
    return row


def gradient_rows():
    cases = {"`log_rectangle`": (bvn.log_rectangle, [np.linspace(0, 0.5, 10**5) + i % 2 for i in range(5)])}
    for size in (3, 4, 50):
        upper, corr = np.ones((ROWS[size], size)), np.tile(0.5 + 0.5 * np.eye(size), (ROWS[size], 1, 1))
        cases[f"d = {size}, box"] = logcdf, [-upper, upper, corr]
    for name, (function, arguments) in cases.items():
        jax.clear_caches()
        program, compile_seconds = compiled(with_gradient(function), *arguments)
        seconds = best_times({name: lambda p=program, a=arguments: p(*a)}, rounds=1)[name] / len(arguments[0])
        scratch = program.memory_analysis().temp_size_in_bytes / len(arguments[0])
        yield [name, f"{compile_seconds:.1f}", figure(1e6 * seconds), f"{scratch / 1000:.3g}"]


def race():
    header = ["d", "µs per point", "error", "SciPy", "its error", "mvtnorm", "its error"]
    return markdown(header, [race_row(*case) for case in RACES])


def gradients():
    header = ["With the gradient in every argument", "compile, s", "µs per point", "scratch kB per point"]
    return markdown(header, gradient_rows())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    tables = {table.__name__: table for table in (race, gradients)}
    for name in sys.argv[1:] or tables:
        print(tables[name](), end="\n\n", flush=True)
