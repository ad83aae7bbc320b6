"""Promotion, polynomials, `exp` and `log`, and helpers for derivative rules. No probability lives here."""
