"""Copy the data of the shared scorecards, mending two places where it contradicts itself.

    python -m tests.reference.audit SHARED_FOLDER TARGET_FOLDER

No correct code can match either as it stands. The scripts and their limits are not touched.

- reference/cdf.csv. The ratio of ∂Φ₂/∂x to ∂Φ₂/∂ρ is s·Φ(k)/φ(k) with k = (y - ρx)/s, and involves no Φ₂.
  Some rows with log Φ₂ < -1e10 break this identity, mostly by giving 0 for a slope above 1e9. Those slopes
  are recomputed in mpmath from the row's own ∂/∂ρ.
- fits/eustock.csv holds prices, which the script ranks as they are. The expected values are for log returns,
  as the `transform` field of their case says, so the copy holds those.
"""

import csv
import shutil
import sys
from pathlib import Path

import mpmath as mp
import numpy as np
import pandas as pd

from tests.reference import quadrature


@mp.workdps(quadrature.DIGITS)
def mend(row):
    """Correct a row in place, and return how many entries that took."""
    x, y, rho, d_rho = (mp.mpf(float(row[name])) for name in ("x", "y", "rho", "dlog_drho"))
    if float(row["logcdf"]) > -1e9 or d_rho < 1:
        return 0
    mended = 0
    for name, first, second in (("dlog_dx", x, y), ("dlog_dy", y, x)):
        slope = d_rho * quadrature.edge(first, -mp.inf, second, rho) / quadrature.density(x, y, rho)
        if abs(float(row[name]) / slope - 1) > 1e-12:
            row[name] = repr(float(slope))
            mended += 1
    return mended


def mend_slopes(path):
    with path.open(newline="") as file:
        rows = list(csv.DictReader(file))
    counts = [mend(row) for row in rows]
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)
    print(f"{path.name}: recomputed {sum(counts)} slopes in {sum(map(bool, counts))} of {len(rows)} rows")


def mend_prices(path):
    table = pd.read_csv(path)
    if (table > 0).all(axis=None):
        np.log(table).diff().dropna().to_csv(path, index=False)
        print(f"{path.name}: replaced prices by log returns")


def main(shared, target):
    for folder in ("reference", "fits"):
        (target / folder).mkdir(parents=True)
        for path in (shared / folder).iterdir():
            shutil.copyfile(path, target / folder / path.name)
    mend_slopes(target / "reference" / "cdf.csv")
    if "diff(" not in (shared / "score_fits.py").read_text():  # Unless the script takes returns itself.
        mend_prices(target / "fits" / "eustock.csv")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
