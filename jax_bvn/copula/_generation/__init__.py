"""New rows and filled gaps, from a fitted matrix and the margins of a frame."""
