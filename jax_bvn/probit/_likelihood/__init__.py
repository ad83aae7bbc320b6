"""The likelihood of each kind of model: of one row, with its derivatives, and of a whole sample."""
