"""One frame with a column of each kind, and its fit."""

from functools import cache

import numpy as np
import pandas as pd

from jax_bvn import copula
from tests.copula.answers import WORDS


def latent(size, count, rho=0.6, seed=0):
    return np.random.default_rng(seed).multivariate_normal(
        np.zeros(count), rho + (1 - rho) * np.eye(count), size
    )


def with_missing(frame, proportion=0.2, seed=1):
    return frame.mask(np.random.default_rng(seed).random(frame.shape) < proportion)


def _survey(z):
    return pd.DataFrame(
        {
            "pay": np.exp(z[0]).astype("float32"),
            "visits": pd.array(np.maximum(3 * z[1], 0).round(), "Int16"),
            "grade": pd.Categorical.from_codes(np.digitize(z[2], [-1, 0.5]), [*WORDS, "top"], ordered=True),
            "owns": pd.array(z[3] > 0.5, "boolean"),
        },
        index=np.arange(len(z[0]))[::-1] // 2,
    )


SURVEY = _survey(latent(300, 4).T)
INCOMPLETE = with_missing(SURVEY)


@cache
def fitted():
    return copula.calibrate(INCOMPLETE, margins="ranks")
