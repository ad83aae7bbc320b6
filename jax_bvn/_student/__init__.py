"""Student's t in one and two dimensions.

The parameter is `inverse_df`, 1/ν, in which everything is smooth up to the normal law at 0.
"""
