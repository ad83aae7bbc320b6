"""From a formula and columns to a design matrix.

formulaic expands the operators of a formula and codes its factors. The Python inside a formula is evaluated
here instead, to keep two promises of docs/data.md: a row's regressors never depend on the rows that come with
it in new data, and a row is dropped only if the value of an expression is missing, not because an input is.

In "y ~ C(g) + g:I(x - x.mean())", the *terms* are the intercept, "C(g)" and "g:I(x - x.mean())". A term is a
product of *factors*, each of which is a column's name or a piece of Python: an *expression*. The *variables*
are the columns that these read, g and x. A formula takes this way:

    step                    gives
    ----------------------  ---------------------------------------------------------------------------------
    `parsing.Formula`       the terms, and an `Expression` with a syntax tree for each factor. It sees no data
    `evaluation.Evaluator`  an expression as *steps*, which have a value in each row, and *statistics*, such
                            as x.mean(), which are computed once, from the data of the fit
    `missing_values`        the result of a step in the rows where one of its operands is missing
    `design.Factor`         an expression's values as numbers, or as codes of the levels of the fit
    `design.Design`         the matrix, of shape (regressors, rows), for the data of the fit or for new data

>>> import pandas
>>> from jax_bvn._data.formulas.design import Design
>>> from jax_bvn._data.formulas.parsing import Formula
>>> from jax_bvn._data.reading import read_column
>>> formula = Formula("y ~ g + I(x - x.mean())", available=["y", "g", "x"])
>>> fitted = {"g": read_column(["a", "b", "a"], "g"), "x": read_column([1, 2, 6], "x")}
>>> design = Design(formula, fitted, pandas.RangeIndex(3), has_cuts=False, indicators=())
>>> design.names
['Intercept', 'g[T.b]', 'I(x - x.mean())']
>>> design.matrix(fitted, size=3)
array([[ 1.,  1.,  1.],
       [ 0.,  1.,  0.],
       [-2., -1.,  3.]])

A new row is coded with the levels of the fit, and centred on the mean of the fit:

>>> design.matrix({"g": read_column(["b"], "g"), "x": read_column([10], "x")}, size=1).T
array([[1., 1., 7.]])

`checks` warns of formulas that are valid but likely to be mistakes. Only `internals` may use what formulaic
does not document.
"""
