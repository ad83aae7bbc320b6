"""The skew normal distribution, with the arguments of `scipy.stats.skewnorm`, accurate in both tails.

The density is 2·φ(z)·Φ(az)/scale, where z = (x - loc)/scale, and φ and Φ are the standard normal density and
distribution function. The functions broadcast, and are differentiable to any order in every argument. Dtypes
and infinite x are treated as by `jax_bvn.cdf`. A NaN argument or a scale ≤ 0 gives NaN in that element.

The shape `a` may be infinite, which gives a half normal. Its density at `loc` is the limit in `a`, which is
half of the density just inside.
"""

from jax_bvn.skew_normal._functions import cdf, isf, logcdf, logpdf, logsf, pdf, ppf, sample, sf

__all__ = ["cdf", "isf", "logcdf", "logpdf", "logsf", "pdf", "ppf", "sample", "sf"]
