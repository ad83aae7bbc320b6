"""One table of answers, as counts and as rows. polycor 0.8.1 gives its correlation."""

import numpy as np
import pandas as pd

RHO = 0.6822
COUNTS = np.array([[20, 8, 2], [8, 14, 6], [2, 6, 14]])
WORDS = ["low", "medium", "high"]


def rows_of(counts):
    """Return the rows behind a table, coded from 1."""
    first, second = (np.repeat(index.ravel() + 1, np.ravel(counts)) for index in np.indices(np.shape(counts)))
    return pd.DataFrame({"q1": first, "q2": second})


ROWS = rows_of(COUNTS)
WORDED = ROWS.map(lambda code: WORDS[code - 1])
