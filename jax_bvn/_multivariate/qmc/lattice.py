"""Shifted rank-1 lattice rules on the unit cube: the points (k·z/n + shift) mod 1, for k below a prime n.

The generating vector z is built component by component. A random shift makes the rule unbiased, and the
spread over several shifts gives its standard error. A block of points has the shape (axes of the cube,
points).
"""

import math
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bvn._numerics.arrays import over_batch
from jax_bvn._numerics.eager import by_rows, is_concrete
from jax_bvn._numerics.rules import undefined_derivatives


def _is_prime(n: int) -> bool:
    return all(n % divisor for divisor in range(2, math.isqrt(n) + 1))


def _residues(prime: int) -> np.ndarray:
    """Return 1, ..., prime - 1 in the order of the powers of a primitive root modulo the prime."""
    factors = [n for n in range(2, prime) if (prime - 1) % n == 0 and _is_prime(n)]
    primitive_root = next(
        g for g in range(2, prime) if all(pow(g, (prime - 1) // n, prime) != 1 for n in factors)
    )
    powers = np.ones(1, np.int64)
    while len(powers) < prime - 1:
        powers = np.append(powers, powers * pow(primitive_root, len(powers), prime) % prime)
    return powers[: prime - 1]


@lru_cache(maxsize=64)
def generating_vector(prime: int, size: int, weight: float) -> tuple[int, ...]:
    """Choose z one component at a time, for the least worst-case error in a weighted Korobov space.

    In the order of `_residues` the errors of all candidates are one convolution (Nuyens and Cools, 2006).
    """
    residues = _residues(prime)
    x = residues / prime
    # 2π²·B₂(x), for the Bernoulli polynomial B₂, is the kernel of that space.
    kernel = 2 * math.pi**2 * (x * x - x + 1 / 6)
    spectrum, product, chosen = np.fft.rfft(kernel), np.ones_like(x), [0]
    while len(chosen) < size:
        product *= 1 + weight * np.roll(kernel, -chosen[-1])
        errors = np.fft.irfft(spectrum * np.fft.rfft(product).conj(), prime - 1)
        # Rounding must not be what breaks a tie.
        chosen.append(int(np.argmax(errors <= errors.min() + 1e-12 * np.ptp(errors))))
    return tuple(residues[chosen].tolist())


def _spread(vector: tuple[int, ...], prime: int) -> tuple[int, ...]:
    """Return a multiple of z. It has the same points, in an order in which a block spans every axis."""
    multiples = np.outer(np.linspace(1, prime // 2, 100, dtype=np.int64), vector) % prime
    return tuple(multiples[np.argmax(np.minimum(multiples, prime - multiples).min(axis=1))].tolist())


def tent(x: Array) -> Array:
    """The tent map of [0, 1] onto itself. It makes the integrand periodic, and keeps points uniform."""
    return 1 - abs(2 * x - 1)


def smooth(x: Array) -> tuple[Array, Array]:
    """Return the columns of `x` under a map whose derivative is 2·sin²(πx), and its Jacobian."""
    return x - jnp.sin(2 * math.pi * x) / (2 * math.pi), (2 * jnp.sin(math.pi * x) ** 2).prod(axis=0)


def inside(uniforms: Array) -> Array:
    """Keep uniform variates away from 0 and 1, where the normal quantile is infinite."""
    eps = float(jnp.finfo(uniforms.dtype).eps)
    return jnp.clip(uniforms, eps, 1 - eps)


class Lattice(NamedTuple):
    """A lattice, and a map of the cube onto itself that makes the integrand periodic.

    The smooth map gives a high order, but its Jacobian has a variance that grows like 1.5^size. So it pays
    only with many points for the size. Otherwise the tent map serves.
    """

    prime: int  # The number of points, n.
    vector: tuple[int, ...]  # The generating vector, z.
    is_smooth: bool
    block: int  # Points come this many at a time, which bounds the memory that a row takes.

    @classmethod
    def of(cls, size: int, points: int, block: int = 64, has_kinks: bool = False) -> "Lattice":
        """Return a lattice of at most `points` points for `size` variables. The last is integrated exactly.

        An integrand that `has_kinks` always gets the tent map.
        """
        prime = next(filter(_is_prime, range(points, 2, -1)))
        is_smooth = points >= 5 ** (size - 1) and not has_kinks
        vector = generating_vector(prime, size, 0.3 if is_smooth else 0.02)
        return cls(prime, _spread(vector, prime) if has_kinks else vector, is_smooth, block)

    def blocks(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each block's first k, and its k·z mod n. That product would overflow in traced code."""
        first = np.arange(0, self.prime, self.block)
        return first.astype(np.int32), (np.outer(first, self.vector) % self.prime).astype(np.int32)

    def block_at(self, number: Array) -> tuple[Array, Array]:
        """Return one entry of `blocks`, for a traced index."""
        first, start = self.blocks()
        return jnp.asarray(first)[number], jnp.asarray(start)[number]

    def in_cube(self, block: tuple[Array, Array], shift: Array) -> tuple[Array, Array]:
        """Return a block's points before any map, one in each column, and their weights."""
        first, start = block
        steps = (np.outer(self.vector, range(self.block)) % self.prime).astype(np.int32)
        x = ((start[:, None] + steps) % self.prime).astype(shift.dtype) / self.prime + shift[:, None]
        # The last block runs past n. Those points get the weight 0.
        weights = (first + np.arange(self.block, dtype=np.int32) < self.prime).astype(x.dtype) / self.prime
        return x - jnp.floor(x), weights

    def points(self, block: tuple[Array, Array], shift: Array) -> tuple[Array, Array]:
        """Return a block's mapped points, one in each column, and their weights.

        The mass of the last variable's interval is exact, so the last row of points is not needed for it.
        Under the tent map that row is free for another use, and under the smooth map it is ½.
        """
        x, weights = self.in_cube(block, shift)
        if not self.is_smooth:
            return inside(tent(x)), weights
        x, jacobian = smooth(x[:-1])
        return inside(jnp.pad(x, [(0, 1), (0, 0)], constant_values=0.5)), weights * jacobian


# The number of shifts from which a standard error is estimated.
REPLICATES = 16
# What the approximate quantile may add to the relative error of a sampled mass.
_BIAS = 1e-7


def random_shifts(key: Array | None, count: int, axes: int, dtype: np.dtype) -> Any:
    """Return `count` shifts, one in each row. Without a key they are fixed, and a NumPy array."""
    return (_fixed_shifts if key is None else partial(_uniform_shifts, key))(count, axes, dtype)


@lru_cache(maxsize=64)
def _fixed_shifts(count: int, axes: int, dtype: np.dtype) -> np.ndarray:
    # NumPy never changes this generator's stream.
    return np.random.RandomState(0).random_sample((count, axes)).astype(dtype)


@partial(jax.jit, static_argnums=(1, 2, 3))
def _uniform_shifts(key: Array, count: int, axes: int, dtype: np.dtype) -> Array:
    # The first shift is the same however many are asked for.
    return jax.random.uniform(key, (REPLICATES, axes), dtype)[:count]


def shifts_by_row(key: Array, batch: tuple[int, ...], count: int, axes: int, dtype: np.dtype) -> Array:
    """Return (*batch, count, axes) independent shifts. A row's depend only on the key and its index."""
    words = jax.random.key_data(key)
    if words.ndim != 1:
        raise ValueError(f"key must be one key, but has the shape {words.shape[:-1]}. Use vmap for several.")
    xp: Any = np if is_concrete(key) else jnp
    rows = xp.arange(math.prod(batch), dtype=np.uint32).reshape(*batch, 1)
    indices = REPLICATES * rows + np.arange(count, dtype=np.uint32)[(None,) * len(batch)]
    of_numbers = partial(_numbered_shifts, jax.random.key_impl(key), axes, dtype)
    return by_rows(of_numbers, len(batch), xp.asarray(words)[(None,) * len(batch)], indices)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _numbered_shifts(generator: Any, axes: int, dtype: np.dtype, words: Array, indices: Array) -> Array:
    """Return a shift for each of the `indices`. The key comes as raw data, which NumPy can hold."""
    key = jax.random.wrap_key_data(words.ravel(), impl=generator)

    def shift(index: Array) -> Array:
        # Both precisions get the same points.
        return jax.random.uniform(jax.random.fold_in(key, index), (axes,), np.float32).astype(dtype)

    return over_batch(shift, indices.ndim)(indices)


@partial(jax.jit, static_argnums=0)
def with_error(is_pooled: bool, estimates: Array, is_exact: Array) -> tuple[Array, Array]:
    """Return an estimate and its standard error, from the logs for each shift on the last axis.

    The estimate is their mean if `is_pooled`, and else the first. The error is 0 where `is_exact`. Elsewhere
    its derivatives are NaN: it depends on the tilt, which is not differentiated.
    """
    value = estimates.mean(axis=-1) if is_pooled else estimates[..., 0]
    is_zero_mass, info = jnp.isinf(estimates), jnp.finfo(estimates.dtype)
    is_exact = is_zero_mass.all(axis=-1) | is_exact
    estimates = jnp.where(is_zero_mass, 0, lax.stop_gradient(estimates))
    # Close to P = 1 the log is P - 1, and its error is relative to that. So work in a unit of about that
    # size, in which the squares cannot underflow.
    magnitude = abs(estimates).max(axis=-1)
    unit = jnp.clip(30 * magnitude, float(info.tiny), 1)
    # The spread over shifts does not show the quantile's bias, or rounding.
    floor = _BIAS + 4 * float(info.eps) * (1 + magnitude - jnp.log(unit))
    deviations = (estimates - estimates.mean(axis=-1, keepdims=True)) / unit[..., None]
    variance = (deviations**2).sum(axis=-1) / ((REPLICATES - 1) * (REPLICATES if is_pooled else 1))
    error = unit * jnp.sqrt(variance + floor**2)
    # If only some of the lattices met the box, nothing is known of the error.
    error = jnp.where(is_exact, 0 * error, jnp.where(is_zero_mass.any(axis=-1), jnp.inf, error))
    return value, undefined_derivatives(~is_exact, error, value, elementwise=True)
