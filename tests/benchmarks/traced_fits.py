"""Time the fits under `grad` and `vmap`: python -m tests.benchmarks.traced_fits"""

import time
from functools import partial

import jax
import numpy as np

from jax_bvn import copula, datasets, probit
from tests.benchmarks.timing import best_times, markdown


def probit_arrays(kind, rows, regressors=10):
    generator = np.random.default_rng(0)
    x1, x2 = generator.normal(size=(2, rows, regressors))
    errors = generator.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], rows).T
    latent = [0.3 * x.sum(axis=1) + error for x, error in zip((x1, x2), errors, strict=True)]
    y1, y2 = (np.digitize(scores, [-1, 0, 1] if kind == "ordered" else [0]) for scores in latent)
    data = {"x1": x1, "x2": x2, "weights": generator.integers(3, size=rows).astype(float)}
    options = {"ordered": {"y2": y2, "levels": (4, 4)}, "partial": {"y1": y1 * y2}}.get(kind, {"y2": y2})
    return jax.device_put(data), {"y1": y1, "kind": kind} | options


def gradient_row(kind, rows):
    data, options = probit_arrays(kind, rows)
    labels = jax.device_put({name: options.pop(name) for name in ("y1", "y2") if name in options})

    def estimate(name, data, labels):
        return getattr(probit.fit_arrays(**data, **labels, **options), name)

    functions = {"fit": lambda data, labels: probit.fit_arrays(**data, **labels, **options)}
    functions |= {name: jax.value_and_grad(partial(estimate, name)) for name in ("rho", "rho_se")}
    calls, compiling = {}, []
    for name, function in functions.items():
        start = time.perf_counter()
        calls[name] = partial(jax.jit(function).lower(data, labels).compile(), data, labels)
        compiling.append(f"{time.perf_counter() - start:.0f}")
    assert calls["fit"]().converged
    best = best_times(calls)
    ratios = [f"{best[name] / best['fit']:.2f}×" for name in ("rho", "rho_se")]
    return [f"{kind}, {rows:,} rows", f"{1e3 * best['fit']:.1f}", *ratios, ", ".join(compiling)]


def bootstrap_row(names, factors, count=200):
    items = datasets.anes96()[names]
    codes = (items - items.min()).to_numpy(float)
    resamples = np.random.default_rng(0).multinomial(len(items), [1 / len(items)] * len(items), count)
    levels = tuple(items.nunique())
    batch = jax.jit(jax.vmap(lambda w: copula.calibrate_arrays(codes, levels, factors=factors, weights=w)))

    def loop():
        return [copula.calibrate(items, True, factors=factors, freq_weights=w).corr for w in resamples]

    start = time.perf_counter()
    fits = jax.block_until_ready(batch(resamples))
    first = time.perf_counter() - start
    gap = abs(fits.corr - np.array(loop())).max()
    best = best_times({"batch": partial(batch, resamples), "loop": loop}, rounds=1)
    label = f"{', '.join(names)}; {'one factor' if factors else 'full'}"
    return [
        label,
        f"{first:.0f}",
        f"{best['batch']:.2f}",
        f"{best['loop'] / best['batch']:.0f}×",
        f"{gap:.0e}",
    ]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    cases = [("binary", 1000), ("binary", 100_000), ("selection", 10_000), ("ordered", 10_000)]
    header = ["`fit_arrays`", "fit, ms", "with the gradient of `rho`", "of `rho_se`", "to compile each, s"]
    print(markdown(header, [gradient_row(*case) for case in cases]), end="\n\n", flush=True)
    cases = [(["selfLR", "PID", "ClinLR"], None), (["educ", "income", "ClinLR"], 1)]
    header = [
        "200 resamples of anes96",
        "first call, s",
        "later, s",
        "a loop over `calibrate`",
        "they differ by",
    ]
    print(markdown(header, [bootstrap_row(*case) for case in cases]))
