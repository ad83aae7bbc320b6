"""Polychoric correlations of the 1996 American National Election Studies, beside Pearson's.

Coding an opinion as a few numbered levels weakens its Pearson correlations. The polychoric correlation
estimates that of the opinions underneath. Age is continuous, so its correlations are polyserial.
"""

import matplotlib.pyplot as plt
import numpy as np

from jax_bvn import copula, datasets

LABELS = {
    "vote": "votes for Dole",
    "PID": "Republican",
    "selfLR": "self: right",
    "ClinLR": "Clinton: right",
    "income": "income",
    "educ": "education",
    "age": "age",
}
survey = datasets.anes96()[list(LABELS)]
result = copula.correlation_matrix(survey, ordinal=survey.columns.drop("age"))
pearson = survey.corr()
print(result.corr.round(3))
print(f"The largest standard error is {result.se.to_numpy().max():.3f}.")

shown = np.where(np.tri(len(LABELS), dtype=bool), result.corr, pearson)
np.fill_diagonal(shown, np.nan)
figure, axes = plt.subplots(figsize=(6.6, 5.4), layout="constrained")
figure.colorbar(axes.imshow(shown, cmap="RdBu_r", vmin=-1, vmax=1), shrink=0.8)
for row, column in np.argwhere(~np.isnan(shown)):
    value = shown[row, column]
    axes.text(
        column, row, f"{value:.2f}", ha="center", va="center", color="white" if abs(value) > 0.55 else "black"
    )
axes.set_xticks(range(len(LABELS)), LABELS.values(), rotation=35, ha="right")
axes.set_yticks(range(len(LABELS)), LABELS.values())
axes.set_title("Latent (below the diagonal) and Pearson (above)")
figure.savefig("copula_survey_heat_map.png", dpi=110)

assert result.converged
assert result.positive_definite
assert result.corr.loc["vote", "PID"] > pearson.loc["vote", "PID"] + 0.05
# lavaan's lavCor gives this value.
assert abs(result.corr.loc["selfLR", "PID"] - 0.6323404) < 1e-6
