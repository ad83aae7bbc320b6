"""Time the two tiers of three and four dimensions: python -m tests.benchmarks.few_dimensions [TABLE ...]"""

import sys
from functools import partial

import jax
import numpy as np
from scipy import stats

from tests.benchmarks.multivariate import compiled, logcdf
from tests.benchmarks.timing import best_times, figure, markdown

ROWS, SCIPY_ROWS = 4000, 40


def draw(size, width=None, rows=ROWS):
    upper = np.random.default_rng(0).uniform(-0.5, 2.5, (rows, size))
    return upper - width if width else None, upper, 0.6 ** abs(np.subtract.outer(range(size), range(size)))


def ordinary():
    with_gradient = jax.value_and_grad(lambda *arguments: logcdf(*arguments).sum(), (1, 2))
    cases = {
        "d = 3, orthant": (logcdf, draw(3)),
        "the same under `vmap`": (jax.vmap(logcdf, (None, 0, None)), draw(3)),
        "d = 3, box 2 wide": (logcdf, draw(3, 2)),
        "the same on 16,384 rows": (logcdf, draw(3, 2, 16384)),
        "d = 4, orthant": (logcdf, draw(4)),
        "the same with the gradient in `x` and `cov`": (with_gradient, draw(4)),
        "d = 4, box 2 wide": (logcdf, draw(4, 2)),
    }
    rows = []
    for name, (function, (lower, upper, corr)) in cases.items():
        arguments, few = jax.device_put((lower, upper, corr)), range(SCIPY_ROWS)
        program, seconds = compiled(function, *arguments)
        cdf = stats.multivariate_normal(cov=corr, seed=0).cdf
        calls = [partial(cdf, upper[i], lower_limit=None if lower is None else lower[i]) for i in few]
        both = {"ours": partial(program, *arguments), "SciPy": lambda calls=calls: [call() for call in calls]}
        ours, peer = best_times(both, rounds=5).values()
        ratio = figure(peer / SCIPY_ROWS / (ours / len(upper)))
        rows.append([name, f"{seconds:.1f}", figure(1e6 * ours / len(upper)), f"{ratio}×"])
    return markdown([f"{ROWS:,} rows", "compile, s", "µs per point", "SciPy, over ours"], rows)


def hard():
    rows = []
    for size, width in ((3, None), (3, 2), (4, None), (4, 2)):
        lower, upper = jax.tree.map(lambda end: end - 7, draw(size, width, ROWS // 2)[:2])
        cases = {"hard": (lower, upper, 1.25 * np.eye(size) - 0.25), "ordinary": draw(size, width, ROWS // 2)}
        calls = {name: partial(jax.jit(logcdf), *jax.device_put(case)) for name, case in cases.items()}
        seconds, of_ordinary = best_times(calls, rounds=3).values()
        name = f"d = {size}, {'box' if width else 'orthant'}"
        rows.append([name, figure(1e6 * seconds / len(upper)), f"{figure(seconds / of_ordinary)}×"])
    return markdown([f"{ROWS // 2:,} hard rows", "µs per point", "over an ordinary row"], rows)


def lengths():
    rows = []
    for size in 3, 4:
        few, many = (jax.device_put(draw(size, rows=count)) for count in (2000, 200_000))
        programs = [compiled(logcdf, *arguments)[0] for arguments in (few, many)]
        calls = {
            "few": partial(programs[0], *few),
            "many": partial(programs[1], *many),
            "eager": partial(logcdf, *many),
        }
        seconds = best_times(calls, rounds=3)
        ratios = seconds["many"] / (100 * seconds["few"]), seconds["eager"] / seconds["many"]
        scratch = programs[1].memory_analysis().temp_size_in_bytes / 200_000
        rows.append([f"d = {size}", *(f"{ratio:.2f}×" for ratio in ratios), figure(scratch)])
    header = [
        "200,000 orthants",
        "time per point, over that among 2,000",
        "outside `jit`, over inside",
        "scratch bytes per point",
    ]
    return markdown(header, rows)


def probit_gradient(size, rows=1000):
    """Return the seconds of one gradient of a log-likelihood, which is what a step of NUTS takes."""
    generator, corr = np.random.default_rng(0), draw(size)[2]
    index = generator.normal(size=(rows, size))
    signs = np.sign(index + generator.multivariate_normal(np.zeros(size), corr, rows))

    def loglik(index, corr):
        return logcdf(None, signs * index, signs[:, :, None] * corr * signs[:, None]).sum()

    call = partial(jax.jit(jax.value_and_grad(loglik, (0, 1))), *jax.device_put((index, corr)))
    return best_times({"gradient": call})["gradient"]


def in_use():
    rows = [
        [f"One gradient for NUTS, d = {size}", f"{figure(1e3 * probit_gradient(size))} ms"] for size in (3, 4)
    ]
    return markdown(["", "time"], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    tables = {table.__name__: table for table in (ordinary, lengths, hard, in_use)}
    for name in sys.argv[1:] or tables:
        print(tables[name](), end="\n\n", flush=True)
