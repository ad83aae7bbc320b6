"""The distributions for NumPyro, against SciPy and against NumPyro's conventions."""

import itertools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS, Predictive, log_likelihood
from scipy import special, stats

from jax_bvn.distributions import MultivariateProbit, SkewNormal, TruncatedMultivariateNormal
from tests.multivariate.support import equicorrelated
from tests.reference import degenerate

INF, NAN = np.inf, np.nan
CORR, COV, LOC = equicorrelated(2, 0.6), np.array([[2, -0.7], [-0.7, 1]]), np.array([0.3, -0.5])
CUTS = [[-0.5, 0.2, 1], [0.1]]
# Each takes a batch of locations.
MAKERS = {
    "binary": lambda loc, **options: MultivariateProbit(loc, None, np.linalg.cholesky(CORR), **options),
    "ordinal": lambda loc, **options: MultivariateProbit(loc, CORR, cutpoints=CUTS, **options),
    "truncated": lambda loc, **options: TruncatedMultivariateNormal(
        loc, COV, low=[0, -INF], high=1, **options
    ),
    "skew": lambda loc, **options: SkewNormal(3, loc[..., 0], 2, **options),
}
each_distribution = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)


def key(seed=0):
    return jax.random.key(seed)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "cuts"), [("binary", [[0], [0]]), pytest.param("ordinal", CUTS, marks=pytest.mark.slow)]
)
def test_outcomes_have_the_mass_of_their_cell(name, cuts):
    outcomes, edges = MAKERS[name](LOC), [np.r_[-INF, row, INF] for row in cuts]
    cells = np.array(list(itertools.product(*(range(len(row) + 1) for row in cuts))))
    lower, upper = (np.column_stack([edges[j][cells[:, j] + side] for j in (0, 1)]) for side in (0, 1))
    expected = stats.multivariate_normal(LOC, CORR).cdf(upper, lower_limit=lower)
    np.testing.assert_allclose(np.exp(outcomes.log_prob(cells)), expected, atol=2e-5)
    np.testing.assert_allclose(outcomes.mean, expected @ cells, atol=1e-4)
    np.testing.assert_allclose(outcomes.variance, expected @ (cells - expected @ cells) ** 2, atol=1e-4)
    frequencies = (np.asarray(outcomes.sample(key(), (20_000,)))[:, None] == cells).all(axis=-1).mean(axis=0)
    np.testing.assert_allclose(frequencies, expected, atol=0.012)

    gaps = pd.DataFrame({"a": [1, None], "b": [None, None]}, dtype="Int64")
    np.testing.assert_allclose(
        np.exp(outcomes.log_prob(gaps)), [expected[cells[:, 0] == 1].sum(), 1], atol=1e-4
    )


def test_draws_from_a_singular_matrix_agree_and_invalid_parameters_give_no_level():
    corr = [np.ones((2, 2)), equicorrelated(2, 1.5), CORR]
    law = MultivariateProbit([[0, 0], [0, 0], [NAN, NAN]], corr, validate_args=False)
    draws = np.asarray(law.sample(key(), (30,)))
    assert set(map(tuple, draws[:, 0])) == {(0, 0), (1, 1)}
    assert (draws[:, 1:] == -1).all()


@pytest.mark.parametrize("name", ["binary", "ordinal"])
def test_outcomes_of_another_length_are_refused(name):
    with pytest.raises(ValueError, match="must hold the variables"):
        MAKERS[name](LOC).log_prob(np.zeros((5, 1)))


@pytest.mark.slow
def test_gradients_pass_missing_outcomes_and_padded_cut_points():
    def log_prob(loc, cuts):
        return MultivariateProbit(loc, CORR, cutpoints=cuts).log_prob(np.array([NAN, 1]))

    in_loc, in_cuts = jax.jit(jax.grad(log_prob, (0, 1)))(LOC, [np.array(row) for row in CUTS])
    hazard = stats.norm.pdf(0.6) / special.ndtr(-0.6)
    np.testing.assert_allclose(np.r_[in_loc, *in_cuts], [0, hazard, 0, 0, 0, -hazard], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("cutpoints", [None, [0.0, 9.0]])
def test_many_outcomes_are_sampled_by_ghk_with_a_fixed_key(cutpoints):
    loadings, loc, y = np.linspace(0.3, 0.9, 8), np.linspace(-1, 1, 8), np.arange(8) % 2
    case = degenerate.one_factor(np.where(y, -loc, -INF), np.where(y, INF, -loc), loadings)
    first, second, other = (
        MultivariateProbit(loc, case.corr, cutpoints=cutpoints, key=given_key).log_prob(np.tile(y, (16, 1)))
        for given_key in (None, None, key(1))
    )
    np.testing.assert_allclose([first, other], case.log_p, atol=0.02)
    assert (first == second).all()
    assert len({*np.asarray(first), *np.asarray(other)}) > 25
    assert [MultivariateProbit(0, np.eye(size)).method for size in (4, 5)] == [None, "ghk"]


@pytest.mark.slow
def test_rounding_does_not_shake_the_likelihood_where_a_chain_starts():
    """NUTS stands still if neighbouring floats differ by 1 or more in the log density."""
    generator, transform = np.random.default_rng(0), dist.biject_to(dist.constraints.corr_cholesky)
    loc, y = generator.uniform(-2, 2, (250, 8)), generator.integers(2, size=(250, 8))
    for start in generator.uniform(-2, 2, (5, 28)):
        factors = transform(start + 1e-7 * generator.normal(size=(8, 28)))
        assert (
            np.std(
                [MultivariateProbit(loc, None, factor).log_prob(y).sum() for factor in factors], dtype=float
            )
            < 1
        )
    invalid = MultivariateProbit(loc, equicorrelated(8, -0.1433), validate_args=False)
    assert np.isnan(invalid.log_prob(y)).all()


@pytest.mark.slow
@pytest.mark.parametrize("limits", [{"low": [0, -1]}, {"high": 0.5}, {"low": [0, -INF], "high": 1}, {}])
def test_the_truncated_density_is_normalised(limits):
    law, normal = TruncatedMultivariateNormal(LOC, COV, **limits), stats.multivariate_normal(LOC, COV)
    low, high = (
        np.broadcast_to(limits.get(*name_and_default), 2)
        for name_and_default in (("low", -INF), ("high", INF))
    )
    expected = normal.logpdf([0.25, 0.4]) - np.log(normal.cdf(high, lower_limit=low))
    np.testing.assert_allclose(law.log_prob([0.25, 0.4]), expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("limits", [{"low": [0, -1]}, {"low": [0, -INF], "high": 1}])
def test_truncated_draws_and_moments_match_rejection(limits):
    law = TruncatedMultivariateNormal(LOC, COV, **limits)
    proposals = np.random.default_rng(0).multivariate_normal(LOC, COV, 1_000_000)
    kept = proposals[((proposals > limits["low"]) & (proposals < limits.get("high", INF))).all(axis=1)]
    np.testing.assert_allclose([law.mean, law.variance], [kept.mean(axis=0), kept.var(axis=0)], atol=7e-3)
    draws = np.asarray(law.sample(key(), (2000,)))
    assert stats.ks_2samp(draws.sum(axis=1), kept.sum(axis=1)).pvalue > 1e-3
    assert not law.has_rsample


def test_the_map_onto_a_box_has_its_inverse_and_jacobian():
    law = TruncatedMultivariateNormal(0, np.eye(4), low=[-1, 2, -INF, -INF], high=[3, INF, -4, INF])
    transform, x = dist.biject_to(law.support), jnp.array([0.7, -1.2, 0.4, 100])
    y, jacobian = jax.jit(lambda transform: (transform(x), jax.jacrev(transform)(x)))(transform)
    np.testing.assert_allclose(
        y, [4 * special.expit(0.7) - 1, 2 + np.exp(-1.2), -4 - np.exp(0.4), 100], rtol=1e-6
    )
    np.testing.assert_allclose(transform.inv(y), x, rtol=1e-5)
    np.testing.assert_allclose(
        transform.log_abs_det_jacobian(x, y), np.linalg.slogdet(jacobian)[1], atol=1e-5
    )
    assert transform.codomain == law.support


@pytest.mark.slow
def test_nuts_samples_a_truncated_prior():
    def model():
        numpyro.sample("x", TruncatedMultivariateNormal(0, np.eye(2), low=[0, -1], high=[INF, 2]))

    sampler = MCMC(NUTS(model), num_warmup=300, num_samples=3000, progress_bar=False)
    sampler.run(key())
    expected = stats.truncnorm([0, -1], [INF, 2])
    draws = np.asarray(sampler.get_samples()["x"])
    np.testing.assert_allclose([draws.mean(axis=0), draws.var(axis=0)], expected.stats(), atol=0.07)


def test_the_skew_normal_matches_scipy():
    alpha, x = np.array([-4, 0, 2.5]), np.array([[-1.0], [0.7]])
    ours, theirs = SkewNormal(alpha, 0.5, 2), stats.skewnorm(alpha, 0.5, 2)
    np.testing.assert_allclose([ours.log_prob(x), ours.cdf(x)], [theirs.logpdf(x), theirs.cdf(x)], rtol=1e-5)
    np.testing.assert_allclose(
        [ours.icdf(0.2), ours.mean, ours.variance], [theirs.ppf(0.2), *theirs.stats()], rtol=1e-5
    )


def test_skew_normal_draws_are_reparameterised():
    actual = jax.jit(jax.grad(lambda parameters: SkewNormal(*parameters).rsample(key(), (100_000,)).mean()))(
        (1.0, 0.5, 2.0)
    )
    np.testing.assert_allclose(actual, [1 / np.sqrt(np.pi), 1, 1 / np.sqrt(np.pi)], atol=0.015)


@pytest.mark.slow
@each_distribution
def test_shapes_expand_mask_and_pytrees(make):
    locs = LOC + np.arange(3).reshape(3, 1, 1) / 4
    law = make(locs)
    wide = law.expand((3, 4))
    draws = wide.sample(key(), (5,))
    assert (law.batch_shape, draws.shape) == ((3, 1), (5, 3, 4, *law.event_shape))
    assert law.support(draws).all()
    assert law.support(law.support.feasible_like(draws)).all()
    assert law.support.event_dim == law.event_dim
    assert law.support.is_discrete == isinstance(law, MultivariateProbit)

    expected, mask = law.log_prob(draws), np.arange(4) < 2
    masked = wide.mask(mask).log_prob(jnp.where(mask.reshape(4, *[1] * law.event_dim), draws, -7))
    np.testing.assert_allclose(masked, np.where(mask, expected, 0), rtol=1e-5)
    structure = jax.tree.structure(law)
    assert all(getattr(law, name) is not None for name in law.arg_constraints)
    assert jax.tree.structure(law) == structure
    mapped = jax.jit(jax.vmap(lambda law, x: law.log_prob(x), (0, 1), 1))(jax.vmap(make)(locs), draws)
    np.testing.assert_allclose(mapped, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.slow
@each_distribution
def test_plates_predictive_and_log_likelihood(make):
    def model(y=None):
        loc = numpyro.sample("loc", dist.Normal().expand([2]).to_event())
        with numpyro.plate("rows", 6):
            numpyro.sample("y", make(loc), obs=y)

    posterior = {"loc": np.array([LOC, -LOC, 2 * LOC])}
    replicas = Predictive(model, posterior)(key())["y"]
    assert replicas.shape == (3, 6, *make(LOC).event_shape)
    expected = [make(loc).log_prob(replicas[0]) for loc in posterior["loc"]]
    np.testing.assert_allclose(
        log_likelihood(model, posterior, replicas[0])["y"], expected, rtol=1e-5, atol=1e-6
    )


@pytest.mark.parametrize(
    ("name", "value", "unchecked"),
    [
        ("binary", [2, 0], NAN),
        ("ordinal", [0, 2], NAN),
        ("ordinal", [0.5, 0], NAN),
        ("ordinal", [-1, 0], NAN),
        ("truncated", [-0.1, 0], -INF),
    ],
)
def test_a_value_outside_the_support(name, value, unchecked):
    with pytest.warns(UserWarning, match="Out-of-support"):
        assert MAKERS[name](LOC, validate_args=True).log_prob(value) == -INF
    np.testing.assert_equal(float(MAKERS[name](LOC, validate_args=False).log_prob(value)), unchecked)


@pytest.mark.parametrize(
    ("law", "arguments", "options", "message"),
    [
        (MultivariateProbit, (LOC,), {}, "exactly one"),
        (MultivariateProbit, (LOC, CORR, CORR), {}, "exactly one"),
        (MultivariateProbit, (LOC, COV), {}, "invalid correlation_matrix"),
        (MultivariateProbit, (LOC, None, CORR), {}, "invalid correlation_cholesky"),
        (MultivariateProbit, (0, [[1]]), {}, "2 or more variables"),
        (MultivariateProbit, (np.zeros(3), CORR), {}, "must hold the variables"),
        (MultivariateProbit, (np.zeros((3, 2)), [CORR] * 4), {}, "must broadcast"),
        (MultivariateProbit, (LOC, CORR), {"cutpoints": [1, 0]}, "invalid cutpoints"),
        (MultivariateProbit, (LOC, CORR), {"cutpoints": []}, "empty"),
        (MultivariateProbit, (LOC, CORR), {"cutpoints": np.eye(3)}, "must hold the variables"),
        (MultivariateProbit, (LOC, CORR), {"method": "exact"}, "method must be"),
        (MultivariateProbit, (LOC, CORR), {"points": 3}, "points must be"),
        (TruncatedMultivariateNormal, (LOC, -COV), {}, "invalid covariance_matrix"),
        (TruncatedMultivariateNormal, (LOC, COV), {"low": 1, "high": [2, 0]}, "less than high"),
        (SkewNormal, (1, 0, -1), {}, "invalid scale"),
    ],
)
def test_bad_arguments_are_refused(law, arguments, options, message):
    with pytest.raises(ValueError, match=message):
        law(*arguments, **options, validate_args=True)


def test_without_numpyro_the_error_names_the_extra():
    script = "import sys; sys.modules['numpyro'] = None; import jax_bvn.probit, jax_bvn.distributions"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert "extra 'numpyro'" in done.stderr.splitlines()[-1]
