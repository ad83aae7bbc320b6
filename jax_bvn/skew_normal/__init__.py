"""The skew normal distribution, with the arguments of `scipy.stats.skewnorm`, accurate in both tails.

The density is 2·φ(z)·Φ(az)/scale, where z = (x - loc)/scale. The functions broadcast, compile themselves on
first use, and are differentiable to any order in every argument. The shape `a` may be infinite, which gives a
half normal. A NaN argument or a scale ≤ 0 gives NaN in that element.
"""

from jax_bvn.skew_normal._functions import cdf, isf, logcdf, logpdf, logsf, pdf, ppf, sample, sf

__all__ = ["cdf", "isf", "logcdf", "logpdf", "logsf", "pdf", "ppf", "sample", "sf"]
