"""Time the elementwise functions beside their peers: python -m tests.benchmarks.kernel"""

import re
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jax_bvn as bvn
from tests.benchmarks import peers
from tests.benchmarks.timing import best_times, markdown

POINTS = 10**6
WORKLOADS = "paper", "probit"
SIZES = [10**power for power in range(8)]


def draw(workload, count=POINTS):
    generator = np.random.default_rng(0)
    if workload == "paper":
        return *generator.uniform(-10, 10, (2, count)), generator.uniform(-1, 1, count)
    return *generator.normal(0, 1.2, (2, count)), generator.uniform(-0.9, 0.9, count)


def draw_boxes(count=POINTS):
    x, y, rho = draw("probit", count)
    width, height = np.random.default_rng(1).uniform(0.3, 2, (2, count))
    return x - width / 2, x + width / 2, y - height / 2, y + height / 2, rho


def with_gradient(function):
    """Return the sum over the points, and its gradient in every argument."""
    return lambda *arguments: jax.value_and_grad(lambda given: function(*given).sum())(arguments)


def on_device(function, arguments, dtype=float):
    return partial(jax.jit(function), *(jnp.asarray(argument, dtype) for argument in arguments))


def floor(x, y, rho):
    return jnp.exp(x + y * rho)


def nanoseconds(calls, rounds=7):
    return {name: seconds * 1e9 / POINTS for name, seconds in best_times(calls, rounds, least=0.2).items()}


def headline():
    columns = []
    for workload in WORKLOADS:
        arguments = draw(workload)
        value = nanoseconds({
            "`cdf`": on_device(bvn.cdf, arguments),
            "eq. 13 on JAX's `owens_t`": on_device(peers.jax_cdf, arguments),
            "eq. 13 on SciPy's `owens_t`": partial(peers.scipy_cdf, *arguments),
        })  # fmt: skip
        if seconds := peers.pbivnorm_seconds(*arguments):
            value["R's pbivnorm"] = seconds * 1e9 / POINTS
        gradient = nanoseconds({
            "`value_and_grad` of `logcdf`": on_device(with_gradient(bvn.logcdf), arguments),
            "the same on the JAX peer": on_device(with_gradient(peers.jax_logcdf), arguments),
        })  # fmt: skip
        column = {}
        for label, times in (("`cdf`", value), ("gradient", gradient)):
            ours, *others = times.values()
            column |= {name: f"{ns:.0f}" for name, ns in times.items()}
            column[f"**{label}: fastest peer / ours**"] = f"**{min(others) / ours:.1f}×**"
        least = nanoseconds({"floor": on_device(floor, arguments)})["floor"]
        columns.append(column | {"floor: read three arrays, one `exp`, write one": f"{least:.1f}"})
    return markdown(
        ["ns per point", *WORKLOADS], [[name, *(c[name] for c in columns)] for name in columns[0]]
    )


def variants():
    x, y, rho = arguments = draw("probit")

    def gradient_by_vmap(function):
        return jax.vmap(jax.value_and_grad(function, (0, 1, 2)))

    cdfs, logs = (bvn.cdf, peers.jax_cdf), (bvn.logcdf, peers.jax_logcdf)
    cases = {
        "`cdf`": (cdfs, arguments),
        "`cdf`, scalar ρ": (cdfs, (x, y, 0.5)),
        "`vmap` of `cdf`": (tuple(map(jax.vmap, cdfs)), arguments),
        "`logcdf`": (logs, arguments),
        "`logcdf` with gradient": (tuple(map(with_gradient, logs)), arguments),
        "`logcdf` with gradient, scalar ρ": (tuple(map(with_gradient, logs)), (x, y, 0.5)),
        "`vmap` of `logcdf` with gradient": (tuple(map(gradient_by_vmap, logs)), arguments),
        "`owens_t`": ((bvn.owens_t, jax.scipy.special.owens_t), (x, y / rho)),
    }
    rows = []
    for name, (functions, given) in cases.items():
        rows.append([name])
        for dtype in (np.float64, np.float32):
            ours, peer = nanoseconds({f: on_device(f, given, dtype) for f in functions}).values()
            rows[-1] += [f"{ours:.0f}", f"{peer / ours:.1f}×"]
    return markdown(["", "float64 ns", "JAX peer / ours", "float32 ns", "JAX peer / ours"], rows)


def rectangles():
    rows = []
    for name, transform in (("value", lambda function: function), ("value and gradient", with_gradient)):
        box, corner = nanoseconds({
            "box": on_device(transform(bvn.log_rectangle), draw_boxes()),
            "corner": on_device(transform(bvn.logcdf), draw("probit")),
        }, rounds=25).values()  # fmt: skip
        rows.append([name, f"{box:.0f}", f"{corner:.0f}", f"{box / corner:.1f}×"])
    return markdown(["ns per point", "`log_rectangle`", "`logcdf`", "ratio"], rows)


def by_size():
    """Return the seconds per call of each contender at each of `SIZES`."""
    results = []
    for size in SIZES:
        arguments = draw("probit", size)
        calls = {
            "cdf": on_device(bvn.cdf, arguments),
            "cdf without jit": partial(bvn.cdf, *map(jnp.asarray, arguments)),
            "JAX peer": on_device(peers.jax_cdf, arguments),
            "SciPy peer": partial(peers.scipy_cdf, *arguments),
            "logcdf with gradient": on_device(with_gradient(bvn.logcdf), arguments),
            "JAX peer with gradient": on_device(with_gradient(peers.jax_logcdf), arguments),
            "floor": on_device(floor, arguments),
        }
        results.append(best_times(calls, rounds=2 if size > POINTS else 5 if size > 1000 else 20))
    return {name: [result[name] for result in results] for name in results[0]}


def size_table(seconds):
    rows = [
        [f"{size:,}", *(f"{times[i] * 1e6:,.1f}" for times in seconds.values())]
        for i, size in enumerate(SIZES)
    ]
    return markdown(["points; µs per call", *seconds], rows)


def compiled_code():
    """Tabulate what XLA makes of each function: from the optimised HLO, counting a loop body once."""
    cases = {
        "`cdf`": (bvn.cdf, 3),
        "`logcdf`": (bvn.logcdf, 3),
        "`logcdf` with gradient": (with_gradient(bvn.logcdf), 3),
        "`log_rectangle`": (bvn.log_rectangle, 5),
        "`log_rectangle` with gradient": (with_gradient(bvn.log_rectangle), 5),
        "JAX peer": (peers.jax_cdf, 3),
    }
    rows = []
    for name, (function, count) in cases.items():
        jax.clear_caches()
        start = time.perf_counter()
        programs = []
        for size in (POINTS, 10 * POINTS):
            programs.append(
                jax.jit(function).lower(*[jax.ShapeDtypeStruct((size,), float)] * count).compile()
            )
            if size == POINTS:
                seconds = time.perf_counter() - start
        text = programs[0].as_text()
        patterns = r"\S* fusion\(", r"\S* (divide|r?sqrt)\(", r"\S* (exponential\S*|log\S*|atan2|erf)\("
        counts = [len(re.findall(rf"\[{POINTS}\]{pattern}", text)) for pattern in patterns]
        megabytes = [f"{program.memory_analysis().temp_size_in_bytes / 1e6:.0f}" for program in programs]
        rows.append([name, f"{seconds:.1f}", *counts, *megabytes])
    header = ["", "compile, s", "passes", "÷ and √", "library calls", "scratch MB, 10⁶", "scratch MB, 10⁷"]
    return markdown(header, rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for table in (headline, rectangles, variants, compiled_code, lambda: size_table(by_size())):
        print(table(), end="\n\n", flush=True)
