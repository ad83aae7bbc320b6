"""`method="ghk"` beside the default method and beside plain GHK, and in NUTS beside latent variables.

python -m tests.benchmarks.likelihood [gradient] [nuts]
"""

import sys
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy import special
from numpyro.diagnostics import effective_sample_size
from numpyro.infer.util import log_density

from examples import bayesian_eight_outcomes as example
from jax_bvn import multivariate_normal as mvn
from jax_bvn._multivariate.qmc.lattice import Lattice
from tests.benchmarks.timing import best_times, figure, markdown

SIZE, ROWS = 10, 4096


def plain_ghk(points, upper, corr, key):
    """The textbook simulator for one row, helped by the same shifted lattice as ours."""
    lattice, factor = Lattice.of(SIZE, points), jnp.linalg.cholesky(corr)
    cube = np.outer(lattice.vector, range(lattice.prime)) % lattice.prime / lattice.prime
    uniforms = jnp.clip(1 - abs(2 * ((cube + jax.random.uniform(key, (SIZE, 1))) % 1) - 1), 1e-15, 1)
    weights, draws = 1.0, []
    for k in range(SIZE):
        mass = special.ndtr((upper[k] - sum(factor[k, j] * z for j, z in enumerate(draws))) / factor[k, k])
        weights *= mass
        draws.append(special.ndtri(jnp.clip(uniforms[k] * mass, 1e-300, 1 - 1e-16)))
    return jnp.log(weights.mean())


def by_plain_ghk(points, upper, corr, key):
    of_row = jax.value_and_grad(partial(plain_ghk, points), (0, 1))
    return jax.lax.map(lambda row: of_row(*row), (upper, corr, jax.random.split(key, ROWS)), batch_size=32)


def by_ours(method, upper, corr, key):
    logs, pull_back = jax.vjp(lambda x, cov: mvn.logcdf(x, cov=cov, method=method, key=key), upper, corr)
    return logs, pull_back(jnp.ones_like(logs))


def probit_rows(largest):
    """Return orthants of outcomes drawn from their own model, which has two factors."""
    generator = np.random.default_rng(0)
    angles, lengths = generator.uniform(0, np.pi, SIZE), np.sqrt(largest * generator.uniform(0.6, 1, SIZE))
    corr = np.where(np.eye(SIZE), 1, np.outer(lengths, lengths) * np.cos(np.subtract.outer(angles, angles)))
    index = generator.normal(0, 0.7, (ROWS, SIZE))
    signs = np.sign(index + generator.multivariate_normal(np.zeros(SIZE), corr, ROWS))
    return signs * index, corr * signs[:, :, None] * signs[:, None, :], jax.random.key(0)


def gradient():
    functions = {"default": partial(by_ours, None), '`method="ghk"`': partial(by_ours, "ghk")}
    functions |= {f"plain GHK, {points:,} points": partial(by_plain_ghk, points) for points in (64, 1024)}
    with jax.enable_x64():
        workloads, programs, compiling = [probit_rows(0.7), probit_rows(0.9)], {}, {}
        for name, function in functions.items():
            start = time.process_time()
            programs[name] = jax.jit(function).lower(*workloads[0]).compile()
            compiling[name] = time.process_time() - start
        results = [{name: jax.device_get(run(*rows)) for name, run in programs.items()} for rows in workloads]
        seconds = best_times({name: partial(run, *workloads[0]) for name, run in programs.items()}, rounds=2)

    def errors(name):
        for by_method in results:
            (logs, (_, in_corr)), (true, (_, expected)) = by_method[name], by_method["default"]
            yield " / ".join(
                f"{np.sqrt(np.mean(error**2)):.1e}" for error in (logs - true, in_corr - expected)
            )

    header = ["", "µs a row", "times as fast", "CPU s to compile", "error, ρ to 0.7", "error, ρ to 0.9"]
    rows = [
        [name, *map(figure, (time_ / ROWS * 1e6, seconds["default"] / time_, compiling[name]))]
        + (["", ""] if name == "default" else list(errors(name)))
        for name, time_ in seconds.items()
    ]
    print(markdown(header, rows))


def latent_model(x, y):
    """Sample the latent variables, each on the side of 0 that its outcome gives (Albert and Chib, 1993)."""
    index, factor = example.priors(x)
    sizes = numpyro.sample("sizes", dist.ImproperUniform(dist.constraints.positive, (), y.shape))
    numpyro.factor("y", dist.MultivariateNormal(index, scale_tril=factor).log_prob((2 * y - 1) * sizes).sum())


def nuts():
    x, y = example.simulate(1000)
    rows, runs = [], {}
    for name, model, draws, depth in (
        ("GHK", example.model, 250, 5),
        ("latent variables", latent_model, 1000, 10),
    ):
        correlations, divergences, seconds = example.fit(model, x, y, draws, depth)
        runs[name] = seconds, effective_sample_size(correlations[None]).min()
        rows.append([name, f"{draws:,}", divergences, *map(figure, (*runs[name], runs[name][1] / seconds))])

    def gradient_at_the_truth(method):
        truth = {"intercept": np.linspace(-0.8, 0.8, 8), "slope": np.linspace(0.7, -0.5, 8)}
        truth["factor"] = np.linalg.cholesky(example.CORR)
        return partial(
            jax.jit(jax.grad(lambda at: log_density(example.model, (x, y, method), {}, at)[0])), truth
        )

    each = best_times({method: gradient_at_the_truth(method) for method in (None, "ghk")}, rounds=3)
    seconds, effective = runs["GHK"][0] * each[None] / each["ghk"], runs["GHK"][1]
    rows.append(["default method, projected", "", "", figure(seconds), "", figure(effective / seconds)])
    print(markdown(["", "draws", "divergences", "seconds", "effective draws", "a second"], rows))


if __name__ == "__main__":
    for table in sys.argv[1:] or ("gradient", "nuts"):
        {"gradient": gradient, "nuts": nuts}[table]()
