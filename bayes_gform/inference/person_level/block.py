"""The one block of regressions that share unmeasured variables."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayes_gform.cohort.cohort import Cohort
from bayes_gform.families.latent.joined import Joined
from bayes_gform.families.latent.person_rows import person_rows
from bayes_gform.families.likelihood import Objective, Rows
from bayes_gform.inference.person_level.objective import SummedOut
from bayes_gform.inference.person_level.stand_in import WithStandIn
from bayes_gform.inference.person_level.summing import Histories, Member, Scalar
from bayes_gform.inference.regression_blocks import Block, stratum_blocks
from bayes_gform.inference.sandwich.adjustment import AdjustedObjective
from bayes_gform.priors.joining import joined_prior
from bayes_gform.priors.predictor import Predictor


@dataclass(frozen=True, kw_only=True)
class JoinedBlock(Block):
    """Its coordinates are those of its ``parts``, end to end: each member's strata, and last its own parameters.

    Here a source row is a person, and people with equal histories are merged. Such a row's response is the history's
    number, and it has no design.
    """

    regression: Joined = field(kw_only=False)
    parts: tuple[Block, ...]
    histories: Histories

    @property
    def spans(self) -> list[tuple[Block, slice]]:
        return _spans(self.parts)

    @property
    def members(self) -> tuple[Block, ...]:
        return tuple(part for part in self.parts if part.regression is not self.regression.own)

    @property
    def labels(self) -> list[str]:
        return [label for part in self.parts for label in part.labels]

    @functools.cached_property
    def summed_out(self) -> SummedOut:
        members = self.spans[: len(self.members)]
        return WithStandIn(self.regression.likelihood, self.rows, self.histories, members)

    @functools.cached_property
    def objective(self) -> Objective:
        return self.summed_out if self.adjustment is None else AdjustedObjective(self.summed_out, self.adjustment)

    def summed(self, rows: Rows) -> Objective:
        return SummedOut(self.regression.likelihood, rows, self.histories.take(rows.responses[0].astype(int)))

    def reweighted(self, counts: np.ndarray) -> Objective:
        weights = np.bincount(self.merged_into, counts[self.person] * self.source_weights, len(self.rows.weights))
        return self.summed_out.reweighted(replace(self.rows, weights=weights))

    def log_likelihoods(self, coefficients: np.ndarray) -> np.ndarray:
        return self.summed_out.summed(coefficients).log_likelihoods

    def scores(self, coefficients: np.ndarray) -> Iterator[np.ndarray]:
        yield from self.summed_out.scores(coefficients)

    def places(self) -> Iterator[tuple[str, slice, slice]]:
        for part, span in self.spans:
            for key, own, among in part.places():
                yield key, slice(span.start + own.start, span.start + own.stop), among


def _spans(parts: Sequence[Block]) -> list[tuple[Block, slice]]:
    ends = itertools.accumulate((part.size for part in parts), initial=0)
    return [(part, slice(*pair)) for part, pair in zip(parts, itertools.pairwise(ends), strict=True)]


def joined_block(joined: Joined, cohort: Cohort) -> JoinedBlock:
    from scipy.linalg import block_diag

    regressions = [*joined.members, *[joined.own] * bool(joined.own.predictors)]
    parts = tuple(block for regression in regressions for block in stratum_blocks(regression, cohort))
    person = np.unique(np.concatenate([part.person for part in parts]))
    merged_into, distinct = pd.factorize(_fingerprints(parts, cohort.people)[person])
    # The first person with each history stands for it.
    stands_for = np.full(cohort.people, -1)
    stands_for[person[np.unique(merged_into, return_index=True)[1]]] = np.arange(len(distinct))
    weights = cohort.sampling_weights
    relative = 1.0 if weights is None else weights[person] / weights.mean()
    totals = np.bincount(merged_into, np.broadcast_to(relative, len(person)))
    return JoinedBlock(
        joined,
        0,
        Rows((), np.empty((0, len(totals))), np.arange(len(totals))[None], totals),
        joined_prior([part.prior for part in parts]),
        block_diag(*(part.to_own for part in parts)),
        np.concatenate([part.shift for part in parts]),
        np.concatenate([part.constant for part in parts]),
        cohort.history.baseline_rows[person],
        merged_into,
        person,
        relative,
        parts=parts,
        histories=_histories(joined, parts, stands_for),
    )


def _fingerprints(parts: Sequence[Block], people: int) -> np.ndarray:
    """Given the unmeasured, the order of a person's rows is nothing, so a sum of random 64-bit numbers names them."""
    rng, sums = np.random.default_rng(0), np.zeros(people, dtype=np.uint64)
    for part in parts:
        np.add.at(
            sums, part.person, rng.integers(2**64, size=len(part.rows.weights), dtype=np.uint64)[part.merged_into]
        )
    return sums


def _histories(joined: Joined, parts: Sequence[Block], stands_for: np.ndarray) -> Histories:
    start = sum(part.size for part in parts) - len(joined.own.predictors)
    places = {predictor.key: at for at, predictor in enumerate(joined.own.predictors, start)}
    numbers = {variable.name: number for number, variable in enumerate(joined.variables)}

    def scalar(predictor: Predictor) -> Scalar:
        if not predictor.columns:
            return Scalar(predictor.offset.value)
        return Scalar(predictor.response_sd, places[predictor.key], predictor.link == "log")

    members = []
    for regression, effects in zip(joined.members, joined.effects, strict=True):
        own = []
        for part, span in (each for each in _spans(parts) if each[0].regression is regression):
            history = stands_for[part.person]
            rows = person_rows(regression.likelihood, part.rows, part.merged_into[history >= 0], history[history >= 0])
            own += [(each, span) for each in rows]
        members.append(Member(own, {numbers[each.variable.name]: scalar(each.predictor) for each in effects}))
    log_odds = [None if each.log_odds is None else scalar(each.log_odds) for each in joined.variables]
    return Histories(int(stands_for.max()) + 1, members, log_odds)
