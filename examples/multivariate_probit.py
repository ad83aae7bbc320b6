"""Fit a probit of wheeze at four ages to the Six Cities data, with probit.fit_multivariate."""

import numpy as np

from jax_bvn import datasets, probit

formulas = [f"wheeze{age} ~ smoke" for age in range(7, 11)]
result = probit.fit_multivariate(formulas, datasets.six_cities(), freq_weights="count")
print(result.summary())
print(result.predict({"smoke": [0, 1]}, which=[[0, 0, 0, 0], [1, 1, 1, 1]]).T)

# The same model fitted with R's mvtnorm.
np.testing.assert_allclose(result.llf, -792.03041, rtol=0, atol=1e-5)
np.testing.assert_allclose(result.corr.loc["wheeze8", "wheeze9"], 0.69358, atol=1e-5)
