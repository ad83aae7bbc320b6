"""What has no derivative says so: by an error that names the remedy, or by NaN, and never by 0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jax_bvn import copula, multivariate_normal, precise, probit, series
from tests.support import FORMULAS, TABLE, simulate

DATA = simulate()
X = DATA.x.to_numpy()
ON_THE_HOST = {
    "probit.fit": (lambda x: probit.fit("a ~ x", "b ~ x", {"a": DATA.a, "b": DATA.b, "x": x}), "fit_arrays"),
    "weights": (lambda x: probit.fit("a ~ x", "b ~ x", DATA, freq_weights=x**2), "fit_arrays"),
    "offsets": (lambda x: probit.fit("a ~ x", "b ~ x", DATA, offsets=(x, None)), "fit_arrays"),
    "predict": (lambda x: probit.fit("a ~ x", "b ~ x", DATA).predict({"x": x}), "binary_loglik"),
    "calibrate": (lambda x: copula.calibrate({"x": x, 0: DATA.z}), "calibrate_arrays"),
    "targets": (lambda x: copula.calibrate(targets=[[0.5, x[0]], [x[0], 0.5]]), "calibrate_arrays"),
    "correlation_matrix": (lambda x: copula.correlation_matrix(x.reshape(-1, 2)), "calibrate_arrays"),
    "polychoric": (lambda x: copula.polychoric(DATA.a, DATA.b, sample_weights=x), "calibrate_arrays"),
    "polyserial": (lambda x: copula.polyserial(x, DATA.a), "calibrate_arrays"),
    "copula.fit": (lambda x: copula.fit(x, x), "calibrate_arrays"),
    "pseudo_observations": (copula.pseudo_observations, "rankdata"),
    "precise": (lambda x: precise.cdf(x[0], 0, 0), "jax_bvn.cdf"),
}


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, lambda f: lambda x: jax.vmap(f)(x[None])])
@pytest.mark.parametrize("name", ON_THE_HOST)
def test_a_function_on_the_host_names_its_traceable_twin(name, transform):
    function, remedy = ON_THE_HOST[name]
    with pytest.raises(TypeError, match=f"traced arguments.*Use .*{remedy}"):
        transform(function)(X)


def test_concrete_data_may_be_fitted_inside_jit():
    def fits():
        actual = probit.fit(*FORMULAS["binary"], DATA)
        table = copula.polychoric(TABLE.reshape(2, 2))
        matrix = copula.calibrate(DATA[["x", "a", "b"]], ["a", "b"]).corr
        return [actual.rho, actual.predict().iloc[0, 0], table.rho, matrix.a.b]

    np.testing.assert_allclose(jax.jit(fits)(), fits(), rtol=1e-6)


def test_the_bound_of_a_series_has_a_nan_derivative_that_masking_removes():
    def total(h, mask):
        result = series.owens_t(h, 0.5, method="recursion1", eps=1e-4)
        return jnp.where(mask, result.bound, result.value).sum()

    in_value = -np.exp(-2) / np.sqrt(2 * np.pi) * 0.3413447  # Eq. 32.
    np.testing.assert_allclose(
        jax.grad(total)(jnp.full(2, 2.0), jnp.arange(2) == 1), [in_value, np.nan], 1e-5, equal_nan=True
    )


@pytest.mark.slow
def test_a_standard_error_has_a_nan_derivative_where_it_is_sampled():
    def both(x):
        return jnp.stack(multivariate_normal.logcdf_with_error(x, points=32))

    of_value, of_error = jax.jit(jax.jacrev(both))(jnp.zeros(5))
    np.testing.assert_allclose(of_value, np.sqrt(2 / np.pi), rtol=1e-5)
    assert np.isnan(of_error).all()
