"""Student's t in one and two dimensions, and its density in any.

The kernels take `inverse_df`, θ = 1/ν, in which everything is smooth up to the normal law at θ = 0.
Derivatives in the limits and in ρ are closed forms. Those in θ come from forward mode, through `with_jets`.

Each file uses only those above it:

    elementary   exp, log and log1p
    scaled_float `ScaledFloat`, for quantiles beyond the range of a float
    geometry     the forms of 1 + x²/ν that the formulas need, and one variable given another
    density      the log density, and its normalising constant
    tail         the distribution function
    quantile     its inverse
    interval     P(a < X ≤ b)
    orthant      P(X ≤ x, Y ≤ y)
    boxes        rectangles, and the entry point for `multivariate_t`
"""
