import numpy as np
import pytest
import scipy.optimize
from scipy import stats
from scipy.special import ndtr, ndtri

from jax_bvn import copula, datasets
from tests.copula.answers import ROWS, rows_of
from tests.support import box

COARSENINGS = {
    "zeros": lambda x, y: (np.maximum(x, 0.84), np.maximum(y, 0.3)),
    "one rounded": lambda x, y: (x, y.round()),
    "few ties": lambda x, y: (x.round(2), y.round(2)),
}


def ranks(*columns):
    return [copula.pseudo_observations(column) for column in columns]


def draw(rho, size, seed=0):
    return np.random.default_rng(seed).multivariate_normal([0, 0], [[1, rho], [rho, 1]], size).T


def test_an_independent_table_warns_by_default_and_is_independent_by_intervals():
    u, v = ranks(*rows_of([[810, 90], [90, 10]]).T.to_numpy())
    with pytest.warns(copula.DataWarning, match="90%.*0.663.*0.000.*ties='interval'"):
        assert copula.fit(u, v).rho == copula.fit(u, v, ties="average").rho
    result = copula.fit(u, v, ties="interval")
    np.testing.assert_allclose([result.rho, result.llf], 0, atol=1e-9)


def test_independent_amounts_with_many_zeros():
    amounts = np.maximum(np.arange(50) - 39, 0)
    u, v = ranks(np.repeat(amounts, 50), np.tile(amounts, 50))
    with pytest.warns(copula.DataWarning, match="Ties bias"):
        assert copula.fit(u, v).rho > 0.2
    assert copula.fit(u, v, ties="interval").rho == pytest.approx(0, abs=1e-9)


def test_ties_that_do_no_harm_raise_no_warning():
    survey = datasets.anes96()
    for u, v in ranks(survey.age, survey.income), ranks(survey.PID, survey.selfLR):
        assert copula.fit(u, v).rho == pytest.approx(copula.fit(u, v, ties="interval").rho, abs=0.02)


def test_intervals_span_the_polychoric_and_the_plain_fit():
    assert copula.fit(*ranks(ROWS.q1, ROWS.q2), ties="interval").rho == pytest.approx(0.6822, abs=1e-4)
    u, v = ranks(*draw(0.5, 50))
    assert copula.fit(u, v, ties="interval").rho == copula.fit(u, v).rho


def test_points_and_ranges_against_a_general_optimiser():
    data = COARSENINGS["zeros"](*draw(0.6, 200))
    x, y = ndtri(ranks(*data))
    (x0, x1), (y0, y1) = (
        ndtri([(stats.rankdata(d, "min") - 1) / 200, stats.rankdata(d, "max") / 200]) for d in data
    )
    x_tied, y_tied = (column == column.min() for column in data)

    def loss(rho):
        s = np.sqrt(1 - rho**2)
        given_x, given_y = (
            ndtr((b - rho * z) / s) - ndtr((a - rho * z) / s) for z, a, b in ((x, y0, y1), (y, x0, x1))
        )
        density = stats.norm.pdf(y, rho * x, s) / stats.norm.pdf(y)
        mass = np.select(
            [x_tied & y_tied, x_tied, y_tied], [box(x0, x1, y0, y1, rho), given_y, given_x], density
        )
        return -np.log(mass / np.where(x_tied, x_tied.mean(), 1) / np.where(y_tied, y_tied.mean(), 1)).sum()

    peer = scipy.optimize.minimize_scalar(loss, bounds=(0, 0.9), options={"xatol": 1e-9})
    information = (loss(peer.x + 1e-4) - 2 * peer.fun + loss(peer.x - 1e-4)) / 1e-8
    result = copula.fit(*ranks(*data), ties="interval", margins="known")
    np.testing.assert_allclose(
        [result.rho, result.llf, result.se], [peer.x, -peer.fun, information**-0.5], 1e-5
    )


def test_tied_ranks_in_perfect_order_are_at_the_boundary():
    with pytest.warns(copula.BoundaryWarning):
        assert copula.fit(*ranks(ROWS.q1, -ROWS.q1), ties="interval").rho == -1


def test_proportions_that_are_no_ranks_are_doubted():
    x, y = draw(0, 500)
    with pytest.warns(copula.DataWarning, match="'u' is far from uniform.*pseudo_observations"):
        result = copula.fit(ndtr(x / 3 - 1), ndtr(y))
    assert copula.fit(ndtr(x / 3 - 1), ndtr(y), margins="known").rho == result.rho


@pytest.mark.sweep
@pytest.mark.parametrize("rho", [0, 0.8])
@pytest.mark.parametrize("name", COARSENINGS)
def test_the_interval_estimate_and_its_error_match_simulation(name, rho):
    results = [
        copula.fit(*ranks(*COARSENINGS[name](*draw(rho, 1000, seed))), ties="interval") for seed in range(300)
    ]
    estimates, errors = np.transpose([(result.rho, result.se) for result in results])
    assert estimates.mean() == pytest.approx(rho, abs=0.01)
    assert errors.mean() == pytest.approx(estimates.std(), rel=0.12)
