"""Fit the Gaussian and the t copula to two series of returns, and compare their odds of a joint crash.

The returns are simulated, from neither copula: 40 years of correlated normal shocks, in a market whose
volatility drifts between calm and stormy spells.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.signal import lfilter

from jax_bvn import copula

days, generator = 10_000, np.random.default_rng(0)
volatility = 0.01 * np.exp(lfilter([0.12], [1, -0.95], generator.normal(size=days)))
returns = volatility[:, None] * generator.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], days)

u, v = copula.pseudo_observations(returns).T
fits = {"Gaussian": copula.fit(u, v), "Student's t": copula.fit(u, v, family="t")}
print(fits["Student's t"])

# A crash is a day among the worst `fraction` of a series. The Gaussian's df is None.
fraction = np.geomspace(0.002, 0.2, 13)
crashes = (np.maximum(u, v)[:, None] <= fraction).sum(axis=0)
chances = {name: np.asarray(copula.cdf(fraction, fraction, fit.rho, df=fit.df)) for name, fit in fits.items()}

print(f"\nDays on which both crash\n{'worst':>6} {'observed':>9} {'Gaussian':>9} {'t':>6}")
for row in list(zip(fraction, crashes, *(days * chance for chance in chances.values()), strict=True))[::3]:
    print("{:6.1%} {:9d} {:9.1f} {:6.1f}".format(*row))

figure, axes = plt.subplots(figsize=(7, 4.5), layout="constrained")
for name, chance in chances.items():
    axes.loglog(fraction, chance, label=f"{name} copula")
axes.errorbar(
    fraction, crashes / days, np.sqrt(crashes) / days, fmt="ko", label="observed, ± 1 Poisson error"
)
axes.set(xlabel="probability of a crash in each series", ylabel="probability that both crash on one day")
axes.set_title("The Gaussian copula understates joint crashes (simulated returns)")
axes.legend(frameon=False)
figure.savefig("copula_joint_crash.png", dpi=110)

misses = {name: abs(days * chance - crashes) / np.sqrt(crashes) for name, chance in chances.items()}
assert misses["Student's t"].max() < 2.5 < misses["Gaussian"].max()
