"""Φ₂, φ₂ and Owen's T on promoted arrays.

`cdf`, `density` and `owens_t` hold the derivative rules. The methods under them are never differentiated.
"""
