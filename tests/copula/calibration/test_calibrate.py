import jax
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.linalg
import scipy.optimize
from scipy.special import ndtri

from jax_bvn import copula
from tests.support import box, phi2

LOADINGS = np.array([0.8, 0.7, 0.6, -0.4, 0.5])
MARGINALS = np.array([0.01, 0.05, 0.002, 0.2, 0.1])
OFF_DIAGONAL = ~np.eye(5, dtype=bool)


def joint_probabilities(corr):
    x = ndtri(MARGINALS)
    return np.where(OFF_DIAGONAL, phi2(x[:, None], x, corr * OFF_DIAGONAL), MARGINALS)


def answers(seed, size=800):
    generator = np.random.default_rng(seed)
    latent = generator.normal(size=(size, 1)) * LOADINGS + generator.normal(size=(size, 5)) * np.sqrt(
        1 - LOADINGS**2
    )
    return latent, np.digitize(latent, [-0.6, 0.7])


def two_groups(seed=0):
    """Return two columns that correlate 0.95, and three others that correlate 0.6 among themselves."""
    corr = scipy.linalg.block_diag(0.95 + 0.05 * np.eye(2), 0.6 + 0.4 * np.eye(3))
    return np.random.default_rng(seed).multivariate_normal(np.zeros(5), corr, 400, method="cholesky")


def test_one_factor_is_recovered_from_some_of_its_joint_probabilities():
    targets = pd.DataFrame(joint_probabilities(np.outer(LOADINGS, LOADINGS)), list("abcde"), list("abcde"))
    targets.loc["a", "b"] = targets.loc["b", "a"] = np.nan
    result = copula.calibrate(targets=targets, factors=1)
    assert not jax.config.jax_enable_x64
    assert (result.converged, result.se) == (True, None)
    np.testing.assert_allclose(result.loadings[0], LOADINGS, atol=1e-5)
    assert result.corr.a.b == pytest.approx(0.56, abs=1e-5)
    assert result.thresholds["b"] == pytest.approx((-1.6448536,))


def test_any_optimiser_reaches_the_least_squares_fit(capsys):
    corr = np.outer(LOADINGS, LOADINGS) + 0.05 * np.cos(np.add.outer(range(5), range(5)) ** 2)
    targets = joint_probabilities(corr)
    peer = scipy.optimize.least_squares(
        lambda b: np.log(joint_probabilities(np.outer(b, b)) / targets).ravel(), LOADINGS
    )
    adam = optax.adam(0.01)
    result = copula.calibrate(targets=targets, factors=1, optimizer=adam, progress=True)
    assert "loss=" in capsys.readouterr().err
    np.testing.assert_allclose(result.loadings.ravel(), peer.x, atol=1e-5)
    assert result.loss == pytest.approx(peer.cost / 10, rel=1e-6)
    with pytest.warns(copula.ConvergenceWarning, match="Raise maxiter"):
        assert not copula.calibrate(targets=targets, factors=1, optimizer=adam, maxiter=2).converged


def test_consistent_targets_are_met_before_any_step():
    corr = np.corrcoef(np.random.default_rng(0).normal(size=(5, 30)))
    result = copula.calibrate(targets=joint_probabilities(corr))
    assert (result.loadings, result.iterations) == (None, 0)
    np.testing.assert_allclose(result.corr, corr, atol=1e-7)


def test_a_full_matrix_comes_closest_to_targets_that_no_matrix_meets():
    corr = np.where(OFF_DIAGONAL, 0.1, 1)
    corr[0, 1:3] = corr[1:3, 0] = 0.9
    targets = joint_probabilities(corr)

    def misses(flat):
        units = flat.reshape(5, 5) / np.linalg.norm(flat.reshape(5, 5), axis=1, keepdims=True)
        return np.log(joint_probabilities(units @ units.T) / targets).ravel()

    peer = scipy.optimize.least_squares(misses, (np.eye(5) + 0.3).ravel())
    result = copula.calibrate(targets=targets)
    assert result.loss == pytest.approx(peer.cost / 10, rel=1e-4)
    with pytest.warns(copula.ConvergenceWarning):
        assert copula.calibrate(targets=targets, optimizer=optax.sgd(0.0), maxiter=2).loss > 1.1 * result.loss


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.noisy_sgd(0.02, eta=1e-20, key=0),
        optax.lookahead(optax.sgd(0.02), 3, 0.8),
        optax.MultiSteps(optax.sgd(0.02), 2),
        pytest.param(optax.lbfgs(), marks=pytest.mark.slow),
        pytest.param(
            optax.lbfgs(linesearch=optax.scale_by_backtracking_linesearch(20)), marks=pytest.mark.slow
        ),
    ],
    ids=["noisy_sgd", "lookahead", "MultiSteps", "zoom", "backtracking"],
)
def test_unusual_optimisers_reach_the_same_fit(optimizer):
    targets = joint_probabilities(np.outer(LOADINGS, LOADINGS) + 0.05 * np.cos(np.outer(range(5), range(5))))
    peer = scipy.optimize.least_squares(
        lambda b: np.log(joint_probabilities(np.outer(b, b)) / targets).ravel(), LOADINGS
    )
    result = copula.calibrate(targets=targets, factors=1, optimizer=optimizer, tol=1e-3)
    assert result.iterations > 3
    np.testing.assert_allclose(result.loadings.ravel(), peer.x, atol=2e-3)


def test_an_optimiser_that_needs_more_than_the_gradient_is_refused():
    with pytest.raises(TypeError, match=r"obj_fn.*optax.adam"):
        copula.calibrate(answers(0)[0], factors=1, optimizer=optax.contrib.sophia(0.01))


def test_a_heywood_case_is_named():
    corr = np.array([[1, 0.8, 0.8], [0.8, 1, 0.4], [0.8, 0.4, 1]])
    x = np.random.default_rng(0).multivariate_normal(np.zeros(3), corr, 500)
    with pytest.warns(copula.BoundaryWarning, match="explain 'a' entirely"):
        result = copula.calibrate(dict(zip("abc", x.T, strict=True)), factors=1)
    assert np.isnan(result.se.a.b)
    assert "explain 'a' entirely" in str(result)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jax_bvn.copula.BoundaryWarning")
@pytest.mark.parametrize("seed", range(3))
def test_a_factor_model_reaches_the_best_of_twenty_random_starts(seed):
    data, pairs = two_groups(seed), np.triu_indices(5, 1)
    sample = np.corrcoef(data.T)[pairs]

    def loss(b):
        rho = np.outer(b, b)[pairs]
        return np.mean(np.log(1 - rho**2) / 2 + rho * (rho - sample) / (1 - rho**2))

    starts, bounds = np.random.default_rng(0).uniform(-0.9, 0.9, (20, 5)), [(-1 + 1e-9, 1 - 1e-9)] * 5
    best = min(scipy.optimize.minimize(loss, start, bounds=bounds, tol=1e-12).fun for start in starts)
    result = copula.calibrate(data, factors=1)
    assert result.converged
    assert result.loss == pytest.approx(best, abs=1e-7)
    assert result.corr[0, 1] > 0.93


@pytest.mark.parametrize("factors", [None, 1])
@pytest.mark.parametrize("ordinal", [None, True])
def test_a_repeated_column_is_named_as_the_only_cause(ordinal, factors):
    frame = pd.DataFrame(answers(0)[1][:, [0, 1, 2, 3, 0]], columns=list("abcde"))
    with pytest.warns(copula.FitWarning) as caught:
        result = copula.calibrate(frame, ordinal, factors=factors)
    assert [warning.category for warning in caught] == [copula.BoundaryWarning]
    assert "('a', 'e') is at the boundary" in str(caught[0].message)
    assert not result.converged
    assert result.corr.a.e > 0.9999


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"tol": 0}, "Rounding hides further progress. Raise tol"),
        ({"optimizer": optax.sgd(np.inf)}, "Lower its learning rate"),
        ({"maxiter": 1}, "Raise maxiter"),
    ],
)
def test_a_search_that_stops_short_names_its_cause(options, pattern):
    with pytest.warns(copula.ConvergenceWarning, match=pattern):
        assert not copula.calibrate(answers(0)[0], factors=1, **options).converged


def test_pairwise_likelihood_against_a_general_optimiser():
    codes = answers(0)[1]
    cuts = [ndtri(np.append(0, np.bincount(column).cumsum()) / len(codes)) for column in codes.T]
    tables = {(i, j): pd.crosstab(codes[:, i], codes[:, j]).to_numpy() for i in range(5) for j in range(i)}

    def loss(b):
        cells = {
            (i, j): box(cuts[i][:-1, None], cuts[i][1:, None], cuts[j][:-1], cuts[j][1:], b[i] * b[j])
            for i, j in tables
        }
        return -sum(np.sum(tables[pair] * np.log(cells[pair])) for pair in tables) / (10 * len(codes))

    peer = scipy.optimize.minimize(loss, LOADINGS, jac="3-point", tol=1e-9)
    result = copula.calibrate(codes, range(5), factors=1)
    np.testing.assert_allclose([*result.loadings.ravel(), result.loss], [*peer.x, peer.fun], atol=1e-5)
    np.testing.assert_allclose(list(result.thresholds.values()), [edges[1:-1] for edges in cuts], rtol=1e-12)
    # Pooling the pairs must help, but each still rests on the same 800 rows.
    ratios = (result.se / (copula.correlation_matrix(codes, range(5)).se + np.eye(5)))[OFF_DIAGONAL]
    assert ((ratios > 0.6) & (ratios < 1)).all()


@pytest.mark.sweep
@pytest.mark.parametrize("factors", [1, None])
def test_standard_errors_of_mixed_data_match_simulation(factors):
    results = []
    for seed in range(300):
        latent, codes = answers(seed)
        frame = np.column_stack([latent[:, :2], codes[:, 2:]])
        frame[::5, 1] = frame[1::4, 2] = np.nan
        results.append(copula.calibrate(frame, [2, 3, 4], factors=factors))
    spread, reported = np.std([r.corr for r in results], axis=0), np.mean([r.se for r in results], axis=0)
    np.testing.assert_allclose(reported, spread, rtol=0.15)


@pytest.mark.sweep
def test_a_strong_factor_has_errors_that_allow_for_the_margins():
    """Without the influence of the means, variances and cut points, they are up to a sixth too small."""
    generator, results = np.random.default_rng(0), []
    for _ in range(400):
        frame = 0.8 * generator.normal(size=(600, 1)) + 0.6 * generator.normal(size=(600, 5))
        frame[:, 2:] = np.digitize(frame[:, 2:], [-0.6, 0.2, 1])
        results.append(copula.calibrate(frame, [2, 3, 4], factors=1))
    spread, reported = np.std([r.corr for r in results], axis=0), np.mean([r.se for r in results], axis=0)
    np.testing.assert_allclose(reported, spread, rtol=0.1)


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({}, "either data"),
        ({"frame": np.eye(3), "targets": np.eye(3)}, "either data"),
        ({"targets": [[0.1, 0.2], [0.2, 0.3]]}, r"\(0, 1\).*Fréchet"),
        ({"targets": [[0.1, 0.0], [0.0, 0.3]]}, r"\(0, 1\) are 0"),
        ({"targets": [[1.0, 0.2], [0.2, 0.3]]}, "marginal probabilities"),
        ({"targets": [[0.1, 0.01], [0.02, 0.3]]}, "symmetric"),
        ({"targets": [[0.1, np.nan], [np.nan, 0.3]]}, "no target"),
        ({"targets": [0.1, 0.2]}, "square"),
        ({"targets": [[0.1, 0.05], [0.05, 0.3]], "factors": 2}, "factors must be under 2"),
    ],
)
def test_bad_input_is_named(options, pattern):
    with pytest.raises(ValueError, match=pattern):
        copula.calibrate(**options)
