"""The normal distribution in one dimension: its tail, and the mass of an interval."""
