"""A block's rows, and the forms that their log likelihood takes for a sampler."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayes_gform.families.lookups import FactoredDesign, factored

# So many rows' arrays stay in the processor's cache while NumPy goes over them again and again.
_ROWS_A_PIECE = 8192

Density = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""A log density and its gradient. Samplers call it from several threads at once."""


@dataclass(frozen=True)
class KernelDensity:
    """A density that is one compiled function of some arrays and the coefficients, so a sampler needs no Python."""

    kernel: Callable[..., tuple[float, np.ndarray]]
    arrays: tuple[np.ndarray, ...]

    def __call__(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        return self.kernel(*self.arrays, coefficients)


@dataclass(frozen=True)
class SubsampledLikelihood:
    """A cheap stand-in for a log likelihood, made from ``share`` of its rows.

    ``shortfall`` gives what it lacks of the true one, up to a constant, at each row of coefficients.
    """

    density: Density
    shortfall: Callable[[np.ndarray], np.ndarray]
    share: float


@dataclass(frozen=True)
class Rows:
    """A block's data, with rows along the last axis. Each predictor has a design and a row of ``offsets``.

    ``term_widths`` counts the columns of each design's terms, where they are known.
    """

    designs: tuple[np.ndarray, ...]
    offsets: np.ndarray
    responses: np.ndarray
    weights: np.ndarray
    term_widths: tuple[tuple[int, ...], ...] = ()

    @functools.cached_property
    def slices(self) -> list[slice]:
        ends = np.cumsum([0, *map(len, self.designs)])
        return [slice(start, stop) for start, stop in itertools.pairwise(ends)]

    @functools.cached_property
    def factored(self) -> tuple[FactoredDesign, ...] | None:
        """The designs with their look-ups, if any is wide enough to have some."""
        if not self.term_widths:
            return None
        found = list(map(factored, self.designs, self.term_widths))
        if not any(found):
            return None
        return tuple(one or FactoredDesign.plain(design) for one, design in zip(found, self.designs, strict=True))

    @property
    def pieces(self) -> list["Rows"]:
        """Views of the rows, in order. There is at least one."""
        if len(self.weights) <= _ROWS_A_PIECE:
            return [self]
        starts = range(0, len(self.weights), _ROWS_A_PIECE)
        return [self.take(slice(start, start + _ROWS_A_PIECE)) for start in starts]

    def take(self, rows: np.ndarray | slice) -> "Rows":
        designs = tuple(design[:, rows] for design in self.designs)
        return Rows(designs, self.offsets[:, rows], self.responses[:, rows], self.weights[rows])

    def predictors(self, coefficients: np.ndarray) -> np.ndarray:
        eta = self.offsets.copy()
        for index, (part, design) in enumerate(zip(self.slices, self.designs, strict=True)):
            # dot starts sooner, and is several times as quick for one column, but it copies a view with gaps.
            product = np.dot if design.flags.forc else np.matmul
            eta[index] += product(coefficients[part], design)
        return eta
