"""Small public data sets, for the manual and for a first try.

Each function returns a new pandas DataFrame, which needs the extra `fit`, or a dict of NumPy arrays.
"""

from importlib.resources import files
from typing import Any

import numpy as np

from jax_bvn._messages import require

__all__ = ["anes96", "coal_miners", "six_cities"]


def coal_miners(*, as_frame: bool = True) -> Any:
    """Return breathlessness and wheeze among 18,282 British coal miners, as 36 counts by age group.

    Parameters
    ----------
    as_frame : bool
        If False, return a dict of arrays, which needs no pandas.

    Returns
    -------
    pandas.DataFrame or dict
        - `breathless`, `wheeze`: 1 if the symptom was reported
        - `age`: midpoint of the five-year age group
        - `age_c`: (`age` - 42)/5
        - `count`: miners in the cell

    References
    ----------
    J. R. Ashford and R. R. Sowden (1970), "Multi-variate probit analysis", Biometrics 26, 535-546, by way of
    the R package VGAM 1.1-7.

    Examples
    --------
    >>> print(coal_miners()["count"].sum())
    18282
    """
    return _load("coal_miners", as_frame)


def anes96(*, as_frame: bool = True) -> Any:
    """Return 944 respondents of the 1996 American National Election Studies.

    Parameters
    ----------
    as_frame : bool
        As in `coal_miners`.

    Returns
    -------
    pandas.DataFrame or dict
        - `vote`: expected vote, 0 for Clinton and 1 for Dole
        - `selfLR`, `ClinLR`: where the respondent places themself and Clinton, from 1 (left) to 7 (right)
        - `PID`: party identification, from 0 (strong Democrat) to 6 (strong Republican)
        - `age`: years
        - `educ`: education, in 7 ordered levels
        - `income`: household income, in 24 ordered brackets
        - `conservative`: 1 if `selfLR` is 5 or more

    References
    ----------
    The American National Election Studies. Public domain, by way of `datasets.anes96` in statsmodels 0.15.0.

    Examples
    --------
    >>> anes96().shape
    (944, 8)
    """
    return _load("anes96", as_frame)


def six_cities(*, as_frame: bool = True) -> Any:
    """Return wheeze at four ages among 537 Ohio children of the Six Cities study, as 32 counts.

    Parameters
    ----------
    as_frame : bool
        As in `coal_miners`.

    Returns
    -------
    pandas.DataFrame or dict
        - `smoke`: 1 if the mother smoked
        - `wheeze7`, `wheeze8`, `wheeze9`, `wheeze10`: 1 if the child wheezed at that age
        - `count`: children in the cell

    References
    ----------
    G. M. Fitzmaurice and N. M. Laird (1993), Biometrika 80, 141-151, by way of `ohio` in the R package
    geepack.

    Examples
    --------
    >>> print(six_cities()["count"].sum())
    537
    """
    return _load("six_cities", as_frame)


def _load(name: str, as_frame: bool) -> Any:
    """Read a CSV file of this package. NumPy parses it, so that a dict of arrays needs no pandas."""
    lines = (files(__name__) / f"{name}.csv").read_text(encoding="utf-8").splitlines()
    table = np.genfromtxt(lines, delimiter=",", names=True, dtype=None)
    columns = {column: table[column].copy() for column in table.dtype.names or ()}
    return require("pandas").DataFrame(columns) if as_frame else columns
