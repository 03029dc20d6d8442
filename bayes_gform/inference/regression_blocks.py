"""One regression as a block for each stratum: its rows, on standardised columns, with their prior."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_gform.cohort.cohort import Cohort
from bayes_gform.families.likelihood import Objective, Rows
from bayes_gform.families.regression import Regression
from bayes_gform.formulas.nodes import Node
from bayes_gform.inference.equal_rows import merge_equal_rows
from bayes_gform.inference.mode import Mode
from bayes_gform.inference.sandwich.adjustment import AdjustedObjective, Adjustment
from bayes_gform.priors.block_prior import BlockPrior
from bayes_gform.priors.builder import PriorBuilder
from bayes_gform.priors.scaling import standardise
from bayes_gform.runtime.errors import DataError


@dataclass(frozen=True)
class Block:
    """One stratum of one regression, on standardised columns. Equal rows are merged into one with a weight.

    Attributes
    ----------
    rows : the merged rows.
    to_own, shift : standardised coefficients x are ``to_own @ x + shift`` on their terms' own scale.
    constant : marks the columns that do not vary.
    source : the cohort's rows that are fitted.
    merged_into, person, source_weights : for each of those, its merged row, whose it is, and its sampling weight.
    adjustment : brings the likelihood's curvature to the sandwich's.
    near : the posterior mode of a block like this one, from which to search for this one's.
    """

    regression: Regression
    stratum: int
    rows: Rows
    prior: BlockPrior
    to_own: np.ndarray
    shift: np.ndarray
    constant: np.ndarray
    source: np.ndarray
    merged_into: np.ndarray
    person: np.ndarray
    source_weights: np.ndarray | float = 1.0
    adjustment: Adjustment | None = None
    near: Mode | None = None

    @property
    def name(self) -> str:
        label = self.regression.strata[self.stratum].label
        return f"{self.regression.name} | {label}" if label else self.regression.name

    @property
    def size(self) -> int:
        return len(self.shift)

    @property
    def labels(self) -> list[str]:
        return [column.label for predictor in self.regression.predictors for column in predictor.columns]

    @property
    def members(self) -> tuple["Block", ...]:
        """The blocks of single regressions that this one stands for."""
        return (self,)

    def summed(self, rows: Rows) -> Objective:
        """The likelihood of some of the merged rows."""
        return self.regression.likelihood.summed(rows)

    def log_likelihoods(self, coefficients: np.ndarray) -> np.ndarray:
        """Of each merged row, unweighted."""
        eta = self.rows.predictors(coefficients)
        with np.errstate(all="ignore"):
            return self.regression.likelihood.by_row(eta, self.rows.responses)[0]

    def scores(self, coefficients: np.ndarray) -> Iterator[np.ndarray]:
        """Their derivatives by each coefficient in turn: its column, times the derivative by its linear predictor."""
        eta = self.rows.predictors(coefficients)
        with np.errstate(all="ignore"):
            by_predictor = self.regression.likelihood.by_row(eta, self.rows.responses)[1]
        for design, derivative in zip(self.rows.designs, by_predictor, strict=True):
            for column in design:
                yield column * derivative

    @functools.cached_property
    def objective(self) -> Objective:
        weighted = self.summed(self.rows)
        if self.adjustment is None:
            return weighted
        return AdjustedObjective(weighted, self.adjustment)

    def reweighted(self, counts: np.ndarray) -> Objective:
        """The likelihood with each person counted so many times, as in a bootstrap replicate."""
        weights = counts[self.person].astype(float) * self.source_weights
        if len(weights) != len(self.rows.weights):
            weights = np.bincount(self.merged_into, weights, minlength=len(self.rows.weights))
        return self.regression.likelihood.summed(replace(self.rows, weights=weights))

    def own_scale(self, coefficients: np.ndarray) -> np.ndarray:
        """Standardised coefficients, along the last axis, on their terms' own scale."""
        return coefficients @ self.to_own.T + self.shift

    def standardised(self, coefficients: np.ndarray) -> np.ndarray:
        """The inverse of ``own_scale``."""
        return (coefficients - self.shift) @ np.linalg.inv(self.to_own).T

    def places(self) -> Iterator[tuple[str, slice, slice]]:
        """Each predictor's key, its part of this block, and where that lies among the predictor's strata."""
        for predictor, part in zip(self.regression.predictors, self.rows.slices, strict=True):
            width = len(predictor.columns)
            if width:
                yield predictor.key, part, slice(self.stratum * width, (self.stratum + 1) * width)


@dataclass(frozen=True)
class Scaling:
    """A block's coordinates and prior, for other rows like its own."""

    prior: BlockPrior
    to_own: np.ndarray
    shift: np.ndarray
    slices: Sequence[slice]
    merges: bool
    mode: Mode | None

    @classmethod
    def of(cls, block: Block, mode: Mode | None = None) -> "Scaling":
        merges = len(block.rows.weights) < len(block.source)
        return cls(block.prior, block.to_own, block.shift, block.rows.slices, merges, mode)

    def own(self, coefficients: np.ndarray) -> np.ndarray:
        return self.to_own @ coefficients + self.shift

    def rows(self, raw: np.ndarray, offsets: np.ndarray, responses: np.ndarray, weights: np.ndarray) -> Rows:
        """Rows in these coordinates, from ``raw`` columns X: b'X = x'(to_own' X) + shift'X, for each predictor."""
        designs = tuple(self.to_own[part, part].T @ raw[part] for part in self.slices)
        shifts = np.array([self.shift[part] @ raw[part] for part in self.slices])
        return Rows(designs, offsets + shifts, responses, weights)


Scalings = Mapping[tuple[str, int], Scaling]
"""By regression and stratum."""


def stratum_blocks(regression: Regression, cohort: Cohort, scalings: Scalings | None = None) -> Iterator[Block]:
    """A block that is not among the ``scalings`` takes its own from its rows."""
    history = cohort.history
    source = np.flatnonzero(history.holds(regression.rows))
    values = history.matrix(_nodes(regression), source)
    _refuse_missing_values(regression, cohort, values, source)
    memberships = history.values([stratum.node for stratum in regression.strata])
    sampling_weights = cohort.sampling_weights
    for stratum, is_member in enumerate(memberships):
        # A slice spares a copy of the whole design.
        inside = slice(None) if len(regression.strata) == 1 else is_member[source] == 1
        person = history.person[source[inside]]
        source_weights = 1.0 if sampling_weights is None else sampling_weights[person] / sampling_weights.mean()
        scaling = (scalings or {}).get((regression.name, stratum))
        yield _block(regression, stratum, values[:, inside], source[inside], person, source_weights, scaling)


def _nodes(regression: Regression) -> list[Node]:
    """All that a block reads from a row. ``_split`` takes their values apart again."""
    columns = [column.node for predictor in regression.predictors for column in predictor.columns]
    offsets = [predictor.offset for predictor in regression.predictors]
    return [*columns, *regression.factors, *regression.responses, *offsets]


def _split(regression: Regression, values: np.ndarray) -> list[np.ndarray]:
    """The values of the columns, the factors, the responses and the offsets."""
    column_count = sum(len(predictor.columns) for predictor in regression.predictors)
    ends = np.cumsum([column_count, len(regression.factors), len(regression.responses)])
    return np.split(values, ends)


def _refuse_missing_values(regression: Regression, cohort: Cohort, values: np.ndarray, source: np.ndarray) -> None:
    # An offset may be infinite: it is how a probability is fixed at 0 or 1.
    without_offsets = values[: -len(regression.predictors)]
    if np.isfinite(without_offsets.sum()):
        return
    is_faulty = np.zeros(len(cohort.history), dtype=bool)
    is_faulty[source] = ~np.isfinite(without_offsets).all(axis=0)
    raise DataError(
        f"In the model for '{regression.name}', a term is missing or not finite on {cohort.where(is_faulty)}."
    )


def _block(
    regression: Regression,
    stratum: int,
    values: np.ndarray,
    source: np.ndarray,
    person: np.ndarray,
    source_weights: np.ndarray | float,
    scaling: Scaling | None = None,
) -> Block:
    merged_into = np.arange(len(source))
    if scaling is None or scaling.merges:
        values, merged_into = merge_equal_rows(values)
    row_weights = np.broadcast_to(source_weights, len(source))
    weights = np.bincount(merged_into, row_weights, values.shape[1]).astype(float)
    block = functools.partial(
        Block, regression, stratum, source=source, merged_into=merged_into, person=person, source_weights=source_weights
    )
    columns, factors, responses, offsets = _split(regression, values)
    size = len(columns)
    term_widths = tuple(tuple(len(term.columns) for term in predictor.terms) for predictor in regression.predictors)
    if scaling is not None:
        rows = replace(scaling.rows(columns, offsets, responses.copy(), weights), term_widths=term_widths)
        constant = np.zeros(size, dtype=bool)
        return block(rows, scaling.prior, scaling.to_own, scaling.shift, constant, near=scaling.mode)

    factor_values = dict(zip(regression.factors, factors, strict=True))
    unit_error = _unit_error(regression, responses, weights, len(source))
    priors = PriorBuilder(size)
    to_own = np.zeros((size, size))
    parts = []
    start = 0
    for index, predictor in enumerate(regression.predictors):
        span = slice(start, start + len(predictor.columns))
        part = standardise(predictor, columns[span], factor_values, weights, priors, start, unit_error)
        parts.append(part)
        to_own[span, span] = part.to_own
        offsets[index] += part.offset
        start = span.stop
    rows = Rows(tuple(part.design for part in parts), offsets, responses, weights, term_widths)
    shift = np.concatenate([part.shift for part in parts])
    constant = np.concatenate([part.constant for part in parts])
    return block(rows, priors.finish(), to_own, shift, constant)


def _unit_error(regression: Regression, responses: np.ndarray, weights: np.ndarray, row_count: int) -> float:
    """Roughly a standardised slope's standard error: 1 / sqrt(n), or 1 / sqrt(n p (1 - p)) if a share p has events."""
    information = float(row_count)
    if regression.likelihood.can_separate and row_count:
        share = float((responses[0] > 0) @ weights) / weights.sum()
        information = row_count * share * (1 - share)
    return max(information, 1.0) ** -0.5
