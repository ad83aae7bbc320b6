"""What the fits to arrays share: their precision, and how they treat sharded rows."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jax_bvn._numerics.arrays import float_dtype

Arrays = dict[str, Array]


def run_fit(fit: Callable[[Arrays], Any], arrays: Arrays) -> Any:
    """Call `fit` on the arrays in one float dtype. Sharded rows stay in place, and the result is shared."""

    def run(arrays: Arrays) -> Any:
        dtype = float_dtype(*arrays.values())
        # By default, an accelerator multiplies float32 matrices with 8 to 11 bits.
        with jax.default_matmul_precision("highest"):
            return fit({name: array.astype(dtype) for name, array in arrays.items()})

    for mesh in (jax.typeof(array).sharding.mesh for array in arrays.values()):
        if mesh.explicit_axes:  # Let the compiler turn each sum over the rows into an all-reduce.
            with jax.sharding.use_abstract_mesh(mesh):
                return jax.sharding.auto_axes(run, axes=mesh.explicit_axes, out_sharding=jax.P())(arrays)
    return run(arrays)
