"""Gamma, Poisson and truncated normal draws for a block of lanes.

The loops over lanes have no branch and call no library, so that the compiler takes many lanes at once.
"""

import math
from typing import Any

import numba
import numpy as np
from numba import types

from bayes_gform.estimators.g_formula.compiler.instructions import LANES, Op
from bayes_gform.estimators.g_formula.compiler.randomness import mix, normal, subkey, uniform
from bayes_gform.runtime.normal_tail import DEGREE, MILLS_SCALE, mills_series, quantile_series
from bayes_gform.runtime.vectormath import cfunc, exp, inlined, log, subroutine

Array = np.ndarray
_MILLS = np.array(mills_series())
_QUANTILE = np.array(quantile_series())
_MOST_ATTEMPTS = 500
_LARGE_MEAN = 50.0
# A Poisson count with a mean under the large one exceeds this with a probability below 1e-20.
_LARGEST_SMALL_COUNT = 130


@inlined
def _polynomial(x: float, terms: Array) -> float:
    """The compiler unrolls this loop, as it does not ``vectormath.polynomial`` for so many terms."""
    total = 0.0
    for power in range(DEGREE + 1):
        total = total * x + terms[DEGREE - power]
    return total


@inlined
def _scaled_tail(x: float) -> float:
    """exp(x^2 / 2) Q(x) for x >= 0, where Q(x) = P(Z > x)."""
    inverse = 1 / (x + MILLS_SCALE)
    return _polynomial(1 - 2 * MILLS_SCALE * inverse, _MILLS) * inverse


@inlined
def _tail_quantile(log_tail: float) -> float:
    """The x >= 0 with this log Q(x)."""
    t = math.sqrt(-2 * log_tail)
    inverse = 1 / t
    return t - (log(t) + _polynomial(2 * math.sqrt(inverse) - 1, _QUANTILE)) * inverse


@subroutine
def truncated_normal(bits: Array, lows: Array, highs: Array, out: Array) -> None:
    """Standard normals between two bounds, by inversion: the twin of ``normal_tail.truncated_quantile``."""
    for i in range(len(out)):
        is_reflected = highs[i] < -lows[i]
        low = -highs[i] if is_reflected else lows[i]
        high = -lows[i] if is_reflected else highs[i]
        share = 1 - uniform(bits[i]) if is_reflected else uniform(bits[i])
        # Tails are in units of exp(-nearest^2 / 2), so that they do not underflow however far out the interval lies.
        nearest = max(low, 0.0)
        past_low = _scaled_tail(abs(low)) * exp(0.5 * (nearest - low) * (nearest + low))
        past_high = _scaled_tail(high) * exp(0.5 * (nearest - high) * (nearest + high))
        above = (1 - share) * (1 - past_low if low < 0 else past_low) + share * past_high
        below = (1 - share) * past_low + share * (1 - past_high) if low < 0 else np.inf
        distance = _tail_quantile(log(min(above, below)) - 0.5 * nearest * nearest)
        z = min(max(distance if above < below else -distance, low), high)
        z = -z if is_reflected else z
        out[i] = z if low < high else np.nan


@inlined
def _gamma_attempt(key: np.uint64, attempt: int, shape: float) -> float:
    """Marsaglia and Tsang's method, with the shape raised by 1 if it is below 1. A rejection gives -1."""
    centre = shape + (2 / 3 if shape < 1 else -1 / 3)
    z = normal(subkey(key, 2 * attempt))
    root = 1 + z / math.sqrt(9 * centre)
    cube = root * root * root
    log_ratio = z * z / 2 + centre * (1 - cube + log(cube))
    is_accepted = (cube > 0) & (log(uniform(subkey(key, 2 * attempt + 1))) < log_ratio)
    return centre * cube if is_accepted else -1.0


@subroutine
def gamma(bits: Array, shapes: Array, out: Array) -> None:
    """Every lane makes its first attempt at once. The few that are rejected go on one at a time."""
    for i in range(len(out)):
        drawn = _gamma_attempt(bits[i], 0, shapes[i])
        out[i] = drawn if (shapes[i] > 0) & (shapes[i] < np.inf) else np.nan
    has_small_shape = False
    for i in range(len(out)):
        has_small_shape |= shapes[i] < 1
        attempt = 1
        while out[i] < 0:
            out[i] = _gamma_attempt(bits[i], attempt, shapes[i]) if attempt < _MOST_ATTEMPTS else np.nan
            attempt += 1
    for i in range(len(out) if has_small_shape else 0):
        # Gamma(a) is distributed as Gamma(a + 1) U^(1 / a).
        boost = exp(log(uniform(bits[i])) / shapes[i])
        out[i] *= boost if shapes[i] < 1 else 1.0


@inlined
def _large_count(share: float, mean: float) -> float:
    """The Poisson quantile, from its expansion in powers of 1 / sqrt(mean) about the normal quantile z.

    For a mean of 50 the distribution function is then within 2e-6 of the true one, and the error falls as mean^-2.
    """
    distance = _tail_quantile(log(min(share, 1 - share)))
    z = distance if share > 0.5 else -distance
    square = z * z
    sd = math.sqrt(mean)
    third_order = -z * (2 + square) / 72
    fourth_order = (square * (3 * square + 7) - 16) / 810
    return max(np.floor(mean + sd * z + (2 + square) / 6 + (third_order + fourth_order / sd) / sd), 0.0)


@subroutine
def poisson(bits: Array, means: Array, out: Array) -> None:
    """By inversion. For small means every lane counts upwards from 0 in step, until the last has used its share."""
    probability = np.empty(len(out))
    left = np.empty(len(out))
    has_large_mean = False
    for i in range(len(out)):
        is_small = (means[i] >= 0) & (means[i] < _LARGE_MEAN)
        has_large_mean |= means[i] >= _LARGE_MEAN
        probability[i] = exp(-means[i]) if is_small else 0.0
        left[i] = uniform(bits[i]) - probability[i] if is_small else 0.0
        out[i] = 0.0 if is_small else np.nan
    for count in range(1, _LARGEST_SMALL_COUNT):
        inverse = 1 / count
        counting = 0
        for i in range(len(out)):
            is_counting = left[i] > 0
            counting += is_counting
            out[i] += is_counting
            # A lane that has finished drops its probability, which would sink into the slow subnormal numbers.
            probability[i] = probability[i] * means[i] * inverse if is_counting else 0.0
            left[i] -= probability[i]
        if not counting:
            break
    for i in range(len(out) if has_large_mean else 0):
        drawn = _large_count(uniform(bits[i]), means[i])
        out[i] = drawn if (means[i] >= _LARGE_MEAN) & (means[i] < np.inf) else out[i]


_KEYS = types.CPointer(types.uint64)


@cfunc(
    types.void(types.CPointer(types.float64), _KEYS, types.CPointer(types.uint32), _KEYS, types.CPointer(types.int64)),
    error_model="numpy",
)
def draw(registers: Any, lane_keys: Any, instruction: Any, streams: Any, width: Any) -> None:
    """Runs one instruction. ``lane_keys`` are ``Workspace.keys``, so that inversion mirrors a pair of paths."""
    op = instruction[0]
    keys = numba.carray(lane_keys, (4, LANES))
    bits = np.empty(width[0], np.uint64)
    stream = streams[instruction[4]]
    for i in range(len(bits)):
        bits[i] = mix(keys[0, i] ^ stream) ^ keys[1, i]
    r = numba.carray(registers, (max(instruction[1], instruction[2], instruction[3]) + 1, LANES))
    out = r[instruction[1], : len(bits)]
    if op == Op.GAMMA.value:
        gamma(bits, r[instruction[2]], out)
    elif op == Op.POISSON.value:
        poisson(bits, r[instruction[2]], out)
    else:
        truncated_normal(bits, r[instruction[2]], r[instruction[3]], out)
