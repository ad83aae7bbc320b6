"""Measure the errors and write docs/accuracy.md: python -m tests.reference.page"""

from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy
from scipy.stats import multivariate_normal

import jax_bvn as bvn
from tests.benchmarks.peers import jax_cdf
from tests.benchmarks.timing import markdown
from tests.reference import quadrature, tables
from tests.reference.derivatives import derivatives
from tests.reference.errors import (
    LIMITS,
    SINGLE_LIMITS,
    double_errors,
    gradient_errors,
    relative,
    single_errors,
)
from tests.reference.student_t import LINE, PLANE

DOCS = Path(__file__).parents[2] / "docs"
PAGE = """\
# Accuracy

This page is written by `python -m tests.reference.page`, in a few minutes. It was run on a CPU with
JAX {jax} and SciPy {scipy}. GPU and TPU are unmeasured.

The reference is Gauss-Legendre quadrature of the defining integrals in mpmath, good to 30 digits, which
shares no method with the package. The tables give the largest error among 100 random points in each
[region](../tests/reference/regions.py), and the limit that the tests enforce. `pytest -m sweep` checks new
draws. Errors on the paper's two million triplets are with [the paper's tables](paper.md).

- *relative* applies to results above 1e-300. Smaller ones only have to be that small too.
- *log* is the error of the log, divided by max(1, |log|).
- *gradient* is the largest relative error of a component of the log's gradient.
- float32 is measured against float64 on the same rounded arguments, its gradient in the maximum norm.

## Beside other implementations

![Relative error of the CDF over x and y, for three implementations and two correlations](images/accuracy.png)

An error of 1 or more means that no digit is right. The third column is Owen's formula (eq. 13) on
`jax.scipy.special.owens_t`. [More dimensions](multivariate.md#accuracy) and the
[skew normal](skew_normal.md#accuracy) have their errors on their own pages.

## `cdf` and `logcdf`

{logcdf}

## `rectangle` and `log_rectangle`

{log_rectangle}

## `owens_t`

{owens_t}

## Higher derivatives of `logcdf`

As differences of products of first derivatives they would lose digits far out, so there they come from
[expansions](method.md) in which the large terms have been cancelled. The table has the absolute error at
x = y and ρ = 0.5, where the largest entry of the Hessian in x and y is about 1.

{higher}

## Student's t

The references are the incomplete beta integral and, in two dimensions, quadrature in polar coordinates, both
in mpmath. The [300 points and 300 boxes](../tests/reference/student_t.py) have ν from 0.01 up, far and thin
boxes, and |ρ| up to 1 - 1e-7. Each error is divided by the larger of 1 and the true value. The bivariate
derivatives have [limits of their own](student_t.md#edges-and-limits).

{student}

## Limits of Φ₂

- XLA on CPU flushes subnormal numbers to zero, so `cdf` is 0 below about 2e-308 (1e-38 in float32).
  Use `logcdf` there.
- A limit beyond 1e130 in size (1e11 in float32) acts as that bound in gradients and in rectangles. `logcdf`
  itself stays right until its value overflows.
- `log_rectangle` is -inf if the product of the two widths underflows.
- The gradient of `log_rectangle` in a limit is about ±1/width. Shifting both limits of a thin box adds two
  such terms, which leaves an absolute error of a few ulps of 1/width.
- With |x| above 1e3, ρ within 1e-10 of -1 and x + y near 0, the gradient of `logcdf` can miss its limit: the
  two terms of eq. 13 cancel by up to 1/√(1 + ρ).
"""


def error_table(name):
    table = tables.load(name)
    columns = [
        (measure, error, LIMITS[name][measure]) for measure, error in double_errors(name, table).items()
    ]
    if name != "owens_t":
        columns.append(("gradient", gradient_errors(name, table), LIMITS[name]["gradient"]))
        singles = single_errors(name, table.arguments).items()
        columns += [(f"float32 {measure}", error, SINGLE_LIMITS[measure]) for measure, error in singles]
    rows = [
        [region, *(f"{error[table.region == region].max():.1e}" for _, error, _ in columns)]
        for region in dict.fromkeys(table.region)
    ]
    rows.append(["**limit**", *(f"**{limit:.1e}**" for *_, limit in columns)])
    return markdown(["region", *(measure for measure, *_ in columns)], rows).replace("0.0e+00", "0")


def higher_derivatives():
    hessian = jax.jit(jax.hessian(lambda point: bvn.logcdf(*point)))
    functions = hessian, jax.jit(jax.jacfwd(hessian))
    rows = []
    for x in (-1, -10, -100, -1000):
        exact = derivatives((x, x, 0.5), 3, quadrature.logcdf(x, x, 0.5))[1:]
        rows.append([x])
        for dtype in (np.float64, np.float32):
            for function, expected in zip(functions, exact, strict=True):
                error = abs(function(np.array([x, x, 0.5], dtype)) - expected)
                rows[-1].append(f"{error[(slice(2),) * error.ndim].max():.0e}")
    return markdown(["x", "second", "third", "float32 second", "float32 third"], rows)


def student():
    def bivariate(x_lower, x, y_lower, y, rho, df, is_box):
        lower = jnp.stack([x_lower, y_lower]) if is_box else None
        shape = jnp.array([[1, rho], [rho, 1]], rho.dtype)
        return bvn.multivariate_t.logcdf(jnp.stack([x, y]), shape=shape, df=df, lower_limit=lower)

    line, plane = (np.loadtxt(path, delimiter=",").T for path in (LINE, PLANE))
    is_orthant = np.isinf(plane[[0, 2]]).all(axis=0)
    cases = {
        "`student_t.logcdf`": (bvn.student_t.logcdf, line),
        "`multivariate_t.logcdf`, d = 2": (partial(bivariate, is_box=False), plane[:, is_orthant]),
        "the same with `lower_limit`": (partial(bivariate, is_box=True), plane[:, ~is_orthant]),
    }
    rows = []
    for name, (function, table) in cases.items():
        arguments, value = table[:-3], jax.jit(jax.vmap(function))
        grad_df = jax.grad(function, len(arguments) - 1)
        computed = (
            value(*arguments),
            *jax.jit(jax.vmap(jax.value_and_grad(grad_df, len(arguments) - 1)))(*arguments),
        )
        single = arguments.astype("float32")
        if len(single) > 2:  # In float32, a matrix any closer to singular counts as singular.
            single[4] = single[4].clip(-0.9999995, 0.9999995)
        pairs = [
            *zip(computed, table[-3:], strict=True),
            (value(*single), np.array(value(*single.astype(float)))),
        ]
        with np.errstate(invalid="ignore"):
            errors = [np.where(a == b, 0, abs(np.array(a) - b) / np.maximum(1, abs(b))) for a, b in pairs]
        rows.append([name, *(f"{error.max():.0e}" for error in errors)])
    return markdown(["function", "log", "derivative in ν", "second in ν", "float32 log"], rows)


def heat_map():
    limits = np.linspace(-11.8, 3.8, 40)
    x, y = np.meshgrid(limits, limits)
    figure, panels = plt.subplots(2, 3, figsize=(9.5, 6), sharex=True, sharey=True, layout="constrained")
    for row, rho in zip(panels, (-0.7, 0.7), strict=True):
        exact = np.zeros_like(x)
        for i, j in zip(*np.triu_indices(len(limits)), strict=True):
            exact[i, j] = exact[j, i] = quadrature.cdf(limits[i], limits[j], rho)
        results = {
            "jax_bvn.cdf": bvn.cdf(x, y, rho),
            "SciPy's multivariate_normal.cdf": multivariate_normal.cdf(
                np.dstack([x, y]), cov=[[1, rho], [rho, 1]]
            ),
            "Owen's formula on JAX's owens_t": jax_cdf(x, y, rho),
        }
        for panel, (name, result) in zip(row, results.items(), strict=True):
            error = np.clip(relative(result, exact), 1e-16, 1)
            mesh = panel.pcolormesh(x, y, error, norm="log", vmin=1e-16, vmax=1, cmap="magma_r")
            panel.set_title(f"{name}\nρ = {rho}", fontsize=10)
    plt.setp(panels[-1], xlabel="x")
    plt.setp(panels[:, 0], ylabel="y")
    figure.colorbar(
        mesh, ax=panels, label="relative error of Φ₂(x, y; ρ); at 1, no digit is right", extend="max"
    )
    figure.savefig(DOCS / "images" / "accuracy.png", dpi=100)


def main():
    jax.config.update("jax_enable_x64", True)
    heat_map()
    parts = {name: error_table(name) for name in LIMITS} | {"student": student()}
    text = PAGE.format(jax=jax.__version__, scipy=scipy.__version__, higher=higher_derivatives(), **parts)
    (DOCS / "accuracy.md").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
