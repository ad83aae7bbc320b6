"""What follows a fit: the result, its report, predictions and effects."""
