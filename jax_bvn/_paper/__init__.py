"""The series of Komelj (2023) as published, written once for JAX arrays and for mpmath numbers.

`recursions` sums them, `integrals` builds T and Φ₂ from the sums, and both work through an
`arithmetic.Arithmetic`, which `on_jax` and `on_mpmath` supply. Equation numbers are the paper's.
"""
