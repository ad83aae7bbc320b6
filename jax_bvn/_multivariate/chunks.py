"""How many rows each kernel takes at a time: on a CPU, on an accelerator, and outside `jit`.

On a CPU a chunk's temporaries should stay in the cache, and still be long enough to divide between threads.
An accelerator wants long vectors, except in a fallback, where one row that needs it pays for its whole chunk.
The sizes for accelerators have not been measured. Outside `jit` each length is compiled separately, so a
fallback has just one.
"""

from jax_bvn._numerics.row_loop import Chunks

# Plackett's identity and the closed-form gradient, by dimension. XLA workaround (jaxlib 0.10): lengths that
# are powers of two are slow here.
PLACKETT = {
    3: Chunks(8000, 2**16, (48, 1000, 8000), shares_matrices=True),
    4: Chunks(2000, 2**14, (24, 1000), shares_matrices=True),
}
# The quadrature of slices in three dimensions.
SLICED_ORTHANTS = Chunks(256, 256, (64,))
SLICED_BOXES = Chunks(192, 192, (64,))
TAIL_GRADIENTS = Chunks(16, 64, (16,))
# The samplers. `tilted` processes 64 points of each row at a time, and `hard_rows` 256.
TILTED = Chunks(128, 4096, (1, 16, 128))
HARD_ROWS = Chunks(1, 1, (1,))
# Other sizes were no faster for GHK.
GHK = Chunks(128, 4096, (16, 128))
# The saddle points of truncated draws.
PROPOSALS = Chunks(256, 4096, (1, 64))
# The medians of missing values.
MEDIANS = Chunks(32, 1024, (32,))


def with_points(count: int) -> Chunks:
    """Return the chunks of a kernel for moments or draws, in which a row has `count` points at a time."""
    rows = max(2048 // count, 1)
    return Chunks(rows, 32 * rows, (1, rows))
