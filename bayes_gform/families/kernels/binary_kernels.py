"""The logistic likelihood, compiled. Rows go through in blocks that stay in the processor's fastest cache."""

import numpy as np

from bayes_gform.runtime import vectormath
from bayes_gform.runtime.vectormath import inlined, kernel, summing_kernel, summing_subroutine

BLOCK = 256


@kernel
def row_terms(eta: np.ndarray, y: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """Each row's weighted log likelihood, residual and variance."""
    for i in range(len(y)):
        tail = vectormath.exp(-min(abs(eta[i]), 200.0))
        larger = 1 / (1 + tail)
        against = -eta[i] if y[i] == 1 else eta[i]
        out[0, i] = -weights[i] * (vectormath.log(1 + tail) + (0.0 if against < 0 else against))
        miss = tail * larger if against < 0 else larger
        out[1, i] = weights[i] * (miss if y[i] == 1 else -miss)
        out[2, i] = weights[i] * tail * larger * larger


@summing_kernel
def exact(
    design: np.ndarray,
    offset: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    coefficients: np.ndarray,
    curvature: bool,
) -> tuple[float, np.ndarray, np.ndarray]:
    """The value, the gradient and, if asked for, the information, in double precision."""
    width = len(coefficients)
    value, gradient = 0.0, np.zeros(width)
    information = np.zeros((width, width) if curvature else (0, 0))
    eta, terms, scaled = np.empty(BLOCK), np.empty((3, BLOCK)), np.empty(BLOCK)
    for start in range(0, len(y), BLOCK):
        stop = min(start + BLOCK, len(y))
        count = stop - start
        base = offset[start:stop]
        for i in range(count):
            eta[i] = base[i]
        for j in range(width):
            column, coefficient = design[j, start:stop], coefficients[j]
            for i in range(count):
                eta[i] += coefficient * column[i]
        row_terms(eta, y[start:stop], weights[start:stop], terms)
        for i in range(count):
            value += terms[0, i]
        for j in range(width):
            column, total = design[j, start:stop], 0.0
            for i in range(count):
                total += terms[1, i] * column[i]
            gradient[j] += total
            if curvature:
                for i in range(count):
                    scaled[i] = terms[2, i] * column[i]
                for other in range(j + 1):
                    partner, total = design[other, start:stop], 0.0
                    for i in range(count):
                        total += scaled[i] * partner[i]
                    information[j, other] += total
                    information[other, j] = information[j, other]
    return value, gradient, information


def pack(design: np.ndarray, offset: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Blocks of single-precision columns, then the offset and the weight.

    Rows with y = 0 have their signs flipped, which makes every row a success, so y need not be stored.
    """
    sign = 2 * y - 1
    blocks = -(-len(y) // BLOCK)
    padded = np.zeros((len(design) + 2, blocks * BLOCK), dtype=np.float32)
    np.multiply(design, sign, out=padded[:-2, : len(y)], casting="same_kind")
    padded[-2:, : len(y)] = offset * sign, weights
    padded[np.abs(padded) < 1e-20] = 0
    packed = vectormath.aligned((blocks, len(padded), BLOCK), np.float32)
    packed[...] = padded.reshape(len(padded), blocks, BLOCK).transpose(1, 0, 2)
    return packed


@summing_subroutine
def log_odds(block: np.ndarray, point: np.ndarray, eta: np.ndarray) -> None:
    """The first rows of the block times the point, plus the next row."""
    width = len(point)
    grouped = width - width % 4
    for i in range(BLOCK):
        eta[i] = block[width, i]
    for j in range(0, grouped, 4):
        a, b, c, d = point[j], point[j + 1], point[j + 2], point[j + 3]
        for i in range(BLOCK):
            eta[i] += a * block[j, i] + b * block[j + 1, i] + c * block[j + 2, i] + d * block[j + 3, i]
    for j in range(grouped, width):
        a = point[j]
        for i in range(BLOCK):
            eta[i] += a * block[j, i]


@summing_subroutine
def add_slopes(block: np.ndarray, residual: np.ndarray, slope: np.ndarray) -> None:
    """Adds the first rows of the block times the residuals to ``slope``."""
    width = len(slope)
    grouped = width - width % 4
    for j in range(0, grouped, 4):
        a = b = c = d = np.float32(0)
        for i in range(BLOCK):
            a += residual[i] * block[j, i]
            b += residual[i] * block[j + 1, i]
            c += residual[i] * block[j + 2, i]
            d += residual[i] * block[j + 3, i]
        slope[j] += a
        slope[j + 1] += b
        slope[j + 2] += c
        slope[j + 3] += d
    for j in range(grouped, width):
        a = np.float32(0)
        for i in range(BLOCK):
            a += residual[i] * block[j, i]
        slope[j] += a


@inlined
def success(eta: np.float32) -> tuple[np.float32, np.float32]:
    """``row_terms`` in single precision, for a success: minus its log likelihood, and its residual."""
    tail, zero, one = vectormath.exp_of_minus32(abs(eta)), np.float32(0), np.float32(1)
    return vectormath.log1p32(tail) + (zero if eta > zero else -eta), (tail if eta > zero else one) / (one + tail)


def with_timed_events(packed: np.ndarray, events: np.ndarray, time_at_risk: np.ndarray) -> np.ndarray:
    """The blocks of ``packed`` and then those of ``events``, with a last row that is their time at risk, or else 0."""
    joined = vectormath.aligned((len(packed) + len(events), packed.shape[1] + 1, BLOCK), np.float32)
    joined[:, :-1] = np.concatenate([packed, events])
    padded = np.ones(len(events) * BLOCK)
    padded[: len(time_at_risk)] = time_at_risk
    joined[len(packed) :, -1] = padded.reshape(-1, BLOCK)
    return joined


@inlined
def _timed_event(eta: float, time_at_risk: float) -> tuple[float, float]:
    """For an event within f intervals: -log(1 - (1 - h)^f), and minus its slope in the log odds of h."""
    tail = vectormath.exp(-min(abs(eta), 200.0))
    hazard = (1.0 if eta > 0 else tail) / (1 + tail)
    rate = time_at_risk * ((vectormath.log(1 + tail) if tail > 1e-8 else tail) + max(eta, 0.0))
    survival = vectormath.exp(-rate)
    chance = 1 - survival if rate > 1e-5 else rate * (1 - 0.5 * rate)
    return -vectormath.log(chance), time_at_risk * hazard * survival / chance


@summing_kernel
def values_at(packed: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The value at many whitened points, for one pass of the design through memory."""
    values, eta, zero, width = np.zeros(len(points)), np.empty(BLOCK, np.float32), np.float32(0), points.shape[1]
    for index in range(len(packed)):
        block = packed[index]
        for which in range(len(points)):
            log_odds(block, points[which], eta)
            loss = zero
            for i in range(BLOCK):
                loss += block[width + 1, i] * success(eta[i])[0]
            values[which] -= float(loss)
    return values


@summing_kernel
def whitened(
    packed: np.ndarray, root: np.ndarray, centre: np.ndarray, added: np.ndarray, coefficients: np.ndarray
) -> tuple[float, np.ndarray]:
    """The value and gradient from a design that was whitened by ``root``, where single precision loses nothing.

    ``added`` is empty, or a quadratic in the whitened point to add: the rows of its information, then its slope.
    ``packed`` may be that of ``with_timed_events``.
    """
    width = len(centre)
    point = np.zeros(width)
    for j in range(width):
        for other in range(j + 1):
            point[other] += root[j, other] * (coefficients[j] - centre[j])
    single = point.astype(np.float32)
    value, slope = 0.0, np.zeros(width)
    for j in range(len(added) - 1):
        pull = 0.0
        for other in range(width):
            pull += added[j, other] * point[other]
        slope[j] = added[width, j] - pull
        value += point[j] * (added[width, j] - 0.5 * pull)
    eta, residual = np.empty(BLOCK, np.float32), np.empty(BLOCK, np.float32)
    zero = np.float32(0)
    for index in range(len(packed)):
        block = packed[index]
        log_odds(block, single, eta)
        loss = zero
        if len(block) > width + 2 and block[width + 2, 0] > 0:
            for i in range(BLOCK):
                event_loss, event_slope = _timed_event(np.float64(eta[i]), np.float64(block[width + 2, i]))
                value -= block[width + 1, i] * event_loss
                residual[i] = block[width + 1, i] * event_slope
        else:
            for i in range(BLOCK):
                lost, missed = success(eta[i])
                loss += block[width + 1, i] * lost
                residual[i] = block[width + 1, i] * missed
        value -= float(loss)
        add_slopes(block, residual, slope)
    gradient = np.zeros(width)
    for j in range(width):
        for other in range(j + 1):
            gradient[j] += root[j, other] * slope[other]
    return value, gradient
