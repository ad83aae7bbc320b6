"""Numerical tools that probit and copula share: optimisers, derivatives of fits, and storage."""
