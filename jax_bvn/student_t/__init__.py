"""Student's t, with the arguments of `scipy.stats.t`, accurate in both tails.

`df` is any number above 0, and inf gives the normal. The functions broadcast, compile themselves on first
use, and are differentiable in every argument, `df` too. A NaN argument, `df` ≤ 0 or a scale ≤ 0 gives NaN in
that element.
"""

from jax_bvn.student_t._functions import cdf, isf, logcdf, logsf, ppf, sf

__all__ = ["cdf", "isf", "logcdf", "logsf", "ppf", "sf"]
