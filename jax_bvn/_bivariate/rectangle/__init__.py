"""The mass of a rectangle under φ₂, and its derivatives.

`probability.py` has the two functions and their rules. It takes the value from `mass.py` and the second
derivatives from `hessian.py`. All three describe the rectangle by `geometry.py`.
"""
