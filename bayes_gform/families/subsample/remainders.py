"""How much of each row's log likelihood a quadratic misses, from nothing but the likelihood's values and slopes."""

import itertools
from collections.abc import Callable

import numpy as np

from bayes_gform.families.rows import Rows

ByRow = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""``Likelihood.by_row``."""

_STANDARD_DEVIATIONS = 2
_FREE_SIGNS = 3


def remainders(by_row: ByRow, rows: Rows, centre: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Each row's typical remainder, over a posterior with this centre and covariance. Infinite where it is unknown."""
    with np.errstate(all="ignore"):
        by_piece = [_of_piece(by_row, piece, centre, covariance) for piece in rows.pieces]
    return np.nan_to_num(np.concatenate(by_piece), nan=np.inf, posinf=np.inf)


def _of_piece(by_row: ByRow, rows: Rows, centre: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Every predictor is moved at once, by two of its standard deviations, up or down.

    For a move d, the trapezoid rule's error l(d) - l(0) - d'(l'(0) + l'(d)) / 2 is 0 for a quadratic, and is half of a
    cubic term. That is also the typical remainder, since a normal deviate's cube is typically half of 2 cubed.
    """
    eta = rows.predictors(centre)
    value, slopes = by_row(eta, rows.responses)
    variances = [
        np.einsum("ji,ji->i", covariance[part, part] @ design, design)
        for part, design in zip(rows.slices, rows.designs, strict=True)
    ]
    distances = _STANDARD_DEVIATIONS * np.sqrt(np.maximum(variances, 0))
    squares = []
    for signs in itertools.product((-1, 1), repeat=min(len(eta), _FREE_SIGNS)):
        move = np.resize(signs, len(eta))[:, None] * distances
        moved_value, moved_slopes = by_row(eta + move, rows.responses)
        error = moved_value - value - 0.5 * np.sum(move * (slopes + moved_slopes), axis=0)
        squares.append(error**2)
    return rows.weights * np.sqrt(np.mean(squares, axis=0))
