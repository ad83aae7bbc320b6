"""Φ₂, φ₂, Owen's T and rectangles, on arrays that `_functions.py` has promoted to one dtype and rank.

Start at `cdf.py`. Equation numbers are those of J. Komelj (2023), doi:10.4236/ajcm.2023.134026.

| File | Holds |
| --- | --- |
| `cdf`, `logcdf`, `owens_t`, `density` | the functions, each with its derivative rules |
| `komelj_series`, `wedge`, `sliver` | the methods of the three regions, which are never differentiated |
| `geometry` | the conditional z-scores and exponents that all of them use |
| `tail_hessian` | the Hessian of log Φ₂ far from the origin |
| `rectangle/` | the mass of a rectangle |

Notation: φ and Φ are the normal density and CDF, Q = 1 - Φ, s = √(1 - ρ²), and φ₂ = e^(-q)/(2πs).

**Changing a kernel,** here or in any other folder. XLA fuses elementwise operations into *passes*, each a
loop that writes one array. A small edit can change them, so compare `python -m tests.benchmarks.kernel
compiled_code` before and after. The helpers named below are in `_numerics/`.

To keep the results right:

- Use the `custom_jvp` of `rules.py`. JAX's own loses its rule inside a `scan`, and under `vmap` it may batch
  a function and its rule differently. Either makes second derivatives silently wrong.
- Both sides of a `where` run, so the unused side must get harmless input.
- A `where` that replaces a value only at a zero or a tie also replaces its derivative, which the next order
  needs.
- XLA rewrites e^a·e^b as e^(a + b), and may or may not fuse a product into a sum. So a choice that two passes
  must agree on cannot rest on a sum of products.

To keep the passes few, on a CPU:

- A quotient with several users is stored to memory, while a reciprocal is fused. The kernels use both on
  purpose.
- Whatever two results share is stored, and whatever a loop does not change is hoisted and stored.
  `in_separate_pass` and `lax.optimization_barrier` prevent that.
- A kernel whose result has two users is copied into both, and then split into many passes. Wrap it in
  `materialise`.
- A JVP that reads each step of a long chain is cut into a pass for each. Use `in_one_pass`, or a closed form.
- Each pass takes about 20 ms to compile, however short it is, and a first fit waits for all of them.
- `jax.jit` on an inner function costs nothing at run time, and has it traced once however often it is used.

To keep them vectorised and parallel:

- One `rsqrt` can keep a whole loop scalar. XLA makes it out of `1 / sqrt(z)` and `a / sqrt(z)`, so multiply
  by `inverse_sqrt(z)`. `tests/numerics/test_vector_code.py` reads the compiled loops: add each new kernel to
  its list.
- Stacking two calls compiles a kernel once. But if one pass then reads two rows of the result, XLA may copy
  the kernel into it as a function call, which keeps that loop scalar.
- JAX 0.12.1 runs a loop of any size on one thread, unless it holds an operation such as a sort.
  `on_all_threads` puts one in. `threads_if_large` does so only above 1,000 elements, since a single point
  would spend most of its time on the sort.
- Give an elementwise loop a fixed number of trips. If that depends on the data, sharded input needs an
  all-reduce on each trip, as it does in `series` and `copula.implied_rho`. From three dimensions on,
  `map_rows` accepts that cost, to run a costly kernel on only the rows that need it.
"""
