"""Derivatives of the log of a one-factor orthant by quadrature, and the errors of the sampled ones.

python -m tests.reference.derivative_errors prints the table of docs/multivariate.md.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from jax_bvn import multivariate_normal as mvn
from tests.benchmarks.timing import markdown


def exact(order, upper, loadings):
    """Return the gradient or the Hessian, in the limits and then the correlations above the diagonal.

    By Plackett's identity ∂/∂ρᵢⱼ is ∂²/∂xᵢ∂xⱼ, which goes under the integral over the factor.
    """
    size, spreads = len(upper), np.sqrt(1 - loadings**2)[:, None]
    factor = np.arange(-9, 9, spreads.min() / 6)
    z = (upper[:, None] - loadings[:, None] * factor) / spreads
    density, weights = stats.norm.pdf(z) / spreads, stats.norm.pdf(factor)
    orders = np.array([special.ndtr(z), density, -z * density / spreads, (z * z - 1) * density / spreads**2])

    def derivative(*indices):
        return orders[np.bincount(np.array(indices, int), minlength=size), range(size)].prod(axis=0) @ weights

    parameters = [*((i,) for i in range(size)), *zip(*np.triu_indices(size, 1), strict=True)]
    gradient = np.array([derivative(*a) for a in parameters]) / derivative()
    if order == 1:
        return gradient
    second = np.array([[derivative(*a, *b) for b in parameters] for a in parameters]) / derivative()
    return second - np.outer(gradient, gradient)


@jax.jit(static_argnums=0)
def sampled(order, upper, loadings):
    size, pairs = len(upper), np.triu_indices(len(upper), 1)

    def logcdf(point):
        half = jnp.zeros((size, size)).at[pairs].set(point[size:])
        return mvn.logcdf(point[:size], cov=half + half.T + jnp.eye(size))

    point = jnp.concatenate([upper, jnp.outer(loadings, loadings)[pairs]])
    return (jax.grad if order == 1 else jax.hessian)(logcdf)(point)


def error(order, row):
    """Return the largest error over the largest entry."""
    expected = exact(order, *row)
    return abs(np.asarray(sampled(order, *row)) - expected).max() / abs(expected).max()


def likelihood_rows(size, rho, count):
    """Yield orthants of a probit whose outcomes were drawn from its own model."""
    generator = np.random.default_rng(size)
    for row in range(count):
        index = generator.normal() + generator.normal(0, (0.1, 0.6)[row % 2], size)
        signs = np.sign(index + rho**0.5 * generator.normal() + generator.normal(0, (1 - rho) ** 0.5, size))
        yield signs * index, signs * rho**0.5


def worst(order, size, rho):
    count = 60 if order == 1 else 5 if size == 10 and rho > 0.9 else 12  # Those take half a minute each.
    errors = np.array([error(order, row) for row in likelihood_rows(size, rho, count)])
    return f"{np.nanmax(errors):.0e}" + f", {np.isnan(errors).sum()} NaN" * bool(np.isnan(errors).any())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    rhos = 0.5, 0.95, 0.995
    table = [
        [f"{name}, d = {size}", *(worst(order, size, rho) for rho in rhos)]
        for order, name in ((1, "Gradient"), (2, "Hessian"))
        for size in (5, 10)
    ]
    print(markdown(["", *(f"ρ = ±{rho}" for rho in rhos)], table))
