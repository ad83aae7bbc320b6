"""From a sample to estimates: whitening, starts, the search, covariances and the causes of failure."""
