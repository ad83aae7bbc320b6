"""Three dimensions: the careful rule, and the derivatives of every row."""
