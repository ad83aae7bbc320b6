"""The Gaussian and t copulas: functions for JAX, and estimates of their correlations from data.

A copula is the joint distribution of variables that are each uniform on [0, 1]. The distribution functions
and samplers, such as `cdf` and `joint_logpdf`, work under `jit`, `vmap` and `grad`. They are those of the
Gaussian copula, or with the keyword `df` those of the t copula. The Notes of `cdf` have their common rules.

`fit`, `polychoric` and `polyserial` estimate one correlation, `correlation_matrix` one for every pair, and
`calibrate` a valid matrix or a factor model. These run outside JAX. On concrete data they work inside a
transformation too, but traced arguments raise a `TypeError`. `calibrate_arrays` is the one to trace.

The warnings that `jax_bvn.probit` also has are the same classes.
"""

from jax_bvn._fitting.newton import Status
from jax_bvn._messages import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    FitWarning,
    NotPositiveDefiniteWarning,
)
from jax_bvn.copula._calibration.calibrate import calibrate
from jax_bvn.copula._calibration.calibrate_arrays import ArrayResult, calibrate_arrays
from jax_bvn.copula._calibration.nearest import nearest_correlation
from jax_bvn.copula._calibration.result import CalibrationResult
from jax_bvn.copula._functions.concordance import rho_to_spearman, rho_to_tau, spearman_to_rho, tau_to_rho
from jax_bvn.copula._functions.distribution import (
    cdf,
    conditional_cdf,
    conditional_ppf,
    log_cell_mass,
    logcdf,
    logpdf,
    pdf,
    sample,
)
from jax_bvn.copula._functions.implied import implied_rho
from jax_bvn.copula._functions.joint import joint_logpdf, joint_sample, normal_scores
from jax_bvn.copula._pairwise.correlation_matrix import correlation_matrix
from jax_bvn.copula._pairwise.pseudo_likelihood import fit
from jax_bvn.copula._pairwise.ranks import pseudo_observations
from jax_bvn.copula._pairwise.two_variables import polychoric, polyserial
from jax_bvn.copula._results import MatrixResult, PairResult

__all__ = [
    "ArrayResult",
    "BoundaryWarning",
    "CalibrationResult",
    "ConvergenceWarning",
    "DataWarning",
    "FitWarning",
    "MatrixResult",
    "NotPositiveDefiniteWarning",
    "PairResult",
    "Status",
    "calibrate",
    "calibrate_arrays",
    "cdf",
    "conditional_cdf",
    "conditional_ppf",
    "correlation_matrix",
    "fit",
    "implied_rho",
    "joint_logpdf",
    "joint_sample",
    "log_cell_mass",
    "logcdf",
    "logpdf",
    "nearest_correlation",
    "normal_scores",
    "pdf",
    "polychoric",
    "polyserial",
    "pseudo_observations",
    "rho_to_spearman",
    "rho_to_tau",
    "sample",
    "spearman_to_rho",
    "tau_to_rho",
]
