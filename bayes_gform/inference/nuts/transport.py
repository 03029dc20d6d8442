"""The changes of variables behind ``Whitened``, with their gradients, compiled.

With learned scales the whitening follows the scales. Given them, the shrunk coefficients are nearly normal with
precision A = H + D and mean m = inv(A) c, where D holds the learned precisions. So m + U u, with U U' = inv(A), leaves
u nearly standard normal whatever the scales are: there is no funnel, whether the data are weak or strong. Given the
shrunk coefficients, the others do not depend on the scales, so one fixed matrix whitens them: the ``spreading``.

The first shrunk coefficients are turned so that their part of H is diagonal. Then A = [[diag(a), B'], [B, C]], and
U = [[diag(a)^-1/2, -diag(a)^-1 B' V], [0, V]], where V V' = inv(C - B diag(a)^-1 B'). Only that needs a Cholesky
factor, so hundreds of sites add little. U is held as the diagonal of its first columns, and the other columns.
"""

import numpy as np

from bayes_gform.runtime.vectormath import summing_kernel, summing_subroutine

Array = np.ndarray
# A loop that starts on a multiple of this reads whole vectors, as the last row's did.
_LANES = 8
State = tuple[Array, Array, Array, Array, Array, float]
Priors = tuple[Array, Array, Array, Array, Array, Array]
"""The normal priors' means and precisions, and then ``HeavyTails.arrays``."""


@summing_subroutine
def _times(matrix: Array, vector: Array) -> Array:
    product = np.empty(len(matrix))
    for row in range(len(matrix)):
        total = 0.0
        for column in range(len(vector)):
            total += matrix[row, column] * vector[column]
        product[row] = total
    return product


@summing_subroutine
def _transposed_times(matrix: Array, vector: Array) -> Array:
    product = np.zeros(matrix.shape[1])
    for row in range(len(matrix)):
        weight = vector[row]
        for column in range(len(product)):
            product[column] += matrix[row, column] * weight
    return product


@summing_subroutine
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for j in range(len(first)):
        total += first[j] * second[j]
    return total


@summing_subroutine
def _within_terms(matrix: Array, term: Array, term_count: int, x: Array) -> Array:
    """The product with a matrix that is 0 between terms, and for the coordinates that are in none."""
    start = np.full(term_count, len(x))
    stop = np.zeros(term_count, np.int64)
    for j in range(len(x)):
        if term[j] >= 0:
            start[term[j]] = min(start[term[j]], j)
            stop[term[j]] = j + 1
    product = np.zeros(len(x))
    for j in range(len(x)):
        if term[j] >= 0:
            first, last = start[term[j]], stop[term[j]]
            product[j] = _dot(matrix[j, first:last], x[first:last])
    return product


@summing_subroutine
def _add_priors(gradient: Array, x: Array, priors: Priors) -> float:
    mean, precision, matrix, term, df, power = priors
    value = 0.0
    pull = _within_terms(matrix, term, len(df), x)
    widened = df.copy()
    for j in range(len(x)):
        gradient[j] -= precision[j] * (x[j] - mean[j])
        value -= 0.5 * precision[j] * (x[j] - mean[j]) ** 2
        if term[j] >= 0:
            widened[term[j]] += pull[j] * x[j]
    for index in range(len(df)):
        value -= 0.5 * power[index] * np.log(widened[index] / df[index])
    for j in range(len(x)):
        if term[j] >= 0:
            gradient[j] -= power[term[j]] / widened[term[j]] * pull[j]
    return value


@summing_kernel
def shift(centre: Array, inverse_root: Array, position: Array) -> Array:
    """``inverse_root`` is upper triangular, less the columns of any coefficients that were dropped."""
    dropped = len(centre) - len(position)
    x = np.empty(len(centre))
    for j in range(len(x)):
        first = max(j - dropped, 0) // _LANES * _LANES
        x[j] = centre[j] + _dot(inverse_root[j, first:], position[first:])
    return x


@summing_kernel
def pull_back(value: float, gradient: Array, x: Array, priors: Priors, inverse_root: Array) -> tuple[float, Array]:
    """Add the priors, and give the gradient by position."""
    value += _add_priors(gradient, x, priors)
    by_position = np.zeros(inverse_root.shape[1])
    dropped = len(x) - len(by_position)
    for j in range(len(x)):
        first = max(j - dropped, 0) // _LANES * _LANES
        row, target, weight = inverse_root[j, first:], by_position[first:], gradient[j]
        for column in range(len(row)):
            target[column] += row[column] * weight
    return value, by_position


@summing_subroutine
def _inverse_root(matrix: Array) -> tuple[Array, float]:
    """U and log det U, for the upper triangular U with U U' = inv(matrix). The matrix is overwritten."""
    size, log_determinant = len(matrix), 0.0
    inverse = np.zeros((size, size))
    for i in range(size):
        row = matrix[i]
        for j in range(i + 1):
            other, total = matrix[j], 0.0
            for k in range(j):
                total += row[k] * other[k]
            row[j] = np.sqrt(row[j] - total) if j == i else (row[j] - total) / other[j]
        log_determinant -= np.log(row[i])
        target = inverse[i]
        target[i] = 1 / row[i]
        for j in range(i):
            other, weight = inverse[j], row[j] / row[i]
            for k in range(j + 1):
                target[k] -= weight * other[k]
    return inverse.T.copy(), log_determinant


@summing_subroutine
def _arrow_root(diagonal: Array, rest: Array, learned: Array) -> tuple[Array, Array, float]:
    """U and log det U. ``diagonal`` is the first part of H's, and ``rest`` has H's other rows."""
    turned, others = len(diagonal), len(rest)
    root_diagonal = np.empty(turned)
    log_determinant = 0.0
    for j in range(turned):
        root_diagonal[j] = 1 / np.sqrt(diagonal[j] + learned[j])
        log_determinant += np.log(root_diagonal[j])
    scaled = np.empty((others, turned))
    complement = np.empty((others, others))
    for i in range(others):
        for j in range(turned):
            scaled[i, j] = rest[i, j] * root_diagonal[j]
        for k in range(i + 1):
            complement[i, k] = rest[i, turned + k] - _dot(scaled[i], scaled[k])
        complement[i, i] += learned[turned + i]
    corner, corner_log_determinant = _inverse_root(complement)
    root_columns = np.zeros((turned + others, others))
    for i in range(others):
        source = corner[i]
        for k in range(others):
            root_columns[turned + i, k] = source[k]
        for j in range(turned):
            target, weight = root_columns[j], scaled[i, j] * root_diagonal[j]
            for k in range(others):
                target[k] -= weight * source[k]
    return root_diagonal, root_columns, log_determinant + corner_log_determinant


@summing_subroutine
def _root_times(root_diagonal: Array, root_columns: Array, vector: Array) -> Array:
    product = _times(root_columns, vector[len(root_diagonal) : len(root_columns)])
    for j in range(len(root_diagonal)):
        product[j] += root_diagonal[j] * vector[j]
    return product


@summing_subroutine
def _transposed_root_times(root_diagonal: Array, root_columns: Array, vector: Array) -> Array:
    turned = len(root_diagonal)
    others = _transposed_times(root_columns, vector)
    product = np.empty(len(root_columns))
    for j in range(len(product)):
        product[j] = root_diagonal[j] * vector[j] if j < turned else others[j - turned]
    return product


@summing_kernel
def forward(
    spreading: Array,
    offset: Array,
    diagonal: Array,
    rest: Array,
    linear: Array,
    incidence: Array,
    floor: Array,
    centre: Array,
    position: Array,
) -> tuple[Array, State]:
    width, count = spreading.shape[1], len(linear)
    learned = _times(incidence, centre + position[width:])
    for j in range(count):
        learned[j] = np.exp(min(-2 * learned[j], 200.0)) + floor[j]
    root_diagonal, root_columns, log_determinant = _arrow_root(diagonal, rest, learned)
    mean = _root_times(root_diagonal, root_columns, _transposed_root_times(root_diagonal, root_columns, linear))
    shrunk = _root_times(root_diagonal, root_columns, position)
    both = position[:width].copy()
    for j in range(count):
        shrunk[j] += mean[j]
        both[j] = shrunk[j]
    x = _times(spreading, both)
    for j in range(len(x)):
        x[j] += offset[j]
    return x, (root_diagonal, root_columns, mean, shrunk, learned, log_determinant)


@summing_kernel
def backward(
    value: float,
    by_x: Array,
    x: Array,
    state: State,
    priors: Priors,
    spreading: Array,
    df: Array,
    widths: Array,
    incidence: Array,
    floor: Array,
    centre: Array,
    position: Array,
) -> tuple[float, Array]:
    """Add the priors and the Jacobian, and give the gradient by position."""
    root_diagonal, root_columns, mean, shrunk, learned, log_determinant = state
    value += log_determinant + _add_priors(by_x, x, priors)
    gradient = _transposed_times(spreading, by_x)
    width, count, turned = len(gradient), len(mean), len(root_diagonal)
    for j in range(count):
        value += 0.5 * (np.log(learned[j]) - learned[j] * shrunk[j] ** 2)
        gradient[j] -= learned[j] * shrunk[j]
    by_u = _transposed_root_times(root_diagonal, root_columns, gradient)
    by_log_sd = np.empty(count)
    for j in range(count):
        through_root, running, variance = 0.0, 0.0, 0.0
        if j < turned:
            running = root_diagonal[j] * by_u[j]
            through_root = 0.5 * position[j] * root_diagonal[j] * running
            variance = root_diagonal[j] ** 2
        for i in range(max(j, turned), count):
            entry = root_columns[j, i - turned]
            through_root += position[i] * entry * (running + 0.5 * entry * by_u[i])
            running += entry * by_u[i]
            variance += entry * entry
        by_precision = 0.5 * (1 / learned[j] - shrunk[j] ** 2 - variance) - running * mean[j] - through_root
        by_log_sd[j] = -2 * (learned[j] - floor[j]) * by_precision
    by_scale, result = _transposed_times(incidence, by_log_sd), np.empty(len(position))
    for j in range(width):
        result[j] = by_u[j] if j < count else gradient[j]
    for index in range(len(centre)):
        log_scale = centre[index] + position[width + index]
        ratio = np.exp(2 * log_scale) / (df[index] * widths[index] ** 2)
        value += log_scale - 0.5 * (df[index] + 1) * np.log1p(ratio)
        result[width + index] = by_scale[index] + 1 - (df[index] + 1) * ratio / (1 + ratio)
    return value, result
