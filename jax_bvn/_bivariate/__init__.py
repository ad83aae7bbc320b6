"""Φ₂, φ₂, Owen's T and rectangles, on arrays that `_functions.py` has promoted to one dtype and rank.

Start at `cdf.py`. Equation numbers are those of J. Komelj (2023), doi:10.4236/ajcm.2023.134026.

| File | Holds |
| --- | --- |
| `cdf`, `logcdf`, `owens_t`, `density` | the functions, each with its derivative rules |
| `komelj_series`, `wedge`, `sliver` | the methods of the three regions, which are never differentiated |
| `geometry` | the conditional z-scores and exponents that all of them use |
| `tail_hessian` | the Hessian of log Φ₂ far from the origin |
| `rectangle/` | the mass of a rectangle |

Notation: φ and Φ are the normal density and CDF, Q = 1 - Φ, s = √(1 - ρ²), and φ₂ = e^(-q)/(2πs).
"""
