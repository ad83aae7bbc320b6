"""The law of a normal vector inside a box: exact draws, moments and medians."""
