"""Random numbers as hashes of what they are for, so that no order of work can change them."""

import math

import numpy as np

from bayes_gform.runtime import vectormath
from bayes_gform.runtime.vectormath import inlined, reinterpret

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
MIXERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
BITS_OF_ONE = np.uint64(0x3FF0000000000000)


@inlined
def mix(x: np.uint64) -> np.uint64:
    """The SplitMix64 finaliser."""
    x = (x ^ (x >> np.uint64(30))) * MIXERS[0]
    x = (x ^ (x >> np.uint64(27))) * MIXERS[1]
    return x ^ (x >> np.uint64(31))


@inlined
def subkey(key: np.uint64, number: int) -> np.uint64:
    return mix(key + np.uint64(number + 1) * GOLDEN)


@inlined
def uniform(bits: np.uint64) -> float:
    """Strictly between 0 and 1."""
    return reinterpret((bits >> np.uint64(12)) | BITS_OF_ONE | np.uint64(1), np.float64) - 1.0


@inlined
def normal(bits: np.uint64) -> float:
    """Box and Muller's method, with the radius and the angle from the two halves of the bits."""
    radius = math.sqrt(-2 * vectormath.log(uniform(bits)))
    return radius * vectormath.sine(math.pi * (uniform(bits << np.uint64(32)) - 0.5))
