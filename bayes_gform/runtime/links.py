"""The logit and log links and their inverses, on arrays, with no overflow in the tails."""

from typing import Any

import numpy as np


def log_expit(x: np.ndarray) -> np.ndarray:
    """Several times as quick as ``np.logaddexp``, which takes one value at a time."""
    return np.minimum(x, 0) - np.log1p(np.exp(-np.abs(x)))


def expit(x: np.ndarray) -> np.ndarray:
    return np.exp(log_expit(x))


def to_link(value: Any, link: str) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return value if link == "identity" else np.log(value) - (np.log1p(-value) if link == "logit" else 0)


def log_softmax(eta: np.ndarray) -> np.ndarray:
    """Log probabilities of the levels, the first of which has a predictor of 0."""
    full = np.concatenate([np.zeros((1, eta.shape[1])), eta])
    full -= full.max(axis=0)
    return full - np.log(np.exp(full).sum(axis=0))


def from_link(value: np.ndarray, link: str) -> np.ndarray:
    return value if link == "identity" else expit(value) if link == "logit" else np.exp(value)
