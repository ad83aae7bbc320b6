"""Fit the Gaussian and the t copula to five series of returns, and compare their odds of a joint crash.

The returns are simulated, from neither copula: 30,000 days of correlated normal shocks, in a market whose
volatility drifts between calm and stormy spells. For your own series, replace `returns` with a frame of them.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.signal import lfilter

from jax_bvn import copula

days, generator = 30_000, np.random.default_rng(0)
betas = pd.Series({"banks": 0.8, "energy": 0.6, "retail": 0.7, "software": 0.7, "utilities": 0.5})
market, noise = generator.normal(size=(days, 1)), generator.normal(size=(days, len(betas)))
volatility = 0.01 * np.exp(lfilter([0.12], [1, -0.95], generator.normal(size=days)))
shocks = market * betas.to_numpy() + noise * np.sqrt(1 - betas.to_numpy() ** 2)
returns = pd.DataFrame(volatility[:, None] * shocks, columns=betas.index)

fits = {
    "Gaussian": copula.calibrate(returns, margins="ranks"),
    "Student's t": copula.calibrate(returns, margins="ranks", df="fit"),
}
print(fits["Student's t"])

# A series crashes on a day among its worst `fractions`. A joint crash takes all of them down at once.
fractions = np.geomspace(0.02, 0.3, 10)


def chance_of_joint_crash(rows):
    return np.array([(rows <= returns.quantile(fraction)).all(axis=1).mean() for fraction in fractions])


observed = days * chance_of_joint_crash(returns)
expected = {
    name: days * chance_of_joint_crash(fit.simulate(returns, 500_000, seed=0)) for name, fit in fits.items()
}
table = pd.DataFrame({"observed": observed} | expected, index=[f"worst {f:.1%}" for f in fractions])
print(f"\nDays on which all crash\n{table[::3].round(1)}")

figure, axes = plt.subplots(figsize=(7, 4.5), layout="constrained")
for name, crashes in expected.items():
    axes.loglog(fractions, crashes, label=f"{name} copula")
axes.errorbar(fractions, observed, np.sqrt(observed), fmt="ko", label="observed, ± 1 Poisson error")
axes.set(xlabel="probability of a crash in each series", ylabel=f"days of {days:,} on which all crash")
axes.set_xticks([0.02, 0.05, 0.1, 0.2], ["2%", "5%", "10%", "20%"])
axes.minorticks_off()
axes.set_title("The Gaussian copula understates joint crashes (simulated returns)")
axes.legend(frameon=False)
figure.savefig("copula_joint_crash.png", dpi=110)

misses = {name: abs(crashes - observed) / np.sqrt(crashes) for name, crashes in expected.items()}
assert misses["Student's t"].max() < 2.5 < misses["Gaussian"].max()
