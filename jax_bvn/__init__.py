"""The bivariate normal integral and Owen's T for JAX.

`import jax_bvn as bvn` also gives the modules, such as `bvn.probit` and `bvn.copula`. Those other than
`multivariate_normal` load on first use, as some need more than JAX.
Names that begin with an underscore are private.

Notes
-----
The JAX functions use only standard XLA operations, and no callbacks. They work under `jax_debug_nans`, and
with strict dtype and rank promotion. Given JAX arrays, they make no transfer that `jax.transfer_guard` would
report. The rules for dtypes and edge values are in the Notes of `cdf`.

Outside `jit`, `multivariate_normal`, `multivariate_t`, `probit.multivariate_loglik` and `copula.joint_logpdf`
look at their rows, so that a few compiled programs serve any number of rows and draws. Such a call waits for
its result, spends up to a few milliseconds in Python, and lifts the transfer guard. It reads arrays on a CPU
in place. From any other device it fetches whether some row needs the fallback method, the matrix to check its
symmetry, and for partly observed rows the mask and the limits. Under `grad` or `vmap` alone, and for arrays
on a mesh or an accelerator, the fallback is still compiled only when it is needed, but a new shape compiles
part of the rest again.

Fits to data frames run outside JAX. On concrete data they work inside a transformation too, while traced
arguments raise a `TypeError` that names the function to use. Your JAX settings hold on their worker threads,
except that they use float64, ignore a mesh and allow their own transfers.

`probit.fit_arrays` and `copula.calibrate_arrays` have derivatives to second order, in both modes. That in the
weight of a row of weight 0 is 0 if the row holds bad values, or ones so far out that its terms could
overflow. Under `vmap` you can mask the fits that failed, by `jnp.where(fits.converged, fits.rho, 0)`. The
gradient is then that of the others, even in data that all share. So is `jax.hessian`, but not reverse mode
applied twice.

To read how Φ₂ is computed, start at `_bivariate/cdf.py`. Komelj's recursion is `komelj_series.py` beside it.
"""

import typing as _typing
from importlib import import_module as _import_module

from jax_bvn import multivariate_normal
from jax_bvn._functions import cdf, log_rectangle, logcdf, logpdf, logsf, owens_t, pdf, rectangle, sf

__version__ = "0.4.0"
__all__ = [
    "cdf",
    "log_rectangle",
    "logcdf",
    "logpdf",
    "logsf",
    "multivariate_normal",
    "owens_t",
    "pdf",
    "rectangle",
    "sf",
]
_LAZY = (
    "copula",
    "datasets",
    "distributions",
    "multivariate_t",
    "precise",
    "probit",
    "series",
    "skew_normal",
    "student_t",
)

if _typing.TYPE_CHECKING:  # A checker that saw `__getattr__` would accept any misspelt name.
    from jax_bvn import copula as copula
    from jax_bvn import datasets as datasets
    from jax_bvn import distributions as distributions
    from jax_bvn import multivariate_t as multivariate_t
    from jax_bvn import precise as precise
    from jax_bvn import probit as probit
    from jax_bvn import series as series
    from jax_bvn import skew_normal as skew_normal
    from jax_bvn import student_t as student_t
else:

    def __getattr__(name: str) -> object:
        if name in _LAZY:
            return _import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})
