"""The stored reference tables. Rebuild them with: python -m tests.reference.tables"""

import csv
from functools import cache
from pathlib import Path
from typing import NamedTuple

import mpmath as mp
import numpy as np

from tests.reference import quadrature, regions

FOLDER = Path(__file__).parent
SHARED = FOLDER.parents[2] / "shared"
# Probabilities are stored as logs, which do not underflow.
_SOURCES = {
    "owens_t": (regions.owens_t_regions, quadrature.owens_t),
    "logcdf": (regions.cdf_regions, quadrature.logcdf),
    "log_rectangle": (regions.rectangle_regions, quadrature.log_rectangle),
}


class Table(NamedTuple):
    region: np.ndarray
    arguments: np.ndarray  # one row per argument
    exact: np.ndarray  # mpmath numbers

    @property
    def values(self):
        return self.exact.astype(float)

    @property
    def probabilities(self):
        with mp.workdps(quadrature.DIGITS):
            return np.array([mp.exp(value) for value in self.exact])

    def subset(self, rows):
        return Table(self.region[rows], self.arguments[:, rows], self.exact[rows])


@mp.workdps(quadrature.DIGITS)
def compute(name, seed, count):
    """Return a new table with `count` points in each region."""
    draw, reference = _SOURCES[name]
    samples = draw(seed, count)
    arguments = np.concatenate([np.array(sample) for sample in samples.values()], axis=1)
    return Table(
        np.repeat(list(samples), count), arguments, np.array([reference(*row) for row in arguments.T])
    )


@cache
@mp.workdps(quadrature.DIGITS)
def load(name):
    with (FOLDER / f"{name}.csv").open(encoding="utf-8", newline="") as file:
        region, *arguments, exact = zip(*csv.reader(file), strict=True)
    return Table(np.array(region), np.array(arguments, float), np.array([mp.mpf(text) for text in exact]))


def save(name, table):
    with (FOLDER / f"{name}.csv").open("w", encoding="utf-8", newline="") as file:
        rows = zip(
            table.region, *table.arguments.tolist(), (mp.nstr(v, 45) for v in table.exact), strict=True
        )
        csv.writer(file, lineterminator="\n").writerows(rows)


if __name__ == "__main__":
    for name in _SOURCES:
        save(name, compute(name, seed=2023, count=100))
