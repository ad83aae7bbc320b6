"""The bivariate normal integral and Owen's T for JAX.

The modules `probit`, `copula`, `series` and `precise` load on first use, as some need more than JAX.
"""

from importlib import import_module as _import_module
from types import ModuleType as _ModuleType

from jax_bvn import multivariate_normal
from jax_bvn._functions import cdf, log_rectangle, logcdf, logpdf, logsf, owens_t, pdf, rectangle, sf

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


def __getattr__(name: str) -> _ModuleType:
    if name in ("copula", "precise", "probit", "series"):
        return _import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
