"""The series of Komelj (2023) as published, written once for JAX arrays and for mpmath numbers.

J. Komelj, "The Bivariate Normal Integral via Owen's T Function as a Modified Euler's Arctangent Series",
Am. J. Comput. Math. 13(4), 476-504. Equation numbers are the paper's.

    recursions.py   The series: Recursions 1 and 2 (eq. 40b and 40a, with eq. 28), their truncation bounds
                    (eq. 31 and 36), the unified series (eq. 37), the tetrachoric (eq. 9) and Vasicek's.
    integrals.py    T and Φ₂ from those sums: the reflection of T (eq. 15, which gives eq. 18, 40c and 40d),
                    Φ₂ from two values of T (eq. 13 and 14), ρ = ±1 (eq. 3) and the split near it (eq. 41).
    arithmetic.py   What those two need from a number type, above all the loop that sums a series.

`jax_bvn.series` runs this code, and so the paper's algorithm, on the whole domain, with each element taking
terms until its sum has converged. `jax_bvn.precise` runs it on mpmath when it is given a method's name.

`jax_bvn.cdf` and `jax_bvn.owens_t` do not use it. Their `_bivariate/komelj_series.py` sums a fixed number of
terms of eq. 40a, in the centre only, and other methods keep the relative accuracy in the tails.
"""
