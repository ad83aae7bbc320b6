"""The documented method names, spelled out so that the tests notice if one goes."""

OWENS_T_METHODS = [
    "recursion1",
    "recursion2",
    "tetrachoric",
    "tetrachoric_accelerated",
    "vasicek",
    "vasicek_accelerated",
]
CDF_METHODS = [*OWENS_T_METHODS, "unified"]
