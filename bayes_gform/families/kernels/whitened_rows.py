"""A large logistic likelihood as an exact quadratic, plus a sample of the rows for what the quadratic leaves out.

Over the posterior's range most rows' log odds hardly move, so the quadratic holds nearly all that they have to say.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayes_gform.families.kernels import binary_kernels
from bayes_gform.families.likelihood import KernelDensity, Rows, SubsampledLikelihood
from bayes_gform.families.subsample import selection

FEWEST_ROWS = 10_000
_LEAST_SHARE = 0.01
_ROWS_AT_ONCE = 64 * binary_kernels.BLOCK
_ROWS_A_COEFFICIENT = 100
# Rounding in single precision grows with a row's weight.
_LARGEST_WEIGHT = 1000


@dataclass(frozen=True)
class WhitenedRows:
    """``design`` takes the whitened distance from ``centre``, at which the rows have ``log_odds``."""

    design: np.ndarray
    log_odds: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    centre: np.ndarray
    root: np.ndarray

    @classmethod
    def of(cls, rows: Rows, centre: np.ndarray, root: np.ndarray) -> "WhitenedRows":
        design, log_odds = np.linalg.inv(root) @ rows.designs[0], rows.predictors(centre)[0]
        return cls(design, log_odds, rows.responses[0], rows.weights, centre, np.ascontiguousarray(root))

    def packed(self) -> np.ndarray:
        return binary_kernels.pack(self.design, self.log_odds, self.y, self.weights)

    def density(self, added: np.ndarray | None = None) -> KernelDensity:
        added = np.zeros((0, 0)) if added is None else added
        return KernelDensity(binary_kernels.whitened, (self.packed(), self.root, self.centre, added))

    def quadratic(self) -> np.ndarray:
        """The rows of the information at the centre, and then the gradient."""
        arrays = map(np.ascontiguousarray, (self.design, self.log_odds, self.y, self.weights))
        _, gradient, information = binary_kernels.exact(*arrays, np.zeros(len(self.design)), True)
        return np.vstack([information, gradient])

    def remainders(self) -> np.ndarray:
        """The typical size, over the posterior, of what a quadratic misses of each row's log likelihood."""
        # The remainder is the same for either response and either sign, and this side loses no precision.
        eta, move = -np.abs(self.log_odds), 2 * np.sqrt(np.einsum("ji,ji->i", self.design, self.design))
        at_centre = np.log1p(np.exp(eta))
        p = np.exp(eta - at_centre)
        up, down = (
            np.logaddexp(0, eta + step) - at_centre - p * step * (1 + 0.5 * (1 - p) * step) for step in (move, -move)
        )
        # A normal deviate's cube is typically half of what it is two standard deviations out.
        return self.weights * np.sqrt((up**2 + down**2) / 2) / 2


def with_timed_events(density: KernelDensity, events: Rows) -> KernelDensity:
    """A logistic density, plus rows with an event, whose second response is their time at risk."""

    def joined(packed: np.ndarray, root: np.ndarray, centre: np.ndarray) -> np.ndarray:
        packed_events = WhitenedRows.of(events, centre, root).packed()
        others = packed if len(packed) else packed_events[:0]
        return binary_kernels.with_timed_events(others, packed_events, events.responses[1])

    if density.kernel is binary_kernels.whitened:
        packed, root, centre, added = density.arrays
        return KernelDensity(density.kernel, (joined(packed, root, centre), root, centre, added))
    *of_lookups, packed, root, centre = density.arrays
    return KernelDensity(density.kernel, (*of_lookups, joined(packed, root, centre), root, centre))


def least_cost(rows: Rows) -> int:
    """The multiplications in one product with the smallest subsample that would be taken."""
    width = len(rows.designs[0])
    return width * _fewest(len(rows.weights), width)


def _fewest(row_count: int, width: int) -> int:
    return max(_ROWS_A_COEFFICIENT * width, int(row_count * _LEAST_SHARE))


def subsample(
    rows: Rows, centre: np.ndarray, root: np.ndarray, rng: np.random.Generator
) -> SubsampledLikelihood | None:
    if len(rows.weights) < FEWEST_ROWS or rows.weights.max() > _LARGEST_WEIGHT or not np.isfinite(rows.offsets).all():
        return None

    def pieces() -> Iterator[WhitenedRows]:
        """All at once, they would take as much memory again as the design."""
        for start in range(0, len(rows.weights), _ROWS_AT_ONCE):
            yield WhitenedRows.of(rows.take(slice(start, start + _ROWS_AT_ONCE)), centre, root)

    fewest = _fewest(len(rows.weights), len(centre))
    remainders = np.concatenate([piece.remainders() for piece in pieces()])
    chances = np.maximum(selection.chances_of(remainders, fewest), rows.weights / _LARGEST_WEIGHT)
    if not chances.mean() <= selection.LARGEST_SHARE:
        return None
    few = WhitenedRows.of(selection.sampled(rows, chances, rng), centre, root)
    quadratics, packed = zip(*((each.quadratic(), each.packed()) for each in pieces()), strict=True)
    added = np.sum(quadratics, axis=0) - few.quadratic()
    density = few.density(added)

    def shortfall(coefficients: np.ndarray) -> np.ndarray:
        points = (coefficients - centre) @ root
        *true, kept = (binary_kernels.values_at(each, points.astype("f4")) for each in (*packed, density.arrays[0]))
        return sum(true) - kept - np.sum(points * (added[-1] - 0.5 * points @ added[:-1]), axis=1)

    return SubsampledLikelihood(density, shortfall, len(few.y) / len(rows.weights))
