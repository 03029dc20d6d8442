"""Spline bases, as graphs."""

import numpy as np

from bayes_gform.formulas.nodes import Node, apply


def quantile_knots(x: np.ndarray, count: int) -> np.ndarray:
    """Knots at Harrell's default quantiles; among the distinct values, where ties would make knots coincide."""
    outer = 0.1 if count <= 3 else 0.05 if count <= 6 else 0.025
    quantiles = np.linspace(outer, 1 - outer, count)
    knots = np.quantile(x, quantiles)
    return np.unique(knots if np.all(np.diff(knots) > 0) else np.quantile(np.unique(x), quantiles))


def _cubic_weights(knots: np.ndarray) -> np.ndarray:
    """Each restricted cubic column, as weights on the truncated cubes at the knots."""
    inner, penultimate, last = knots[:-2], knots[-2], knots[-1]
    tail = np.column_stack([inner - last, penultimate - inner]) / (last - penultimate)
    return np.hstack([np.eye(len(inner)), tail]) / (last - knots[0]) ** 2


def restricted_cubic(x: Node, knots: np.ndarray) -> list[Node]:
    """Harrell's basis: x, then cubic columns divided by the squared range of the knots."""
    cubes = [apply("hinge3", x, knot) for knot in knots]
    rows = enumerate(_cubic_weights(knots))
    return [x, *(cubes[index] * row[index] + cubes[-2] * row[-2] + cubes[-1] * row[-1] for index, row in rows)]


def restricted_quadratic(x: Node, knots: np.ndarray) -> list[Node]:
    """x, then each truncated square less the last one, divided by the range of the knots."""
    *squares, last = (apply("hinge2", x, knot) for knot in knots)
    return [x, *((square - last) * (1 / (knots[-1] - knots[0])) for square in squares)]


def roughness(knots: np.ndarray) -> np.ndarray:
    """The matrix S for which b'Sb is the integral of the squared second derivative, over the cubic columns."""
    curvature = _cubic_weights(knots) @ (6 * np.maximum(knots[None, :] - knots[:, None], 0))
    left, right, width = curvature[:, :-1], curvature[:, 1:], np.diff(knots)
    # The second derivative is linear between knots, so this is exact.
    cross = (left * width) @ right.T
    return ((left * width) @ left.T + (right * width) @ right.T) / 3 + (cross + cross.T) / 6
