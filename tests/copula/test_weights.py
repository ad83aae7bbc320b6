import numpy as np
import pandas as pd
import pytest

from jax_bvn import copula, datasets
from tests.copula.answers import RHO, ROWS
from tests.support import jacobian

ANES = datasets.anes96()
SURVEY = pd.DataFrame(
    {
        "x": ANES.selfLR + ANES.age / 10,
        "y": ANES.income,
        "a": ANES.ClinLR // 3,
        "b": ANES.PID.mask(ANES.index % 7 == 0),
        "c": ANES.selfLR,
    }
)[:300]
ORDINAL = ["a", "b", "c"]
ESTIMATES = {
    "polychoric": lambda data, **weights: copula.polychoric(data.b, data.c, **weights),
    "polychoric ml": lambda data, **weights: copula.polychoric(data.b, data.c, method="ml", **weights),
    "polyserial": lambda data, **weights: copula.polyserial(data.x, data.b, **weights),
    "polyserial ml": lambda data, **weights: copula.polyserial(data.x, data.b, method="ml", **weights),
    "matrix": lambda data, **weights: copula.correlation_matrix(data, ORDINAL, **weights),
    "full": lambda data, **weights: copula.calibrate(data, ORDINAL, **weights),
    "factor": lambda data, **weights: copula.calibrate(data, ORDINAL, factors=1, **weights),
}


def assert_same(result, expected):
    pd.testing.assert_frame_equal(result.to_frame(), expected.to_frame(), rtol=1e-7)


@pytest.mark.parametrize("name", ESTIMATES)
@pytest.mark.parametrize("sampled", [False, True])
def test_frequency_weights_equal_repeated_rows(name, sampled):
    # A level that only rows of weight 0 have is no level.
    counts = pd.Series(SURVEY.index % 3).where(SURVEY.c != 1, 0)
    repeated = SURVEY.loc[SURVEY.index.repeat(counts)].reset_index(drop=True)
    options = [{"sample_weights": data.x} if sampled else {} for data in (SURVEY, repeated)]
    result = ESTIMATES[name](SURVEY, freq_weights=counts.replace(0, np.nan)[::-1], **options[0])
    assert result.converged
    assert_same(result, ESTIMATES[name](repeated, **options[1]))


@pytest.mark.parametrize("name", ESTIMATES)
def test_the_scale_of_sampling_weights_does_not_matter(name):
    assert_same(*(ESTIMATES[name](SURVEY, sample_weights=scale * SURVEY.x) for scale in (1e-9, 1e3)))


def test_sampling_weights_match_lavaan():
    """The figures are from cfa(sampling.weights=) in lavaan 0.6.14."""
    frame = ANES[["selfLR", "PID", "age", "income"]].assign(w=1 + ANES.educ % 3 + ANES.age / 50)
    result = copula.correlation_matrix(frame, ["selfLR", "PID"], sample_weights="w")
    assert (list(result.corr), result.nobs.PID.selfLR, result.nobs.age.PID) == (list(frame)[:4], 944, 944)
    corr, se = result.corr, result.se
    np.testing.assert_allclose([corr.selfLR.PID, corr.age.income], [0.622542915, -0.129684552], atol=1e-7)
    # For ordinal data lavaan divides by n - 1 where the sandwich has n, and standardises by n.
    np.testing.assert_allclose(
        [se.selfLR.PID, se.age.income], [0.0180617954 * np.sqrt(943 / 944), 0.03886608], 1e-5
    )
    assert pytest.approx(-0.012306626, rel=1e-3) == corr.age.PID


@pytest.mark.parametrize("name", ["polychoric ml", "polyserial", "polyserial ml"])
def test_a_sandwich_is_the_infinitesimal_jackknife(name):
    cells = pd.DataFrame({"b": np.repeat([0, 1, 2], 3), "c": [0, 1, 2] * 3, "x": [0, 1, 4] * 3})
    counts, weights = np.array([20, 8, 2, 8, 14, 6, 2, 6, 14]), np.linspace(1, 3, 9)

    def estimate(scales):
        return ESTIMATES[name](cells, freq_weights=counts, sample_weights=weights * scales)

    influence = jacobian(lambda scales: np.array(estimate(scales).rho), np.ones(9), 1e-4) / counts
    assert estimate(1).se == pytest.approx(np.sqrt(counts @ influence**2), rel=1e-5)


def test_a_list_of_cells_names_its_counts():
    result = copula.polychoric(ROWS.value_counts().reset_index(), freq_weights="count")
    assert (round(result.rho, 4), result.nobs) == (RHO, 80)


def test_the_correction_of_an_empty_cell_is_on_the_scale_of_the_observations():
    cells = [0, 0, 1], [0, 1, 0]
    result = copula.polychoric(*cells, freq_weights=[265, 31, 1023], sample_weights=[7, 7, 7], correction=0.5)
    assert_same(result, copula.polychoric(*cells, freq_weights=[265, 31, 1023], correction=0.5))
    assert result.rho == pytest.approx(-0.8475461159, abs=1e-9)  # From lavaan 0.6.14.


def test_fractions_are_doubted_as_frequencies():
    with pytest.warns(copula.DataWarning, match="0.5, which is no count.*sample_weights"):
        assert copula.polychoric(ROWS.q1, ROWS.q2, freq_weights=np.full(80, 0.5)).nobs == 40


@pytest.mark.parametrize(
    ("weights", "pattern"),
    [
        (-ROWS.q1, "negative"),
        (np.zeros(80), "all 0"),
        (np.full(80, np.inf), "infinite"),
        ([1, 2], "2 values"),
        ("w", "each row"),
    ],
)
def test_bad_weights_are_named(weights, pattern):
    with pytest.raises((TypeError, ValueError), match=pattern):
        copula.polychoric(ROWS.q1, ROWS.q2, sample_weights=weights)


@pytest.mark.sweep
@pytest.mark.parametrize("name", [name for name in ESTIMATES if name != "full"])
def test_sandwiches_match_a_simulation_of_unequal_sampling(name):
    generator, tables = np.random.default_rng(0), []
    for _ in range(400):
        latent = 0.8 * generator.normal(size=(3000, 1)) + 0.6 * generator.normal(size=(3000, 5))
        chance = np.where(latent.sum(axis=1) > 1, 0.6, 0.15)
        latent[:, 2:] = np.digitize(latent[:, 2:], [-0.6, 0.2, 1])
        kept = generator.random(3000) < chance
        data = pd.DataFrame(latent[kept], columns=SURVEY.columns)
        tables.append(ESTIMATES[name](data, sample_weights=1 / chance[kept]).to_frame()[["rho", "se"]])
    rho, se = np.transpose(tables, (2, 0, 1))
    np.testing.assert_allclose(np.sqrt(np.mean(se**2, axis=0)), rho.std(axis=0), rtol=0.12)
    assert rho[:, 0].mean() == pytest.approx(0.64, abs=0.01)
