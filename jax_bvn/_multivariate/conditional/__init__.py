"""Partly observed rows, in which each variable is exact, censored to an interval, or missing.

`masks` reads which is which. `conditioning` turns a row into the smaller box of its *free* variables, those
that are not exact, given the exact ones. The mass of that box gives the `likelihood`. The normal truncated to
it, which `law` standardises, gives the `moments` and the `draws`.
"""
