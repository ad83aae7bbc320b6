"""What a fit tells its user: warnings, refusals of bad options, missing extras, progress and summaries."""
