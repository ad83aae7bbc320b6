"""Time `probit.fit_multivariate` beside R's mvtnorm under `optim`.

Run as `python -m tests.benchmarks.multivariate_probit`. Each of our fits runs in a new process with no
compilation cache, and its time includes the imports, compiling and the standard errors. R maximises the same
likelihood by BFGS from the separate probits, with one call of `pmvnorm` for each row, and takes its standard
errors from `optim`'s Hessian. It runs only on the smallest size.
"""

import io
import os
import resource
import shutil
import subprocess
import sys
import time

import numpy as np
import pandas as pd

from jax_bvn import probit
from tests.benchmarks.timing import figure, markdown

# Equations, regressors and rows.
SIZES = (3, 1, 200), (4, 5, 10_000), (10, 5, 10_000)

_MVTNORM = """
library(mvtnorm)
data <- read.csv(file("stdin"))
x <- cbind(1, as.matrix(data[startsWith(names(data), "x")]))
y <- as.matrix(data[startsWith(names(data), "y")])
d <- ncol(y); count <- d * ncol(x); signs <- 2 * y - 1
loglik <- function(theta) {
  factor <- diag(d)
  factor[lower.tri(factor)] <- theta[-(1:count)]
  corr <- cov2cor(tcrossprod(factor))
  upper <- signs * (x %*% matrix(theta[1:count], ncol(x)))
  sum(log(sapply(1:nrow(y), function(i) {
    pmvnorm(upper = upper[i, ], corr = corr * tcrossprod(signs[i, ]), algorithm = TVPACK())
  })))
}
start <- c(apply(y, 2, function(y) coef(glm.fit(x, y, family = binomial("probit")))), numeric(choose(d, 2)))
fit <- optim(start, loglik, method = "BFGS", control = list(fnscale = -nrow(y)), hessian = TRUE)
stopifnot(fit$convergence == 0, diag(solve(-fit$hessian)) > 0)
cat(format(fit$value, digits = 15))
"""


def simulate(equations, regressors, rows):
    """Return formulas and data, in which the errors have correlations of 0.5."""
    generator = np.random.default_rng(0)
    x = generator.normal(size=(rows, regressors))
    errors = np.sqrt(0.5) * (generator.normal(size=(rows, 1)) + generator.normal(size=(rows, equations)))
    y = (x @ generator.normal(0, 0.3, (regressors, equations)) + errors > 0).astype(int)
    x, y = pd.DataFrame(x).add_prefix("x"), pd.DataFrame(y).add_prefix("y")
    return [f"{outcome} ~ {' + '.join(x)}" for outcome in y], x.join(y)


def timed_process(command, **options):
    """Return the numbers that a command prints, and then its seconds."""
    start = time.perf_counter()
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, **options)
    return *np.loadtxt(io.StringIO(done.stdout), ndmin=1), time.perf_counter() - start


def fit_and_print(size):
    result = probit.fit_multivariate(*simulate(*size))
    assert np.isfinite(result.bse).all()
    unit = 1 if sys.platform == "darwin" else 1024
    print(result.llf, result.llf_error, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit)


def race(size):
    command = [sys.executable, "-m", __spec__.name, *map(str, size)]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    llf, error, peak, seconds = timed_process(command, env=environment)
    peer = ["", ""]
    if size == SIZES[0] and shutil.which("Rscript"):
        table = simulate(*size)[1].to_csv(index=False)
        peer_llf, peer_seconds = timed_process(["Rscript", "-e", _MVTNORM], input=table)
        peer = [figure(peer_seconds), f"{llf - peer_llf:.0e}"]
    return [*(f"{n:,}" for n in size), figure(seconds), figure(peak / 1e9), figure(error), *peer]


def main():
    header = ["Equations", "Regressors", "Rows", "ours, s", "peak GB", "`llf_error`", "R, s"]
    print(markdown([*header, "our log-likelihood less R's"], [race(size) for size in SIZES]))


if __name__ == "__main__":
    if arguments := sys.argv[1:]:
        fit_and_print(map(int, arguments))
    else:
        main()
