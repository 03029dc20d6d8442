"""Which rows a subsample takes, given each row's remainder: what a quadratic misses of its log likelihood."""

from dataclasses import replace

import numpy as np

from bayes_gform.families.rows import Rows

ERROR = 0.07
"""The standard deviation of the subsample's error in the log likelihood that the number of rows is chosen for."""

LARGEST_SHARE = 0.5
"""A subsample with more of the rows than this saves too little."""


def chances_of(remainders: np.ndarray, fewest: int) -> np.ndarray:
    """In proportion to the remainders, up to 1, which gives the least error for their sum."""
    descending = np.sort(remainders)[::-1]
    rest = np.cumsum(descending[::-1])[::-1]
    # With the rows above a cut all taken, the others number rest / cut, and their variance is under rest * cut.
    is_enough = (rest * descending <= ERROR**2) & (rest >= (fewest - np.arange(len(rest))) * descending)
    if not is_enough.any():
        return np.ones(len(rest))
    certain = int(is_enough.argmax())
    cut = min(ERROR**2 / max(rest[certain], 1e-300), rest[certain] / max(fewest - certain, 1e-9))
    cut = min(cut, descending[certain - 1]) if certain else cut
    return np.minimum(remainders / max(cut, 1e-300), 1)


def sampled(rows: Rows, chances: np.ndarray, rng: np.random.Generator) -> Rows:
    """A systematic sample, since neighbouring rows are one person's, and alike. Weights are divided by the chances."""
    chosen = np.flatnonzero(np.diff(np.floor(np.cumsum(np.append(rng.random(), chances)))))
    return replace(rows.take(chosen), weights=rows.weights[chosen] / chances[chosen])
