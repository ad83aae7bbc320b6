"""Impute a survey, and make a synthetic one, from the 1996 American National Election Studies.

A fifth of the answers are hidden. A copula is calibrated on the rest, and never sees them.
"""

import matplotlib.pyplot as plt
import numpy as np

from jax_bvn import copula, datasets

PANELS = [("selfLR", "PID"), ("educ", "income"), ("PID", "age")]
LABELS = {
    "selfLR": "self: left to right",
    "PID": "Democrat to Republican",
    "educ": "education",
    "income": "income bracket",
    "age": "age",
}
generator = np.random.default_rng(0)
survey = datasets.anes96().drop(columns="conservative")
ordinal = survey.columns.drop("age")
incomplete = survey.astype("Int64").mask(generator.random(survey.shape) < 0.2)
result = copula.calibrate(incomplete, ordinal, margins="ranks")

filled = result.impute(incomplete)
ratios = abs(filled - survey).sum() / abs(incomplete.fillna(incomplete.median()) - survey).sum()
print(f"The error of the filled answers, over that of the column's median:\n{ratios.round(2).to_string()}")

synthetic = result.simulate(incomplete, 50_000, seed=0)
distance = abs(copula.calibrate(synthetic, ordinal, margins="ranks").corr - result.corr).max(axis=None)
print(f"A fit to {len(synthetic):,} simulated rows is within {distance:.3f} of every correlation.")

figure, grid = plt.subplots(3, 2, figsize=(7, 8.4), sharex="row", sharey="row", layout="constrained")
for row, (x, y) in zip(grid, PANELS, strict=True):
    for axes, data, colour in zip(row, (survey, synthetic[: len(survey)]), ("C0", "C1"), strict=True):
        jittered = data[[x, y]].to_numpy(float) + generator.uniform(-0.3, 0.3, (len(data), 2))
        axes.scatter(*jittered.T, s=9, color=colour, alpha=0.45, linewidths=0)
        axes.set_xlabel(LABELS[x])
    row[0].set_ylabel(LABELS[y])
grid[0, 0].set_title("944 respondents")
grid[0, 1].set_title("944 simulated rows")
figure.savefig("copula_synthetic_survey.png", dpi=100)

assert result.converged
assert filled.mask(incomplete.isna()).equals(incomplete)
assert ratios.mean() < 0.85
assert distance < 0.02
