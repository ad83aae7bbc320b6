"""Which respondents move ρ the most? One gradient in the weights answers for all 944 of them."""

import jax
import numpy as np

from jax_bvn import datasets, probit

jax.config.update("jax_enable_x64", True)

survey = datasets.anes96(as_frame=False)
ones = np.ones(len(survey["vote"]))
x1 = np.column_stack([ones, survey["PID"], survey["age"], survey["educ"]])
x2 = np.column_stack([ones, survey["age"], survey["educ"], survey["income"]])


@jax.jit
@jax.value_and_grad
def rho_and_influence(weights):
    return probit.fit_arrays(x1, x2, survey["vote"], survey["conservative"], weights=weights).rho


rho, influence = rho_and_influence(ones)
print(f"ρ = {rho:.4f}\nIts change without one row:\n row  gradient     refit")
for row in np.argsort(-abs(influence))[:8]:
    change = rho_and_influence(np.where(np.arange(len(ones)) == row, 0, ones))[0] - rho
    print(f"{row:4} {-influence[row]:9.5f} {change:9.5f}")
    # Leaving a row out takes its weight from 1 to 0, and the gradient is the first order of that.
    assert abs(change / -influence[row] - 1) < 0.1
