"""The traceable fit: arrays in, a pytree out."""

from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bvn._fitting.ascent import Point
from jax_bvn._fitting.newton import Maximum, Status, maximise
from jax_bvn._fitting.storage import FORMAT, restore
from jax_bvn._messages.options import check_choice, check_count
from jax_bvn._numerics.arrays import ArrayLike, as_operand, float_dtype
from jax_bvn.probit._estimation.covariance import COV_TYPES, covariance, in_rho
from jax_bvn.probit._estimation.starts import merit, starts
from jax_bvn.probit._estimation.whitening import is_collinear, to_original, triangular_factor, whitened_design
from jax_bvn.probit._likelihood.model import KINDS, Equation, Kind, Model
from jax_bvn.probit._likelihood.rows import UNSEEN

# Selection and recursive models can have several maxima in rho, so they also start from these atanh(rho).
_RIVAL_STARTS = -4.5, -1.5, 1.5, 4.5


class ArrayResult(NamedTuple):
    """What `fit_arrays` returns.

    Attributes
    ----------
    params : Array
        The first equation's coefficients and then its cut points, followed by the second equation's.
    rho : Array
        Correlation of the errors.
    bse, rho_se : Array
        Standard errors. NaN unless the fit converged.
    cov : Array
        Covariance of `params` and, in the last row and column, `rho`. NaN unless the fit converged.
    llf : Array
        Log-likelihood.
    converged : Array
        Whether `status` is `Status.CONVERGED`.
    status : Array
        A `Status`, as an integer.
    iterations : Array
        Steps tried.
    """

    params: Array
    rho: Array
    bse: Array
    rho_se: Array
    cov: Array
    llf: Array
    converged: Array
    status: Array
    iterations: Array

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, ("jax_bvn.probit.ArrayResult", FORMAT, jax.device_get(self._asdict()))


def fit_arrays(
    x1: ArrayLike,
    x2: ArrayLike,
    y1: ArrayLike,
    y2: ArrayLike | None = None,
    *,
    kind: Kind = "binary",
    levels: tuple[int, int] | None = None,
    weights: ArrayLike | None = None,
    offsets: tuple[ArrayLike | None, ArrayLike | None] = (None, None),
    cov_type: Literal["nonrobust", "opg", "robust"] = "nonrobust",
    maxiter: int = 100,
) -> ArrayResult:
    """Fit a bivariate probit to arrays, in their own precision, under `jit` and `vmap` if you wish.

    Parameters
    ----------
    x1, x2 : array_like
        Design matrices, with shapes (n, k1) and (n, k2). Include a column of ones, except for "ordered".
    y1, y2 : array_like
        Outcomes with shape (n,), counting levels from 0. "partial" takes only `y1`. For "selection", `y2`
        and `x2` are ignored where `y1` is 0.
    kind : {"binary", "selection", "partial", "ordered"}
        The model, as in `fit`.
    levels : tuple of two ints
        For "ordered", the number of levels of each outcome.
    weights : array_like, optional
        Frequency weights. A row of weight 0 is ignored whatever it holds, so data sets of several lengths
        can be padded into one batch.
    offsets : pair of array_like or None
        Added to each equation's linear predictor.
    cov_type : {"nonrobust", "opg", "robust"}
        How the covariance is estimated, as in `fit`.
    maxiter : int
        The most steps in each stage of the search.

    Returns
    -------
    ArrayResult
        Bad values in the data raise nothing: they give `Status.INVALID` and NaN. The estimates are not
        differentiable in the data.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> from jax_bvn import probit
    >>> ones = jnp.ones((4, 1))
    >>> found = probit.fit_arrays(ones, ones, [0, 0, 1, 1], [0, 1, 0, 1], weights=[20, 10, 10, 20])
    >>> print(found.converged, f"{found.rho:.4f}")
    True 0.5000
    """
    check_choice("kind", kind, KINDS)
    check_choice("cov_type", cov_type, [name for name in COV_TYPES if name != "cluster"])
    check_count("maxiter", maxiter)
    if (y2 is None) != (kind == "partial"):
        raise ValueError(
            "kind='partial' takes the one observed outcome, y1. Every other kind takes y1 and y2."
        )
    if (levels is None) == (kind == "ordered") or (
        levels is not None and (len(levels) != 2 or min(levels) < 2)
    ):
        raise ValueError("kind='ordered', and no other, takes levels=(m1, m2): two or more for each outcome.")
    vectors = {"y1": y1, "y2": y1 if y2 is None else y2, "weights": weights}
    vectors["offsets[0]"], vectors["offsets[1]"] = offsets
    arrays = {
        name: as_operand(value)
        for name, value in {"x1": x1, "x2": x2, **vectors}.items()
        if value is not None
    }
    for name, shape in ((name, jnp.shape(array)) for name, array in arrays.items()):
        if len(shape) != (1 if name in vectors else 2) or shape[0] != len(arrays["x1"]):
            wanted = "(n,)" if name in vectors else "(n, k)"
            raise ValueError(
                f"{name} must have shape {wanted}, with n the same throughout, but has shape {shape}. "
                "Use vmap for a batch."
            )
    cuts = (0, 0) if levels is None else (int(levels[0]) - 1, int(levels[1]) - 1)
    return _compiled_fit(arrays, kind, cuts, cov_type, maxiter)


def _model(arrays: dict[str, Any], kind: str, cuts: tuple[int, int]) -> tuple[Model, Array]:
    """Return the model with its ignored entries made harmless, and whether the others are valid."""
    dtype = float_dtype(*arrays.values())
    arrays = {name: lax.stop_gradient(array.astype(dtype)) for name, array in arrays.items()}
    weights = arrays.get("weights", jnp.ones_like(arrays["y1"]))
    valid = (weights >= 0).all()
    equations = []
    for which, (x, y) in enumerate([(arrays["x1"], arrays["y1"]), (arrays["x2"], arrays["y2"])]):
        used, filler = weights > 0, 0
        if kind == "selection" and which == 1:
            used, filler = used & (arrays["y1"] == 1), UNSEEN
        counts = jnp.stack([(used & (y == level)).sum() for level in range(max(cuts[which], 1) + 1)])
        valid &= (counts > 0).all() & (counts.sum() == used.sum())
        offset = jnp.where(used, arrays.get(f"offsets[{which}]", jnp.zeros_like(y)), 0)
        equations.append(
            Equation(jnp.where(used[None, :], x.T, 0), offset, jnp.where(used, y, filler), cuts[which])
        )
    return Model(kind, tuple(equations), weights), valid


def _is_recursive(model: Model) -> Array:
    """Tell whether one outcome is a regressor of the other."""
    first, second = model.equations
    matches = [(a.design == b.outcome[None, :]).all(axis=1) for a, b in ((first, second), (second, first))]
    return jnp.concatenate(matches).any()


def _search(model: Model, maxiter: int, start: Array) -> Maximum:
    """Climb from `start`: first with rho held, if it is far from 0. NaN costs no pass over the data."""
    zero = jnp.zeros_like(start.sum(), "int32")
    unstarted = Maximum(
        Point(start, start.sum(), start, jnp.outer(start, start)), zero + Status.INVALID.value, zero
    )

    def climb(stage: Array, found: Maximum) -> Maximum:
        return maximise(partial(model.independent_objective, held=stage == 0), found.point.params, maxiter)

    first_stage = jnp.where(jnp.isnan(start).any(), 2, jnp.where(abs(start[-1]) > 1, zero, 1))
    return lax.fori_loop(first_stage, zero + 2, climb, unstarted)


@partial(jax.jit, static_argnums=(1, 2, 3, 4))
def _compiled_fit(arrays: dict[str, Any], *options: Any) -> ArrayResult:
    def fit(arrays: dict[str, Any]) -> ArrayResult:
        # By default, an accelerator multiplies float32 matrices with 8 to 11 bits.
        with jax.default_matmul_precision("highest"):
            return _fit(arrays, *options)

    for mesh in (jax.typeof(array).sharding.mesh for array in arrays.values()):
        if mesh.explicit_axes:  # Let the compiler turn each sum over the rows into an all-reduce.
            with jax.sharding.use_abstract_mesh(mesh):
                return jax.sharding.auto_axes(fit, axes=mesh.explicit_axes, out_sharding=jax.P())(arrays)
    return fit(arrays)


def _fit(
    arrays: dict[str, Any], kind: str, cuts: tuple[int, int], cov_type: str, maxiter: int
) -> ArrayResult:
    model, valid = _model(arrays, kind, cuts)
    has_rivals = kind == "selection" or _is_recursive(model)
    factors = [triangular_factor(model, which) for which in range(2)]
    valid &= ~jnp.concatenate([is_collinear(factor) for factor in factors]).any()
    inverses = [jnp.linalg.inv(factor) for factor in factors]
    whitened = (
        e._replace(design=whitened_design(e, i)) for e, i in zip(model.equations, inverses, strict=True)
    )
    model = model._replace(equations=tuple(whitened))

    candidates = starts(model)
    if kind != "partial":
        rivals = jnp.repeat(candidates, len(_RIVAL_STARTS), axis=0).at[:, -1].set(_RIVAL_STARTS)
        candidates = jnp.concatenate([candidates, jnp.where(has_rivals, rivals, jnp.nan)])
    searches = lax.map(partial(_search, model, maxiter), jnp.where(valid, candidates, jnp.nan))
    winner = jnp.argmax(merit(searches))
    point, status, steps = jax.tree.map(lambda leaf: leaf[winner], searches)

    converged = status == Status.CONVERGED.value
    transform = to_original(model, inverses)
    cov = in_rho(transform @ covariance(model, point, cov_type) @ transform.T, point.params[-1])
    cov = jnp.where(converged, cov, jnp.nan)
    params, errors = transform @ point.params, jnp.sqrt(jnp.diagonal(cov))
    llf = point.value * model.weights.sum()
    return ArrayResult(
        params[:-1], jnp.tanh(params[-1]), errors[:-1], errors[-1], cov, llf, converged, status, steps
    )
