"""General tools. Only the tables in `coefficients` know of the normal distribution.

| File | Holds |
| --- | --- |
| `arrays` | the conversion and promotion of arguments, and small helpers for arrays and pytrees |
| `rules`, `jets` | a `custom_jvp` that holds under `scan` and `vmap`, and helpers for derivative rules |
| `xla_workarounds` | control over how XLA fuses and threads CPU code |
| `elementary`, `coefficients` | polynomials, `exp` and `log` that vectorise, and the generated tables |
| `gauss`, `linalg`, `logsumexp` | quadrature rules, small linear algebra, and sums of exponentials |
| `rows`, `row_loop`, `batches` | running a costly function on the rows of a batch, in chunks |
| `eager`, `tracing` | calls outside `jit`, and telling traced values from known ones |
"""
