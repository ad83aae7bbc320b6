"""Calibrate a one-factor credit portfolio to default probabilities, and find which of them move its risk.

One gradient through the calibration gives every sensitivity. The obligors and their quotes are made up: the
quotes come from known loadings, with 3% noise.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.special import ndtri

import jax_bvn as bvn
from jax_bvn import copula

jax.config.update("jax_enable_x64", True)

names = ["bank", "insurer", "utility", "carmaker", "airline", "retailer", "miner", "builder"]
exposure = np.array([30.0, 20, 15, 10, 5, 8, 6, 6])
default = np.array([0.002, 0.004, 0.003, 0.015, 0.05, 0.03, 0.02, 0.04])
true_loadings = np.array([0.75, 0.7, 0.3, 0.6, 0.55, 0.4, 0.45, 0.65])

# The inputs are P(i and j default) for i ≤ j, which for i = j is the probability that i defaults.
first, second = np.triu_indices(len(names))
rho = np.where(first == second, 1, true_loadings[first] * true_loadings[second])
noise = np.where(first == second, 0, np.random.default_rng(0).normal(0, 0.03, len(first)))
quotes = np.exp(noise) * np.asarray(bvn.cdf(ndtri(default[first]), ndtri(default[second]), rho))


def stress_loss(quotes):
    """Return the mean loss in the worst 0.1% of economies, and the fit behind it."""
    targets = jnp.zeros((len(names),) * 2).at[first, second].set(quotes).at[second, first].set(quotes)
    fit = copula.calibrate_arrays(targets=targets, factors=1)
    default_in_stress = bvn.cdf(fit.thresholds[:, 0], ndtri(0.001), fit.loadings[:, 0]) / 0.001
    return exposure @ default_in_stress, fit


risk_and_gradient = jax.jit(jax.value_and_grad(stress_loss, has_aux=True))
(risk, fit), gradient = risk_and_gradient(quotes)
print(f"converged: {fit.converged}; quotes are missed by {np.sqrt(fit.loss):.1%} (root mean square)")
print(f"mean loss in stress: {risk:.2f} of {exposure.sum():.0f}")

# The check takes two more calibrations for each input.
bumps = 1e-4 * np.diag(quotes)
up, down = (np.array([risk_and_gradient(quotes + sign * bump)[0][0] for bump in bumps]) for sign in (1, -1))
by_gradient, by_refits = 0.1 * quotes * np.asarray(gradient), 0.1 * (up - down) / 2e-4

# With its joint defaults held, a riskier obligor is a less correlated one. So the loss in stress can fall.
print("\nThe largest effects of a 10% rise in one probability:\n" + f"{'gradient':>29} {'refits':>8}")
for entry in np.argsort(-abs(by_gradient))[:6]:
    label = " and ".join(dict.fromkeys([names[first[entry]], names[second[entry]]]))
    print(f"{label:>20} {by_gradient[entry]:8.4f} {by_refits[entry]:8.4f}")

table = np.full((len(names),) * 2, np.nan)
table[second, first] = by_gradient
figure, axes = plt.subplots(figsize=(7, 5), layout="constrained")
limit = abs(by_gradient).max()
figure.colorbar(axes.imshow(table, cmap="RdBu_r", vmin=-limit, vmax=limit), label="change in the loss")
axes.set_xticks(range(len(names)), names, rotation=45, ha="right")
axes.set_yticks(range(len(names)), names)
axes.set_title(f"A 10% rise in P(i and j default), on a stress loss of {risk:.1f}")
axes.spines[:].set_visible(False)
figure.savefig("copula_credit_portfolio.png", dpi=110)

assert fit.converged
assert abs(fit.loadings[:, 0] - true_loadings).max() < 0.02
np.testing.assert_allclose(by_gradient, by_refits, rtol=0, atol=1e-7)
