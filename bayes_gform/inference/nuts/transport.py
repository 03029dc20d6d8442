"""The changes of variables behind ``Whitened``, with their gradients, compiled.

With learned scales the whitening follows the scales. Given them, the coefficients are nearly normal with precision
A = H + D and mean m = inv(A) c, where D holds the learned precisions. So x = m + U u, with U U' = inv(A), leaves u
nearly standard normal whatever the scales are: there is no funnel, whether the data are weak or strong.
"""

import numpy as np

from bayes_gform.vectormath import summing_kernel, summing_subroutine

Array = np.ndarray
State = tuple[Array, Array, Array, float]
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
def _add_priors(gradient: Array, x: Array, priors: Priors) -> float:
    mean, precision, matrix, term, df, power = priors
    value, pull, widened = 0.0, _times(matrix, x), df.copy()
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
    x = _times(inverse_root, position)
    for j in range(len(x)):
        x[j] += centre[j]
    return x


@summing_kernel
def pull_back(value: float, gradient: Array, x: Array, priors: Priors, inverse_root: Array) -> tuple[float, Array]:
    """Add the priors, and give the gradient by position."""
    value += _add_priors(gradient, x, priors)
    return value, _transposed_times(inverse_root, gradient)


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


@summing_kernel
def forward(
    rest: Array,
    linear: Array,
    members: Array,
    incidence: Array,
    floor: Array,
    centre: Array,
    kept: Array,
    position: Array,
) -> tuple[Array, State]:
    width = len(linear)
    learned, whole = _times(incidence, centre + position[width:]), rest.copy()
    for index in range(len(members)):
        learned[index] = np.exp(min(-2 * learned[index], 200.0)) + floor[index]
        whole[members[index], members[index]] += learned[index]
    inverse_root, log_determinant = _inverse_root(whole)
    mean = _times(inverse_root, _transposed_times(inverse_root, linear))
    moved, x, place = shift(mean, inverse_root, position[:width]), np.zeros(len(kept)), 0
    for j in range(len(kept)):
        if kept[j]:
            x[j] = moved[place]
            place += 1
    return x, (inverse_root, mean, learned, log_determinant)


@summing_kernel
def backward(
    value: float,
    full_gradient: Array,
    full_x: Array,
    state: State,
    priors: Priors,
    df: Array,
    widths: Array,
    members: Array,
    incidence: Array,
    floor: Array,
    centre: Array,
    kept: Array,
    position: Array,
) -> tuple[float, Array]:
    """Add the priors and the Jacobian, and give the gradient by position."""
    inverse_root, mean, learned, log_determinant = state
    width = len(mean)
    value += log_determinant + _add_priors(full_gradient, full_x, priors)
    gradient, x, place = np.empty(width), np.empty(width), 0
    for j in range(len(kept)):
        if kept[j]:
            gradient[place], x[place] = full_gradient[j], full_x[j]
            place += 1
    for index in range(len(members)):
        j = members[index]
        value += 0.5 * (np.log(learned[index]) - learned[index] * x[j] ** 2)
        gradient[j] -= learned[index] * x[j]
    by_u, by_log_sd = _transposed_times(inverse_root, gradient), np.empty(len(members))
    for index in range(len(members)):
        j, through_root, running, variance = members[index], 0.0, 0.0, 0.0
        for i in range(j, width):
            entry = inverse_root[j, i]
            through_root += position[i] * entry * (running + 0.5 * entry * by_u[i])
            running += entry * by_u[i]
            variance += entry * entry
        by_precision = 0.5 * (1 / learned[index] - x[j] ** 2 - variance) - running * mean[j] - through_root
        by_log_sd[index] = -2 * (learned[index] - floor[index]) * by_precision
    by_scale, result = _transposed_times(incidence, by_log_sd), np.empty(len(position))
    for j in range(width):
        result[j] = by_u[j]
    for index in range(len(centre)):
        log_scale = centre[index] + position[width + index]
        ratio = np.exp(2 * log_scale) / (df[index] * widths[index] ** 2)
        value += log_scale - 0.5 * (df[index] + 1) * np.log1p(ratio)
        result[width + index] = by_scale[index] + 1 - (df[index] + 1) * ratio / (1 + ratio)
    return value, result
