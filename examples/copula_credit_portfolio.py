"""Calibrate a one-factor credit portfolio to joint default probabilities, and find what moves it.

The obligors and their quotes are made up: the quotes come from known loadings, with 3% noise.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.special import ndtri

import jax_bvn as bvn
from jax_bvn import copula

jax.config.update("jax_enable_x64", True)

names = ["bank", "insurer", "utility", "carmaker", "airline", "retailer", "miner", "builder"]
default = np.array([0.002, 0.004, 0.003, 0.015, 0.05, 0.03, 0.02, 0.04])
true_loadings = np.array([0.75, 0.7, 0.3, 0.6, 0.55, 0.4, 0.45, 0.65])
barrier = ndtri(default)

first, second = np.triu_indices(len(names), 1)
x, y = barrier[first], barrier[second]
noise = np.exp(np.random.default_rng(0).normal(0, 0.03, len(first)))
quotes = noise * np.asarray(bvn.cdf(x, y, true_loadings[first] * true_loadings[second]))

# P(i and j default), which for i = j is the probability that i defaults.
targets = np.diag(default)
targets[first, second] = targets[second, first] = quotes
result = copula.calibrate(targets=targets, factors=1)
loadings = result.loadings[:, 0]
print(f"converged: {result.converged}; quotes are missed by {np.sqrt(result.loss):.1%} (root mean square)")
for name, fitted, true in zip(names, loadings, true_loadings, strict=True):
    print(f"{name:>9}: loading {fitted:.3f} (true {true:.2f})")


def implied(log_quote, log_default, other_barrier):
    own_barrier = jax.scipy.special.ndtri(jax.numpy.exp(log_default))
    return copula.implied_rho(own_barrier, other_barrier, jax.numpy.exp(log_quote))


# Each quote implies a correlation of its own. Its derivatives come from the implicit function theorem.
sensitivities = jax.vmap(jax.value_and_grad(implied, argnums=(0, 1)))
rho, (to_quote, to_default) = sensitivities(np.log(quotes), np.log(default[first]), y)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
left.axline((0.3, 0.3), slope=1, color="0.7", zorder=0)
left.plot(rho, result.corr[first, second], "o")
left.set(
    xlabel="ρ implied by the pair's own quote",
    ylabel="ρ of the one-factor model",
    title="28 pairs, 8 loadings",
)
right.semilogx(quotes, 0.1 * to_quote, "o", label="the joint default probability")
right.semilogx(quotes, 0.1 * to_default, "s", label="the first obligor's default probability")
right.set(xlabel="joint default probability", ylabel="change in implied ρ", title="Sensitivities")
right.legend(title="a 10% rise in", loc="center right", bbox_to_anchor=(1, 0.44), framealpha=1)
figure.savefig("copula_credit_portfolio.png", dpi=110)

assert result.converged
assert np.abs(loadings - true_loadings).max() < 0.02
# The slope of the inverse is the inverse of the slope: ∂Φ₂/∂ρ is the density φ₂.
np.testing.assert_allclose(to_quote, quotes / bvn.pdf(x, y, rho), rtol=1e-9)
