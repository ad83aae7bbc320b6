"""From a formula to a design matrix. formulaic expands the terms and codes the factors.

Expressions are evaluated here, so that a row's regressors never depend on the rows that come with it.
"""
