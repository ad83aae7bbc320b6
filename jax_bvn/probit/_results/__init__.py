"""What follows a fit: `Result`, its tests and summaries, predictions and effects."""
