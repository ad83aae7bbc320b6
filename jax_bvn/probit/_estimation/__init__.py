"""From data to estimates.

For a data frame, `read_sample` gives a `Sample`, and `sample_fits.prepare` turns it into a whitened `Model`.
For arrays, `read_arrays` makes that model. Both then call `core.fit_model`, which runs the `search`, computes
the covariance and, on the host, finds the cause of a failure by `diagnosis`.

Three or more equations share the reading, the whitening, the covariance and the diagnosis. Their search is in
`multivariate`, and starts from the separate probits of `independent`.
"""
