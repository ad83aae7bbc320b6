"""The one way from a user's data to arrays: tables, columns, levels, groups, matrices and formulas."""
