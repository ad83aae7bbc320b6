"""The copula's functions for JAX: its distribution, rank correlations and implied correlations.

distribution   the public functions of two variables, which choose between the next two files
gaussian       their kernels for the Gaussian copula
student        those for the t copula
joint          the public functions of d variables
student_rows   the t copula's likelihood of partly observed rows
concordance    Kendall's tau and Spearman's rho
implied        the correlation that gives a joint probability
precision      a guard for probabilities that float32 would round to 0 or 1
"""
