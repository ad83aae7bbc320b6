"""The normal distribution in one dimension: its CDF and tails, its quantile, and its law on an interval."""
