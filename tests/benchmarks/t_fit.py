"""Race `copula.fit(family="t")` against pyvinecopulib: python -m tests.benchmarks.t_fit"""

from functools import partial

import numpy as np
import pandas as pd
import pyvinecopulib as vine

from jax_bvn import copula
from tests.benchmarks.timing import best_times, figure, markdown
from tests.copula.student import t_rows
from tests.support import SHARED_FITS


def samples():
    if (path := SHARED_FITS / "eustock.csv").exists():
        yield "DAX and SMI", np.diff(np.log(pd.read_csv(path)[["DAX", "SMI"]]), axis=0)
    for size in (200, 100_000):
        yield "simulated", t_rows(size, 0.6, 4)


def by_peer(points):
    model = vine.Bicop(family=vine.BicopFamily.student)
    model.fit(points, vine.FitControlsBicop(parametric_method="mle"))
    return model


def race(name, points):
    ours, peer = partial(copula.fit, *points.T, family="t"), partial(by_peer, points)
    our_time, other = best_times({"ours": ours, "peer": peer}, rounds=3).values()
    times = (f"{figure(1e3 * seconds)} ms" for seconds in (our_time, other))
    gain = ours().llf - peer().loglik(points)
    return [name, f"{len(points):,}", *times, f"{figure(other / our_time)}×", f"{gain:.0e}"]


def main():
    ranks = [(name, copula.pseudo_observations(rows)) for name, rows in samples()]
    header = ["Data", "Rows", "ours", "pyvinecopulib", "ratio", "Our log-likelihood less theirs"]
    print(markdown(header, [race(*race_arguments) for race_arguments in ranks]))


if __name__ == "__main__":
    main()
