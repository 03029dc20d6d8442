"""Numbers as they were entered, where the way in which they were stored has moved them.

pandas misreads a SAS transport file's 0 as 5.4e-79. SAS may keep a decimal in fewer than eight bytes, so that 6.1 comes
back as 6.0999984741.
"""

import itertools

import numpy as np
import pyarrow as pa

# The least number of IBM's format, which pandas gives for each 0 of a SAS transport file, and its roundings.
_TRANSPORT_ZERO = (5.3e-79, 5.5e-79)
_SAS_LENGTHS = (3, 4, 5, 6)
_MOST_PLACES = 6
# SAS exports twelve characters of a number.
_EXPORT_ERROR = 1e-9
_GREATEST_CHANCE = 1e-3
_SAMPLE = 64


def widen(values: np.ndarray) -> np.ndarray:
    """As a new float64 array. A single-precision 0.1 becomes the 0.1 that was typed, not 0.10000000149."""
    wide = values.astype(np.float64)
    if values.dtype != np.float32:
        return wide
    typed = pa.array(values).cast(pa.string()).cast(pa.float64()).to_numpy()
    return np.where(wide == np.round(wide), wide, typed)


def restore(numbers: np.ndarray) -> np.ndarray:
    """The numbers, changed in place, without the marks that SAS's storage leaves in whatever format they go on to."""
    low, high = _TRANSPORT_ZERO
    numbers[(low < numbers) & (numbers < high)] = 0.0
    fractions = np.flatnonzero((numbers != np.rint(numbers)) & ~np.isnan(numbers))
    sample = np.unique(np.abs(numbers[fractions[:: len(fractions) // _SAMPLE + 1]]))
    if np.array_equal(sample, sample.round(4)):
        return numbers
    for places, length, is_ibm in itertools.product(range(1, _MOST_PLACES + 1), _SAS_LENGTHS, (False, True)):
        if _uncut(sample, places, length, is_ibm) is None:
            continue
        sizes, rows = np.unique(np.abs(numbers[fractions]), return_inverse=True)
        decimals = _uncut(sizes, places, length, is_ibm)
        if decimals is not None:
            numbers[fractions] = np.copysign(decimals[rows], numbers[fractions])
            break
    return numbers


def _uncut(sizes: np.ndarray, places: int, length: int, is_ibm: bool) -> np.ndarray | None:
    """The decimals whose first ``length`` bytes are these distinct numbers, if all have one, and not by chance."""
    scale = 10.0**places
    error = sizes * _EXPORT_ERROR
    decimals = np.ceil((sizes - error) * scale) / scale
    _, exponent = np.frexp(decimals)
    # The value of the last bit kept. IEEE spends 12 bits on sign and exponent; IBM spends 8, on a power of 16.
    step = np.exp2(4 * np.ceil(exponent / 4) - (8 * length - 8) if is_ibm else exponent - 1 - (8 * length - 12))
    if np.any(np.abs(np.floor(decimals / step) * step - sizes) > error):
        return None
    # The share of all numbers of this length that are a cut decimal.
    chances = np.maximum(step, 2 * error) * scale
    return decimals if chances.max() < 1 and np.prod(chances) < _GREATEST_CHANCE else None
