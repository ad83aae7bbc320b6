"""The options for sampling, ours and SciPy's, and the search for a requested accuracy."""

import math
import operator
from collections.abc import Callable
from functools import wraps
from numbers import Integral, Real
from typing import Any, Literal, NamedTuple, ParamSpec, TypedDict, TypeVar

import jax
import numpy as np
from jax import Array

from jax_bvn._messages import reprs, warn
from jax_bvn._numerics.tracing import is_traced

_FEWEST_POINTS, _MOST_POINTS = 32, 2**20
# The default points of `hard_rows`, and of `method="ghk"`.
HARD_ROW_POINTS, _GHK_POINTS = 2**15, 64
# The relative error where nothing is sampled: in up to three dimensions, and in four.
_ROUNDING = {"float32": (2e-6, 1e-5), "float64": (1e-13, 1e-10)}
_Parameters = ParamSpec("_Parameters")
_Returned = TypeVar("_Returned")

# Which mass must have a small relative error: P, 1 - P, or both. For "both" the result is log P.
AccurateSide = Literal["inside", "outside", "both"]


class SciPyOptions(TypedDict, total=False):
    """The options of `scipy.stats.multivariate_normal.cdf`, in the order of its positional arguments."""

    allow_singular: bool
    maxpts: float | None
    abseps: float | None
    releps: float | None
    rng: Any


def in_scipys_order(function: Callable[_Parameters, _Returned]) -> Callable[_Parameters, _Returned]:
    """Let a function accept SciPy's positional order, in which the fourth argument is `allow_singular`.

    Our fourth argument is `lower_limit`. A bool there means SciPy's order, and so does 0 or 1 if more
    arguments follow. A lone 0 or 1 is ambiguous: it is taken as the lower limit, with a warning.
    """

    @wraps(function)
    def call(*arguments: Any, **options: Any) -> _Returned:
        fourth: Any = arguments[3] if len(arguments) > 3 else None
        is_bool = isinstance(fourth, bool) or (getattr(fourth, "dtype", None) == bool and not np.ndim(fourth))  # noqa: E721
        is_zero_or_one = isinstance(fourth, Integral) and fourth in (0, 1)
        if is_bool or (is_zero_or_one and len(arguments) > 4):
            named = dict(zip(SciPyOptions.__annotations__, arguments[3:7], strict=False))
            return function(*arguments[:3], *arguments[7:], **named, **options)
        if is_zero_or_one:
            warn(
                f"The fourth argument, {fourth}, is taken as the lower limit, whereas SciPy would take it as "
                f"allow_singular. Pass lower_limit={fourth} or allow_singular={bool(fourth)} by name.",
                UserWarning,
            )
        return function(*arguments, **options)

    return call


def _checked_points(points: Any) -> int:
    if is_traced(points) or not hasattr(points, "__index__"):
        raise TypeError(f"points must be an integer, and static under jit, but got {points!r}.")
    if not _FEWEST_POINTS <= points <= _MOST_POINTS:
        raise ValueError(f"points must be from {_FEWEST_POINTS} to {_MOST_POINTS}, but got {points}.")
    return operator.index(points)


def _checked_number(name: str, value: Any) -> float:
    number = value if is_traced(value) or np.ndim(value) else np.asarray(value).item()
    if not isinstance(number, Real):
        raise TypeError(f"{name} must be a number, and static under jit, but got {value!r}.")
    if not float(number) >= 0:
        raise ValueError(f"{name} must be 0 or more, but got {value}.")
    return float(number)


def _key_of(rng: Any) -> Array:
    """Make a JAX key from a key, a seed, or a NumPy generator."""
    if isinstance(rng, jax.Array):
        return jax.random.key(rng) if rng.ndim == 0 and rng.dtype.name.startswith(("int", "uint")) else rng
    is_legacy = rng is np.random or isinstance(rng, np.random.RandomState)
    generator = rng if is_legacy else np.random.default_rng(rng)
    return jax.random.key(int.from_bytes(generator.bytes(4)) >> 1)


def _is_ghk(method: Any, key: Array | None) -> bool:
    """Check `method`, and tell whether it asks for GHK."""
    if method is None:
        return False
    if not (isinstance(method, str) and method == "ghk"):
        raise ValueError(f'method must be None or "ghk", but got {method!r}.')
    if key is None:
        raise TypeError(
            'method="ghk" needs a key, from which each row gets its own shift of the lattice. Pass '
            "key=jax.random.key(0), and keep that key throughout a fit."
        )
    return True


def default_points(size: int) -> int:
    """Return the default number of points of `tilted`, for a lattice with `size` axes."""
    return {4: 1024, 5: 2048}.get(size, 4096 * min(max(size, 10), 20) // 10)


def read_options(
    points: int | None,
    key: Array | None,
    options: SciPyOptions,
    method: str | None = None,
    rng_name: str = "rng",
) -> tuple["Options", Array | None]:
    """Check our options and SciPy's, and return them with the key."""
    if unknown := options.keys() - SciPyOptions.__annotations__.keys():
        known = reprs(["points", "key", *SciPyOptions.__annotations__])
        raise TypeError(f"There is no option {reprs(sorted(unknown))}. The options are {known}.")
    given = {name: value for name, value in options.items() if value is not None}
    maxpts = _checked_number("maxpts", given.get("maxpts", 0))  # SciPy takes 0 to mean its default.
    if points is not None and maxpts:
        raise TypeError("points and SciPy's maxpts set the same thing. Pass only one of them.")
    if key is not None and "rng" in given:
        raise TypeError(f"key and SciPy's {rng_name} set the same thing. Pass only one of them.")

    key = _key_of(given["rng"]) if "rng" in given else key
    points = most_points = None if points is None else _checked_points(points)
    if is_ghk := _is_ghk(method, key):
        points = points or _GHK_POINTS
    if maxpts:
        most_points = int(min(max(maxpts, _FEWEST_POINTS), _MOST_POINTS))
    # Without a tolerance, maxpts is the number of points. With one, it only caps the search.
    if not given.keys() & {"abseps", "releps"}:
        return Options(most_points or points, is_ghk=is_ghk), key
    absolute, relative = (_checked_number(name, given.get(name, 0)) for name in ("abseps", "releps"))
    start = most_points if most_points and most_points < (points or HARD_ROW_POINTS) else points
    return Options(start, most_points or _MOST_POINTS, (absolute, relative), is_ghk=is_ghk), key


class Options(NamedTuple):
    """What a call asks for besides its box and its key. All of it is static."""

    points: int | None = None  # None gives each sampler its default.
    most_points: int = _MOST_POINTS  # How far `refine` may raise them.
    tolerances: tuple[float, float] | None = None  # Absolute and relative.
    side: AccurateSide = "inside"
    is_ghk: bool = False

    @property
    def is_outside(self) -> bool:
        """Whether the result is the mass outside the box."""
        return self.side == "outside"

    def warn_if_unchecked(self, size: int, dtype: np.dtype) -> None:
        """Warn if the tolerances may be missed in traced code, which cannot look at its errors."""
        is_sampled = size > (2 if self.is_ghk else 3)
        if self.tolerances is not None and (is_sampled or max(self.tolerances) < _ROUNDING[dtype.name][0]):
            warn(
                "Under jit, vmap or grad, abseps and releps can be neither pursued nor checked, and may be "
                "missed. Leave them out, set points, and read the error from logcdf_with_error.",
                UserWarning,
            )

    def refine(self, size: int, estimate: Callable[[int | None], tuple[Array, Array]]) -> tuple[Array, Array]:
        """Raise the points until three standard errors of every mass are within a tolerance, or warn."""
        points = self.points
        while True:
            result, used = estimate(points), points or default_points(size)
            sampling_excess, total = self._excess(size, *jax.device_get(result))
            if sampling_excess <= 1 or used >= self.most_points:
                break
            # Each new number of points is compiled, so raise it by powers of 8. Each of those is taken to
            # divide the error by 5.
            points = min(used * 8 ** math.ceil(math.log(min(sampling_excess, 1e9), 5)), self.most_points)
        if total > 1:
            cause = (
                f"at most {used} lattice points"
                if sampling_excess > 1
                else f"the precision of {result[0].dtype}"
            )
            warn(
                f"The error may be {total:.3g} times what abseps and releps allow, with {cause}. Ask for "
                "less, raise maxpts or points, or use float64.",
                UserWarning,
            )
        return result

    def _excess(self, size: int, logs: np.ndarray, errors: np.ndarray) -> tuple[float, float]:
        """Return the worst ratio of error to tolerance: of what more points would cut, and in all."""
        absolute, relative = self.tolerances or (math.inf, math.inf)
        unit, is_finite = _ROUNDING[logs.dtype.name][size == 4], np.isfinite(logs)
        logs, errors = logs[is_finite].astype(float), 3 * errors[is_finite].astype(float)
        with np.errstate(all="ignore"):
            allowed, rounding = np.fmax(relative, absolute * np.exp(-logs)), unit * np.maximum(1, -logs)
            ratios = errors / np.maximum(allowed, 2 * rounding), np.maximum(errors, rounding) / allowed
        return float(ratios[0].max(initial=0)), float(ratios[1].max(initial=0))
