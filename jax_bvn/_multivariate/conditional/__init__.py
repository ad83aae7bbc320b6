"""Partly observed rows, in which each variable is exact, censored to an interval, or missing.

`masks` reads which is which, and `conditioning` turns a row into the smaller box of the variables that are
not exact. From that box come the `likelihood`, and by way of its truncated `law` the `moments` and the
`draws`.
"""
