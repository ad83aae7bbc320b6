"""Print the worst errors of `multivariate_t.logcdf`: python -m tests.reference.student_errors"""

import jax
import numpy as np

from jax_bvn import multivariate_t
from tests.benchmarks.timing import markdown
from tests.reference import multivariate_t as reference

SIZES = 3, 5, 10, 20
GROUPS = {
    "centre, tail and box": ("centre", "tail", "box"),
    "limits out to 1e30, and thin boxes": ("far", "mixed", "thin"),
    "ill-conditioned or singular": ("ill-conditioned", "nearly impossible", "rank two"),
}


@jax.jit
@jax.vmap
@jax.value_and_grad
def log_and_derivative(df, lower, upper, corr):
    return multivariate_t.logcdf(upper, shape=corr, df=df, lower_limit=lower)


def worst(size, kinds):
    count = 100 if "rank two" not in kinds else 30 if size <= 10 else 12
    cases = [reference.draw(size, kind, count, seed=1) for kind in kinds]
    case = reference.Case(*map(np.concatenate, zip(*cases, strict=True)))
    rows = [np.resize(part, (300, *part.shape[1:])) for part in (case.df, *case[:3])]  # One compilation.
    values, derivatives = (np.array(part)[: len(case.df)] for part in log_and_derivative(*rows))
    derivative_errors = abs(derivatives - case.derivative) / np.maximum(1, abs(case.derivative))
    return f"{abs(values - case.log_p).max():.0e}, {derivative_errors.max():.0e}"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    table = [[name, *(worst(size, kinds) for size in SIZES)] for name, kinds in GROUPS.items()]
    print(markdown(["Log, derivative in `df`", *(f"d = {size}" for size in SIZES)], table))
