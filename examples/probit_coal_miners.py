"""Breathlessness and wheeze among 18,282 coal miners: a bivariate probit, from formulas to a plot.

Both symptoms rise with age. The question is whether they go together more than age alone explains.
"""

import matplotlib.pyplot as plt
import numpy as np

from jax_bvn import datasets, probit

miners = datasets.coal_miners()
result = probit.fit("breathless ~ age", "wheeze ~ age", miners, freq_weights="count")
print(result.summary())

print("\nAverage effect of one more year of age:")
print(result.marginal_effects()[["estimate", "se", "lower", "upper"]].round(5))

ages = np.linspace(20, 64, 89)
joint = result.predict({"age": ages})
independent = result.predict({"age": ages}, "marginal").prod(axis="columns")
counts = miners.pivot(index="age", columns=["breathless", "wheeze"], values="count")
observed = counts.div(counts.sum(axis="columns"), axis="index")

figure, axes = plt.subplots(figsize=(7, 4.2), layout="constrained")
for (breathless, wheeze), label in {(1, 1): "both", (0, 1): "wheeze only", (1, 0): "breathless only"}.items():
    (line,) = axes.plot(ages, joint[f"breathless={breathless}, wheeze={wheeze}"], label=label)
    axes.plot(observed[breathless, wheeze], "o", color=line.get_color())
axes.plot(ages, independent, "--", color="C0", label="both, if they were independent")
axes.set(xlabel="age", ylabel="probability", ylim=0)
axes.set_title(f"Fitted (lines) and observed (points) symptoms, ρ = {result.rho:.3f}")
axes.legend(frameon=False)
figure.savefig("probit_coal_miners.png", dpi=110)

# gretl's biprobit gives the same log-likelihood, and the fit is within two points of every observed share.
assert abs(result.llf + 12853.083066) < 1e-6
fitted = result.predict({"age": observed.index}).to_numpy()
assert np.abs(fitted - observed[[(1, 1), (1, 0), (0, 1), (0, 0)]].to_numpy()).max() < 0.02
