"""Time `probit.fit` beside gretl's `biprobit`. Run as `python -m tests.benchmarks.probit [TABLE]`.

Both fit the same simulated data, with an intercept and 10 regressors in each equation, and both compute
standard errors. Our time includes the formulas. Each size runs in a new process, so a first call includes
compilation. gretl also tests rho = 0, which we do on request, so that has a column of its own.
"""

import multiprocessing
import re
import resource
import shutil
import struct
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from jax_bvn import probit
from tests.benchmarks.timing import best_times, markdown

NAMES = [[f"{letter}{number}" for number in range(10)] for letter in "xz"]
FORMULAS = [f"y{side + 1} ~ {' + '.join(names)}" for side, names in enumerate(NAMES)]
MEMORY_ROWS = 10**7


def simulate(rows):
    generator = np.random.default_rng(0)
    first = generator.normal(size=rows)
    errors = first, 0.5 * first + np.sqrt(0.75) * generator.normal(size=rows)
    columns = {name: generator.normal(size=rows) for names in NAMES for name in names}
    for side, (names, error) in enumerate(zip(NAMES, errors, strict=True)):
        signal = sum(
            slope * columns[name] for slope, name in zip(np.linspace(-0.5, 0.5, 10), names, strict=True)
        )
        columns[f"y{side + 1}"] = (0.2 + signal + error > 0).astype(float)
    return pd.DataFrame(columns, copy=False)


def timed(function):
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def run_ours(rows):
    """Return the log-likelihood and the seconds of a first call, a later call, and one with the test."""
    data = simulate(rows)
    result, first = timed(lambda: probit.fit(*FORMULAS, data))
    later = min(timed(lambda: probit.fit(*FORMULAS, data))[1] for _ in range(5))
    tested = min(timed(lambda: probit.fit(*FORMULAS, data).lr_test())[1] for _ in range(3))
    return result.llf, first, later, tested


def run_gretl(rows):
    """Return gretl's log-likelihood and the seconds that `biprobit` took, or NaN without gretl."""
    if shutil.which("gretlcli") is None:
        return np.nan, np.nan
    data = simulate(rows)
    with tempfile.TemporaryDirectory() as folder:
        matrix, script = Path(folder, "data.bin"), Path(folder, "fit.inp")
        matrix.write_bytes(
            b"gretl_binary_matrix" + struct.pack("<ii", *data.shape) + data.to_numpy("<f8").tobytes("F")
        )
        lines = [
            f"nulldata {rows}",
            f'matrix M = mread("{matrix}")',
            *(f"series {name} = M[,{number + 1}]" for number, name in enumerate(data)),
            "set stopwatch",
            f"biprobit y1 y2 const {' '.join(NAMES[0])} ; const {' '.join(NAMES[1])} --quiet",
            'printf "RESULT %.17g %g\\n", $lnl, $stopwatch',
        ]
        script.write_text("\n".join(lines) + "\n")
        output = subprocess.run(["gretlcli", "-b", script], capture_output=True, text=True, check=True).stdout
    return tuple(map(float, re.search(r"^RESULT (\S+) (\S+)", output, re.MULTILINE).groups()))


def run_memory(rows):
    """Return the seconds of a fit, and its growth of the peak resident memory over the designs' size."""
    probit.fit(*FORMULAS, simulate(1000))
    data = simulate(rows)
    before = int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()
    _, seconds = timed(lambda: probit.fit(*FORMULAS, data))
    return seconds, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 - before) / (rows * 22 * 8)


def in_new_process(function, rows):
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, rows).result()


def main():
    table = []
    for rows in (10**3, 3 * 10**5, 10**6):
        llf, *ours = in_new_process(run_ours, rows)
        peer_llf, peer = run_gretl(rows)
        ratios = [
            f"{peer / seconds:.2g}×" if peer < seconds else f"{peer / seconds:.1f}×" for seconds in ours
        ]
        table.append([f"{rows:,}", f"{peer:.2f}", *ratios, f"{abs(llf - peer_llf):.0e}"])
    header = ["Rows", "gretl, s", "over our first call", "once compiled", "with the LR test"]
    print(markdown([*header, "log-likelihoods differ by"], table))


def memory():
    if Path("/proc/self/statm").exists():
        seconds, ratio = in_new_process(run_memory, MEMORY_ROWS)
        print(f"At {MEMORY_ROWS:,} rows a fit takes {seconds:.1f} s. Its peak memory is {ratio:.1f} times")
        print("the size of the two design matrices, on top of the caller's data.")


def selection():
    data = simulate(1000)
    fits = {
        "binary": partial(probit.fit, *FORMULAS, data),
        "selection": partial(
            probit.fit, *FORMULAS, data.assign(y2=data.y2.where(data.y1 == 1)), kind="selection"
        ),
    }
    binary_time, selection_time = best_times(fits).values()
    ms = 1e3 * selection_time
    print(f"Once compiled, a selection fit of 1,000 rows takes {ms:.0f} ms, with its scan of ρ.")
    print(f"That is {selection_time / binary_time:.1f} times a binary fit, which needs no scan.")


if __name__ == "__main__":
    {"memory": memory, "selection": selection, "": main}["".join(sys.argv[1:])]()
