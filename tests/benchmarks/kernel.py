"""Time the elementwise functions beside their peers: python -m tests.benchmarks.kernel [TABLE ...]"""

import re
import sys
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jax_bvn as bvn
from tests.benchmarks import peers
from tests.benchmarks.timing import best_times, keep_freed_memory, markdown

POINTS = 10**6
WORKLOADS = "paper", "probit", "probit, one ρ"


def draw(workload, count=POINTS):
    generator = np.random.default_rng(0)
    if workload == "paper":
        return *generator.uniform(-10, 10, (2, count)), generator.uniform(-1, 1, count)
    limits = generator.normal(0, 1.2, (2, count))
    return *limits, generator.uniform(-0.9, 0.9, count) if workload == "probit" else 0.5


def draw_boxes(count=POINTS):
    x, y, rho = draw("probit", count)
    width, height = np.random.default_rng(1).uniform(0.3, 2, (2, count))
    return x - width / 2, x + width / 2, y - height / 2, y + height / 2, rho


def with_gradient(function):
    """Return the sum over the points, and its gradient in every argument."""
    return lambda *arguments: jax.value_and_grad(lambda given: function(*given).sum())(arguments)


def on_device(function, arguments, dtype=float):
    return partial(jax.jit(function), *(jnp.asarray(argument, dtype) for argument in arguments))


def nanoseconds(calls, rounds=5):
    return {name: seconds * 1e9 / POINTS for name, seconds in best_times(calls, rounds, least=0.2).items()}


def race(workload):
    """Return the cells of one column of the headline table."""
    x, y, rho = arguments = draw(workload)
    calls = {
        "`cdf`": on_device(bvn.cdf, arguments),
        "eq. 13 on JAX's `owens_t`": on_device(peers.jax_cdf, arguments),
        "eq. 13 on SciPy's `owens_t`": partial(peers.scipy_cdf, *arguments),
        "Genz's rule in JAX": on_device(peers.genz_cdf, arguments),
    }
    if peers.scipy_ufunc:
        calls["SciPy's private ufunc"] = partial(peers.scipy_ufunc, -x, -y, rho)
    value = nanoseconds(calls, rounds=12)
    if seconds := peers.pbivnorm_seconds(*np.broadcast_arrays(*arguments)):
        value["R's pbivnorm"] = seconds * 1e9 / POINTS
    gradient = nanoseconds({
        "`logcdf` with its gradient": on_device(with_gradient(bvn.logcdf), arguments),
        "the same by eq. 13 on JAX's `owens_t`": on_device(with_gradient(peers.jax_logcdf), arguments),
    }, rounds=12)  # fmt: skip
    cells = {}
    for times in (value, gradient):
        (our_name, ours), *others = times.items()
        cells |= {f"**{our_name}**": f"{ours:.0f} ns"} | {name: f"{ns / ours:.1f}×" for name, ns in others}
    return cells


def headline():
    columns = [race(workload) for workload in WORKLOADS]
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    return markdown(["Time per point, and ratios", *WORKLOADS], rows)


def variants():
    x, y, rho = arguments = draw("probit")

    def gradient_by_vmap(function):
        return jax.vmap(jax.value_and_grad(function, (0, 1, 2)))

    logs = bvn.logcdf, peers.jax_logcdf
    cases = {
        "`vmap` of `logcdf` with gradient": (tuple(map(gradient_by_vmap, logs)), arguments),
        "`owens_t`": ((bvn.owens_t, jax.scipy.special.owens_t), (x, y / rho)),
    }
    rows = []
    for name, (functions, given) in cases.items():
        rows.append([name])
        for dtype in (np.float64, np.float32):
            ours, peer = nanoseconds({f: on_device(f, given, dtype) for f in functions}).values()
            rows[-1] += [f"{ours:.0f}", f"{peer / ours:.1f}×"]
    return markdown(["Beside JAX's `owens_t`", "float64 ns", "ratio", "float32 ns", "ratio"], rows)


def scanned():
    def in_scan(function, *shared):
        return lambda *points: jax.lax.map(lambda point: function(*point, *shared), points)

    x, y, rho = draw("probit", POINTS // 50)
    rows = []
    for name, arguments, shared in (("its own ρ", (x, y, rho), ()), ("one ρ", (x, y), (0.5,))):
        calls = {f: on_device(in_scan(f, *shared), arguments) for f in (bvn.cdf, peers.genz_cdf)}
        ours, peer = best_times(calls).values()
        rows.append([name, f"{1e9 * ours / len(x):.0f}", f"{peer / ours:.1f}×"])
    return markdown(["Each point has", "`cdf`, ns", "Genz's rule, over ours"], rows)


def rectangles():
    rows = []
    for name, transform in (("value", lambda function: function), ("value and gradient", with_gradient)):
        box, corner = nanoseconds({
            "box": on_device(transform(bvn.log_rectangle), draw_boxes()),
            "corner": on_device(transform(bvn.logcdf), draw("probit")),
        }, rounds=10).values()  # fmt: skip
        rows.append([name, f"{box:.0f}", f"{corner:.0f}", f"{box / corner:.1f}×"])
    return markdown(["ns per point", "`log_rectangle`", "`logcdf`", "ratio"], rows)


def compiled_code():
    """Tabulate what XLA makes of each function: from the optimised HLO, counting a loop body once."""
    cases = {
        "`cdf`": (bvn.cdf, 3),
        "`logcdf`": (bvn.logcdf, 3),
        "`logcdf` with gradient": (with_gradient(bvn.logcdf), 3),
        "`log_rectangle`": (bvn.log_rectangle, 5),
        "`log_rectangle` with gradient": (with_gradient(bvn.log_rectangle), 5),
        "Genz's rule in JAX": (peers.genz_cdf, 3),
        "eq. 13 on JAX's `owens_t`": (peers.jax_cdf, 3),
    }
    rows = []
    for name, (function, count) in cases.items():
        jax.clear_caches()
        start = time.perf_counter()
        traced = jax.jit(function).trace(*[jax.ShapeDtypeStruct((POINTS,), float)] * count)
        middle = time.perf_counter()
        program = traced.lower().compile()
        seconds = f"{middle - start:.2f}", f"{time.perf_counter() - middle:.1f}"
        text = program.as_text()
        patterns = r"\S* fusion\(", r"\S* (divide|r?sqrt)\(", r"\S* (exponential\S*|log\S*|atan2|erf)\("
        counts = [len(re.findall(rf"\[{POINTS}\]{pattern}", text)) for pattern in patterns]
        rows.append([name, *seconds, *counts, f"{program.memory_analysis().temp_size_in_bytes / POINTS:.0f}"])
    header = ["", "trace, s", "compile, s", "passes", "÷ and √", "library calls", "scratch bytes per point"]
    return markdown(header, rows)


if __name__ == "__main__":
    keep_freed_memory()
    jax.config.update("jax_enable_x64", True)
    tables = {table.__name__: table for table in (headline, scanned, rectangles, variants, compiled_code)}
    for name in sys.argv[1:] or tables:
        print(tables[name](), end="\n\n", flush=True)
