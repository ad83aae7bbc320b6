"""Copy the shared scorecard's tables, mending gradients that contradict their own row.

    python -m tests.reference.audit SOURCE_FOLDER TARGET_FOLDER

The ratio of ∂Φ₂/∂x to ∂Φ₂/∂ρ is s·Φ(k)/φ(k) with k = (y - ρx)/s, and involves no Φ₂. Some rows of cdf.csv
with log Φ₂ < -1e10 break this identity, mostly by giving 0 for a slope above 1e9, so no correct code can
match them. Those entries are recomputed in mpmath from the row's own ∂/∂ρ. The rest is copied as it is.
"""

import csv
import shutil
import sys
from pathlib import Path

import mpmath as mp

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


def main(source, target):
    for name in ("owens_t.csv", "rectangle.csv"):
        shutil.copyfile(source / name, target / name)
    with (source / "cdf.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    counts = [mend(row) for row in rows]
    with (target / "cdf.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)
    print(f"cdf.csv: recomputed {sum(counts)} slopes in {sum(map(bool, counts))} of {len(rows)} rows")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
