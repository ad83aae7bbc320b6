"""From a formula to a design matrix, in which a row never depends on the rows that come with it."""
