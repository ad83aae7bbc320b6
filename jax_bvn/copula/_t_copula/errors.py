"""The covariance of a t copula's estimates: the correlations or the loadings, and then τ unless it is fixed.

With known margins it is the inverse of the observed information. Ranks are estimates themselves, so for them
it is the sandwich of Genest, Ghoudi and Rivest (1995). There a row adds to the total score in two ways: by
its own score, and by moving the ranks of the other rows.
"""

from typing import NamedTuple

import numpy as np

from jax_bvn.copula._t_copula.likelihood import RowTerms, TLikelihood, in_tau

# The step for the derivative of a score in u, as a proportion of the distance from u to 0 or 1.
_RELATIVE_U_STEP = 1e-5
# Scores are formed for about so many rows times parameters at once, which keeps them in the cache.
_BLOCK_ENTRIES = 2**17


class MatrixParameters(NamedTuple):
    """Parameters of a correlation matrix, each of which moves one row of it and the matching column.

    The derivative of the row `variable` is the column `column` of `basis`, apart from the diagonal entry. For
    a correlation the basis is the identity, and for a loading it is the loadings.
    """

    basis: np.ndarray
    variable: np.ndarray
    column: np.ndarray
    are_loadings: bool

    @classmethod
    def correlations(cls, size: int) -> "MatrixParameters":
        """The entries above the diagonal, row by row."""
        first, second = np.triu_indices(size, 1)
        return cls(np.eye(size), first, second, are_loadings=False)

    @classmethod
    def loadings(cls, loadings: np.ndarray) -> "MatrixParameters":
        """The loadings, row by row."""
        variable, factor = np.indices(loadings.shape).reshape(2, -1)
        return cls(loadings, variable, factor, are_loadings=True)

    def derivative(self, parameter: int) -> np.ndarray:
        """Return the derivative of the matrix in one parameter."""
        row = self.variable[parameter]
        change = np.zeros((len(self.basis),) * 2)
        change[row] = change[:, row] = self.basis[:, self.column[parameter]]
        change[row, row] = 0
        return change

    def gradient(self, d_corr: np.ndarray) -> np.ndarray:
        """Turn a derivative in the matrix, as `TLikelihood` has them, into one in the parameters."""
        off_diagonal = d_corr - np.diag(np.diag(d_corr))
        return 2 * (off_diagonal @ self.basis)[self.variable, self.column]


def inverse_information(likelihood: TLikelihood, parameters: MatrixParameters) -> np.ndarray:
    """Return the inverse of minus the Hessian."""
    _, variable, column, are_loadings = parameters
    changes = map(parameters.derivative, range(len(variable)))
    hessian = np.array([parameters.gradient(likelihood.d_corr_corr(change)) for change in changes])
    if are_loadings:
        # A correlation has a second derivative of 1 in its two variables' loadings on one factor.
        are_partners = (variable[:, None] != variable) & (column[:, None] == column)
        hessian += 2 * likelihood.d_corr[variable[:, None], variable] * are_partners
    if likelihood.sample.fits_df:
        mixed = parameters.gradient(likelihood.d_tau_corr)[None]
        hessian = np.block([[hessian, mixed.T], [mixed, likelihood.d_tau_tau]])
    if not are_loadings:
        return np.linalg.inv(-hessian)
    # Rotating the factors changes nothing, so the information is singular and needs the pseudo-inverse. Such
    # an eigenvalue is only as small as the gradient at which the search stopped, hence the high cut-off.
    scale = np.outer(*[abs(np.diag(hessian)) ** -0.5] * 2)
    return np.linalg.pinv(-hessian * scale, 1e-7, hermitian=True) * scale


def rank_covariance(likelihood: TLikelihood, parameters: MatrixParameters) -> np.ndarray:
    """Return the sandwich for uniforms that are ranks. It allows for sampling weights too."""
    weights = likelihood.sample.weights
    influences = _scores(likelihood, parameters)
    _add_influence_on_ranks(influences, likelihood, parameters)
    influences *= np.sqrt(weights.squares)
    bread, size = inverse_information(likelihood, parameters), weights.counts.sum()
    return bread @ (influences @ influences.T) @ bread.T * size / (size - 1)


class _DataScores:
    """The part of the rows' scores that depends on their uniforms, computed a block of parameters at a time.

    For the matrix it is the gradient ω·a·aᵀ/2, carried to the parameters. For τ it is the whole score.
    """

    def __init__(self, rows_by_tau: list[RowTerms], parameters: MatrixParameters) -> None:
        _, self._solved, omega, _ = rows_by_tau[len(rows_by_tau) // 2]
        self._parameters = parameters
        self._weighted, self._projected = omega * self._solved, parameters.basis.T @ self._solved
        self._in_tau = in_tau([rows.log_density for rows in rows_by_tau])

    def __getitem__(self, block: slice) -> np.ndarray:
        """Return the scores of some parameters of the matrix, or of τ for the block after them."""
        basis, variable, column, are_loadings = self._parameters
        if block.start == len(variable):
            return self._in_tau[None]
        variable, column = variable[block], column[block]
        projected = self._projected[column]
        if are_loadings:  # Leave out the diagonal.
            projected -= basis[variable, column, None] * self._solved[variable]
        return self._weighted[variable] * projected


def _blocks(likelihood: TLikelihood, parameters: MatrixParameters) -> list[slice]:
    """Split the parameters of the matrix into blocks. One for τ follows, unless that is fixed."""
    count, length = len(parameters.variable), 1 + _BLOCK_ENTRIES // len(likelihood.sample.weights.counts)
    blocks = [slice(start, min(start + length, count)) for start in range(0, count, length)]
    return blocks + [slice(count, count + 1)] * likelihood.sample.fits_df


def _scores(likelihood: TLikelihood, parameters: MatrixParameters) -> np.ndarray:
    """Return the gradient of each row's log density, with shape (parameters, rows)."""
    data_scores = _DataScores(likelihood.rows, parameters)
    scores = np.concatenate([data_scores[block] for block in _blocks(likelihood, parameters)])
    for rows, precision in likelihood.precisions.by_pattern():
        scores[: len(parameters.variable), rows] -= parameters.gradient(precision / 2)[:, None]
    return scores


def _add_influence_on_ranks(
    influences: np.ndarray, likelihood: TLikelihood, parameters: MatrixParameters
) -> None:
    """Add to `influences` what each row does to the other rows' scores, by moving their ranks.

    The derivatives of the scores in the uniforms are one-sided differences, one variable at a time.
    """
    sample, values = likelihood.sample, likelihood.sample.values
    weights, size = sample.weights.totals, sample.weights.counts.sum()
    # Each step leads away from the nearer of 0 and 1.
    from_edge = np.where(values < 0.5, values, values - 1)
    moved_values = sample.quantiles(likelihood.tau, values + _RELATIVE_U_STEP * from_edge)
    # No rank is nearer to 0 or 1 than 1/(n + 1). A value that is nearer would have a derivative out of all
    # proportion, so its difference is divided by the step of the most extreme rank.
    steps = _RELATIVE_U_STEP * np.copysign(np.maximum(abs(from_edge), 1 / (size + 1)), from_edge)
    quantiles = [each.take(sample.places) for each in likelihood.quantiles]
    before = _DataScores(likelihood.rows, parameters)

    for variable, places in enumerate(sample.places):
        moved_rows = []
        for unmoved, moved in zip(quantiles, moved_values, strict=True):
            forms = unmoved.forms.copy()
            forms[:, variable] = moved.take(places).forms
            moved_rows.append(sample.row_terms(unmoved._replace(forms=forms), likelihood.precisions))
        after = _DataScores(moved_rows, parameters)

        # The rows that have this variable, in its rising order, and for each the range of those tied with it.
        order = places.argsort()[: np.count_nonzero(places < len(values))]
        first_tied, after_tied = (
            places[order].searchsorted(places[order], side) for side in ("left", "right")
        )
        proportions = weights[order] / weights[order].sum()
        for block in _blocks(likelihood, parameters):
            derivatives = (after[block] - before[block])[:, order] * (proportions / steps[places[order]])
            # A row raises the rank of each higher value, and that of its own value by half as much. The sum
            # over the higher values is a constant less that over the lower ones, and the mean is removed.
            sums = np.pad(derivatives.cumsum(axis=1), [(0, 0), (1, 0)])
            over_lower = (sums[:, first_tied] + sums[:, after_tied]) / 2
            influences[block, order] -= over_lower - (over_lower @ proportions)[:, None]
