"""A two-way table of counts: whether it is one, its margins, and the levels that its labels name."""
