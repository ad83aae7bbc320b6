"""The bivariate normal integral and Owen's T for JAX.

`import jax_bvn as bvn` also gives the modules, such as `bvn.probit` and `bvn.copula`. Those other than
`multivariate_normal` load on first use, as some need more than JAX.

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
