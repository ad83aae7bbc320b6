"""Draw the time per point against the number of points: python -m tests.benchmarks.sizes"""

from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jax_bvn as bvn
from tests.benchmarks import peers
from tests.benchmarks.kernel import draw, on_device, with_gradient
from tests.benchmarks.timing import best_times, keep_freed_memory

PICTURE = Path(__file__).parents[2] / "docs" / "images" / "speed.png"
SIZES = [10**power for power in range(7)]
# label: the style of its line, and its function
CONTENDERS = {
    "jax_bvn.cdf": ("C0o-", bvn.cdf),
    "jax_bvn.logcdf with its gradient": ("C0s--", with_gradient(bvn.logcdf)),
    "Genz's 20-node rule in JAX": ("C3o-", peers.genz_cdf),
    "Owen's formula on JAX's owens_t": ("C1o-", peers.jax_cdf),
    "its log with its gradient": ("C1s--", with_gradient(peers.jax_logcdf)),
    "Owen's formula on SciPy's owens_t": ("C2o-", peers.scipy_cdf),
    "for scale, one exp a point in JAX": ("k:", lambda x, y, rho: jnp.exp(x + y * rho)),
}


def seconds(size):
    arguments = draw("probit", size)
    calls = {
        label: partial(function, *arguments)
        if function is peers.scipy_cdf
        else on_device(function, arguments)
        for label, (_, function) in CONTENDERS.items()
    }
    return best_times(calls, rounds=3 if size > 1000 else 10)


def main():
    keep_freed_memory()
    jax.config.update("jax_enable_x64", True)
    times = {size: seconds(size) for size in SIZES}
    figure, axes = plt.subplots(figsize=(9.5, 4.2), layout="constrained")
    for label, (style, _) in CONTENDERS.items():
        axes.loglog(
            SIZES, [1e9 * times[size][label] / size for size in SIZES], style, label=label, markersize=4
        )
    axes.set(xlabel="points per call", ylabel="ns per point", title="Time of Φ₂ in float64; lower is faster")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(PICTURE, dpi=100)


if __name__ == "__main__":
    main()
