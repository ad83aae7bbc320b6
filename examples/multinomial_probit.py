"""Choice probabilities of a multinomial probit with four alternatives, and their Jacobian in utility."""

import jax
import numpy as np

import jax_bvn as bvn

jax.config.update("jax_enable_x64", True)

MODES = ["car", "bus", "train", "bicycle"]
UTILITIES = np.array([1.0, 0.2, 0.5, -1.0])
COV = np.array([[1.0, 0.1, 0.1, 0.0], [0.1, 1.0, 0.7, 0.2], [0.1, 0.7, 1.0, 0.2], [0.0, 0.2, 0.2, 1.5]])
# A mode is chosen when each of the three others, less it, is negative.
DIFFERENCES = np.array([np.delete(np.eye(4), mode, axis=0) - np.eye(4)[mode] for mode in range(4)])


def shares(utilities):
    mean, cov = DIFFERENCES @ utilities, DIFFERENCES @ COV @ DIFFERENCES.transpose(0, 2, 1)
    return bvn.multivariate_normal.cdf(np.zeros(3), mean, cov)


probabilities, jacobian = shares(UTILITIES), jax.jit(jax.jacfwd(shares))(UTILITIES)
print("         share   derivative in the utility of the bus")
for mode, share, derivative in zip(MODES, probabilities, jacobian[:, 1], strict=True):
    print(f"{mode:8}{share:.4f} {derivative:8.4f}")
print(f"sum     {probabilities.sum():.14f}")

np.testing.assert_allclose(probabilities.sum(), 1, rtol=1e-14)
# The shares are the gradient of the expected greatest utility, so their Jacobian is symmetric.
np.testing.assert_allclose(jacobian, jacobian.T, rtol=1e-12)
