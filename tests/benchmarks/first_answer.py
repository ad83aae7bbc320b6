"""CPU time to the first answer past two dimensions, each in a new process with no compilation cache.

python -m tests.benchmarks.first_answer [CHECKOUT]

Given another checkout of the package, it also shows our time as a share of that one's.
"""

import os
import subprocess
import sys
from pathlib import Path

from tests.benchmarks.timing import figure, markdown

SCRIPT = """
import time
import jax, numpy as np
from scipy import stats
from jax_bvn import multivariate_normal as mvn, multivariate_t as mvt

jax.config.update("jax_enable_x64", True)
jax.jit(lambda x: x + 1)(0.0)  # This starts the compiler.
d = {size}
x = np.random.default_rng(0).uniform(-0.5, 1.5, (512, d))
cov = 0.6 ** abs(np.subtract.outer(range(d), range(d)))

def with_gradient(function, *arguments):
    total = jax.value_and_grad(lambda *values: function(*values).sum(), range(len(arguments)))
    return jax.jit(total)(*arguments)

for call in {calls!r}:
    start = time.process_time()
    jax.block_until_ready(eval(call))
    print(time.process_time() - start)
"""
NORMAL = "mvn.logcdf(x[0], cov=cov)", "stats.multivariate_normal.logcdf(x[0], cov=cov)"
# A dimension, and the calls of one process: a name, our call and SciPy's.
PROCESSES = [
    (3, [("One row, d = 3", *NORMAL)]),
    (10, [("One row, d = 10", *NORMAL), ("then a hard one", "mvn.logcdf(x[0] + 6, cov=cov)", None)]),
    (
        5,
        [
            (
                "One row of the t, d = 5",
                "mvt.cdf(x[0], None, cov, 4.5)",
                "stats.multivariate_t.cdf(x[0], None, cov, 4.5)",
            )
        ],
    ),
    (
        5,
        [
            (name, f"mvn.cdf(x[:{rows}], cov=cov)", f"stats.multivariate_normal.cdf(x[:{rows}], cov=cov)")
            for name, rows in [("100 rows, d = 5", 100), ("then 93 rows", 93)]
        ],
    ),
    *(
        (d, [(f"Gradient under `jit`, d = {d}", "with_gradient(mvn.logcdf, x, x[0] / 9, cov)", None)])
        for d in (3, 10)
    ),
    (5, [("That of the t, d = 5", "with_gradient(mvt.logcdf, x, x[0] / 9, cov, 4.5)", None)]),
]


def start(checkout, size, calls):
    return subprocess.Popen(
        [sys.executable, "-c", SCRIPT.format(size=size, calls=calls)],
        cwd=checkout,  # Python imports from here first.
        env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"},
        stdout=subprocess.PIPE,
        text=True,
    )


def main(*others):
    rows = []
    for size, calls in PROCESSES:
        names, ours, scipys = zip(*calls, strict=True)
        sources = [*ours, *(call or "None" for call in scipys)]
        # Two checkouts run side by side, so that a slow spell of the machine hits both.
        processes = [start(checkout, size, sources) for checkout in (Path(__file__).parents[2], *others)]
        seconds, *theirs = (
            [float(line) for line in process.communicate()[0].split()] for process in processes
        )
        for i, name in enumerate(names):
            peer = figure(seconds[len(names) + i]) if scipys[i] else ""
            rows.append(
                [name, figure(seconds[i]), peer, *(figure(seconds[i] / timings[i]) for timings in theirs)]
            )
    print(markdown(["CPU seconds", "ours", "SciPy", *(f"over {checkout}" for checkout in others)], rows))


if __name__ == "__main__":
    main(*sys.argv[1:])
