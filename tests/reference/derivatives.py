"""Reference derivatives: the textbook gradient in high precision, and differences of it for higher orders."""

import mpmath as mp
import numpy as np

from tests.reference.quadrature import density, edge

_DIGITS = 150


def _rectangle_partial(index, x_lower, x_upper, y_lower, y_upper, rho):
    xs, ys = (x_lower, x_upper), (y_lower, y_upper)
    if index == 4:
        return mp.fsum((-1) ** (i + j) * density(xs[i], ys[j], rho) for i in (0, 1) for j in (0, 1))
    return (1 if index % 2 else -1) * edge((xs + ys)[index], *(ys if index < 2 else xs), rho)


def _cdf_partial(index, x, y, rho):
    return _rectangle_partial((1, 3, 4)[index], -mp.inf, x, -mp.inf, y, rho)


def _difference(function, index, point):
    step = mp.mpf(10) ** -40
    ahead, behind = ([z + sign * step * (i == index) for i, z in enumerate(point)] for sign in (1, -1))
    return (function(ahead) - function(behind)) / (2 * step)


def _partial(indices, point):
    if len(indices) == 1:
        return (_cdf_partial if len(point) == 3 else _rectangle_partial)(indices[0], *point)
    return _difference(lambda moved: _partial(indices[1:], moved), indices[0], point)


@mp.workdps(_DIGITS)
def derivatives(point, order, log_value=None):
    """Return the derivative tensors of orders 1 to `order` ≤ 3, for Φ₂ (3 arguments) or a rectangle (5).

    Given the log of the probability, return those of the log instead.
    """
    point = [mp.mpf(float(z)) for z in point]
    tensors = []
    for rank in range(1, order + 1):
        tensor = np.empty((len(point),) * rank, object)
        for index in np.ndindex(tensor.shape):  # Sorted indices come first.
            ordered = tuple(sorted(index))
            tensor[index] = _partial(index, point) if index == ordered else tensor[ordered]
        tensors.append(tensor)
    if log_value is not None:
        tensors = _cumulants([tensor / mp.exp(mp.mpf(log_value)) for tensor in tensors])
    return [tensor.astype(float) for tensor in tensors]


def _cumulants(moments):
    first, outer = moments[0], np.multiply.outer
    result = [first]
    if len(moments) > 1:
        result.append(moments[1] - outer(first, first))
    if len(moments) > 2:
        mixed = outer(first, result[1])
        mixed = mixed + mixed.transpose(1, 0, 2) + mixed.transpose(1, 2, 0)
        result.append(moments[2] - mixed - outer(first, outer(first, first)))
    return result
