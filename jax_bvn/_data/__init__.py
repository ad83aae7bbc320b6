"""From a user's data to NumPy arrays. Every fit reads its data here, by the rules of docs/data.md.

A column takes this way from the user's table to an array:

    step                  takes                          gives
    --------------------  -----------------------------  ----------------------------------------------------
    `tables.Table.raw`    a table and a name             the user's own object, with one value for each row
    `columns.decode`      a series of any library        a `Column`: a float64 copy, with text as level codes
    `reading.read_column` the same, by way of `decode`   a `Column` in which text such as "." is missing,
                                                         "1.5" is a number, and " yes" and "Yes" are one level
    `levels.rank_levels`  a binary or ordinal `Column`   codes 0, 1, ... from the lowest level to the highest

`Table.column` takes the first three steps at once, and `Column.values` is the array:

>>> from jax_bvn._data.levels import rank_levels
>>> from jax_bvn._data.tables import Table
>>> table = Table({"age": ["23", ".", "41.5", "67"], "smokes": ["Yes", " no", None, "no"]})
>>> table.column("age").values
array([23. ,  nan, 41.5, 67. ])
>>> smokes = rank_levels(table.column("smokes"))
>>> smokes.levels, smokes.values
(('no', 'Yes'), array([ 1.,  0., nan,  0.]))

The other modules build on these steps. `weights` reads weights and cluster labels, `matrices` reads labelled
matrices, `counts` reads a two-way table of counts, and `formulas` turns columns into a design matrix.

The user's data are never changed. Where they can be read in two ways, one is taken, and a `DataWarning` says
which, and how to choose the other. All of this runs on the host: nothing here is traced by JAX.
"""
