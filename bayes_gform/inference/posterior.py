"""All blocks' draws, put together by predictor."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bayes_gform.cohort.cohort import Cohort
from bayes_gform.families.regression import Regression
from bayes_gform.inference.blocks import Block, Scalings, build_blocks
from bayes_gform.inference.convergence import convergence_over_sets
from bayes_gform.inference.identification import BlockFinding
from bayes_gform.inference.person_level.block import JoinedBlock
from bayes_gform.inference.samplers import POINT_METHODS, BlockDraws, Sampling, sample_block
from bayes_gform.inference.sandwich.blocks import Sandwich, blocks_to_fit
from bayes_gform.inference.sandwich.draws import tied_together
from bayes_gform.inference.sandwich.units import Units
from bayes_gform.runtime import rubin
from bayes_gform.runtime.progress import Advance, silently
from bayes_gform.runtime.workers import Workers, generator, stop_if_cancelled


@dataclass(frozen=True)
class Parameter:
    """A predictor's coefficients, or a regression's learned scales: by chain, draw and label, on the link's scale."""

    model: str
    labels: tuple[str, ...]
    link: str
    values: np.ndarray
    r_hat: np.ndarray
    ess: np.ndarray
    dropped: np.ndarray


@dataclass(frozen=True)
class BlockReport:
    """How well one block was sampled. ``statistics`` are by chain and draw. Only a subsample leaves out rows."""

    regression: str
    statistics: Mapping[str, np.ndarray]
    judged_draws: int
    r_hat: float
    ess: float
    divergences: int
    pareto_k: float
    share_of_rows: float
    r_hat_limit: float = np.nan


@dataclass(frozen=True)
class Posterior:
    """Draws, or one point held as a single draw. Imputed sets follow one another along the draws, in equal shares.

    Each chain has draws of every set, unless ``sets_in_runs``: then the sets go along the chains, end to end. That lets
    ArviZ see the variation between them. ``widened`` has a note on each model that was widened to the sandwich.
    """

    method: str
    parameters: Mapping[str, Parameter]
    blocks: Mapping[str, BlockReport] = field(default_factory=dict)
    findings: tuple[BlockFinding, ...] = ()
    sets: int = 1
    sets_in_runs: bool = False
    widened: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, int]:
        """A study of learners alone has no parameters, and is one point."""
        if not self.parameters:
            return 1, 1
        chains, draws, _ = next(iter(self.parameters.values())).values.shape
        return chains, draws

    @property
    def is_point(self) -> bool:
        return self.method in POINT_METHODS

    @property
    def set_of_draw(self) -> np.ndarray:
        """The imputed set behind each draw, with the chains end to end."""
        return rubin.set_of_each_draw(*self.shape, self.sets, self.sets_in_runs)

    def averaged(self) -> "Posterior":
        """Point estimates as their mean over the imputed sets; draws as they are."""
        if not self.is_point:
            return self
        means = {
            key: replace(parameter, values=parameter.values.mean(axis=1, keepdims=True))
            for key, parameter in self.parameters.items()
        }
        return replace(self, parameters=means)

    def coefficients(self) -> dict[str, np.ndarray]:
        """Each predictor's draws, with the chains end to end."""
        return {key: parameter.values.reshape(-1, len(parameter.labels)) for key, parameter in self.parameters.items()}


def fit_set(
    regressions: Iterable[Regression],
    cohort: Cohort,
    sampling: Sampling,
    seed: int,
    index: int,
    cores: int = 1,
    advance: Advance = silently,
    scalings: Scalings | None = None,
) -> Posterior:
    """Fit regressions to one complete set. A block's draws depend on the seed and its name, not on the other blocks."""

    def blocks_of(regression: Regression) -> Iterator[tuple[Block, Sandwich | None]]:
        if sampling.method == "prior":
            # The sampling design bears only on the likelihood.
            return ((block, None) for block in build_blocks(regression, cohort, scalings))
        return blocks_to_fit(regression, cohort, scalings)

    def sampled() -> Iterator[tuple[Block, Sandwich | None, BlockDraws]]:
        for regression in regressions:
            for block, sandwich in blocks_of(regression):
                stop_if_cancelled()
                rng = generator(seed, "block", block.name, index)
                yield block, sandwich, sample_block(block, sampling, rng, cores, advance)

    if Units.of(cohort) is None or sampling.method in POINT_METHODS:
        # One block at a time is in memory.
        return from_blocks(((block, draws) for block, _, draws in sampled()), sampling.method)
    all_sampled = list(sampled())
    blocks = [block for block, _, _ in all_sampled]
    return from_blocks(zip(blocks, tied_together(all_sampled), strict=True), sampling.method)


def from_blocks(sampled: Iterable[tuple[Block, BlockDraws]], method: str) -> Posterior:
    """A regression's strata come one after another."""
    by_regression = []
    for _, strata in itertools.groupby(sampled, lambda pair: id(pair[0].regression)):
        by_regression.append(_join_strata([_of_block(block, draws, method) for block, draws in strata]))
    return merge(by_regression)


def _of_block(block: Block, draws: BlockDraws, method: str) -> Posterior:
    report = BlockReport(
        regression=block.regression.name,
        statistics=draws.statistics,
        judged_draws=draws.judged_draws,
        r_hat=float(np.fmax.reduce(draws.r_hat)),
        ess=float(np.fmin.reduce(draws.ess)),
        divergences=draws.divergences,
        pareto_k=draws.pareto_k,
        share_of_rows=draws.share_of_rows,
        r_hat_limit=draws.r_hat_limit,
    )
    return Posterior(method, _by_predictor(block, draws), {block.name: report}, draws.findings)


def _by_predictor(block: Block, draws: BlockDraws) -> dict[str, Parameter]:
    if isinstance(block, JoinedBlock):
        return dict(from_blocks(_of_parts(block, draws), method="").parameters)
    # Learned scales are never dropped.
    dropped = np.concatenate([draws.dropped, np.zeros(len(draws.scale_labels), dtype=bool)])

    def parameter(model: str, labels: Iterable[str], link: str, part: slice) -> Parameter:
        values = draws.values[..., part]
        return Parameter(model, tuple(labels), link, values, draws.r_hat[part], draws.ess[part], dropped[part])

    predictors = {predictor.key: predictor for predictor in block.regression.predictors}
    parameters = {}
    for key, part, among_strata in block.places():
        predictor = predictors[key]
        parameters[key] = parameter(predictor.model, predictor.labels[among_strata], predictor.link, part)
    if draws.scale_labels:
        stratum = block.regression.strata[block.stratum].label
        suffix = f" | {stratum}" if stratum else ""
        labels = _numbered([label + suffix for label in draws.scale_labels])
        name = block.regression.name
        parameters[f"{name}_scales"] = parameter(name, labels, "identity", slice(block.size, None))
    return parameters


def _of_parts(block: JoinedBlock, draws: BlockDraws) -> Iterator[tuple[Block, BlockDraws]]:
    """Each part's coefficients and learned scales. The scales of all the parts come after all the coefficients."""
    scale_count = len(block.prior.shrinkage.df) if block.prior.shrinkage else 0
    # Maximum likelihood leaves some learned scales out.
    has_all_scales = len(draws.scale_labels) == scale_count
    start = block.size
    for part, span in block.spans:
        prior = part.prior if has_all_scales else part.prior.for_maximum_likelihood()
        scale_labels = prior.shrinkage.labels if prior.shrinkage else ()
        columns = np.r_[span, start : start + len(scale_labels)]
        start += len(scale_labels)
        part_draws = replace(
            draws,
            values=draws.values[..., columns],
            scale_labels=scale_labels,
            dropped=draws.dropped[span],
            r_hat=draws.r_hat[columns],
            ess=draws.ess[columns],
        )
        yield part, part_draws


def _numbered(labels: list[str]) -> list[str]:
    """A family with a predictor for each level repeats its scales' labels."""
    totals = Counter(labels)
    so_far: Counter[str] = Counter()
    numbered = []
    for label in labels:
        so_far[label] += 1
        numbered.append(f"{label} ({so_far[label]})" if totals[label] > 1 else label)
    return numbered


def _join_strata(strata: Sequence[Posterior]) -> Posterior:
    """One regression's, with each predictor's coefficients stratum after stratum."""
    parameters = {}
    for key, first in strata[0].parameters.items():
        parts = [stratum.parameters[key] for stratum in strata]
        parameters[key] = replace(
            first,
            labels=tuple(label for part in parts for label in part.labels),
            values=np.concatenate([part.values for part in parts], axis=-1),
            r_hat=np.concatenate([part.r_hat for part in parts]),
            ess=np.concatenate([part.ess for part in parts]),
            dropped=np.concatenate([part.dropped for part in parts]),
        )
    return replace(merge(strata), parameters=parameters)


def merge(parts: Sequence[Posterior]) -> Posterior:
    """The posteriors of different regressions as one. A later part replaces what it shares with an earlier one."""
    parameters: dict[str, Parameter] = {}
    blocks: dict[str, BlockReport] = {}
    findings: list[BlockFinding] = []
    for part in parts:
        parameters.update(part.parameters)
        blocks.update(part.blocks)
        findings += part.findings
    first = parts[0]
    return Posterior(first.method, parameters, blocks, tuple(findings), first.sets, first.sets_in_runs)


def pool(sets: Sequence[Posterior], chains: int | None = None, cores: int = 1) -> Posterior:
    """Imputed sets' draws end to end. Given ``chains``, each set has one chain, and their run is cut into so many.

    A parameter's R-hat and effective size count the variation between the sets. A block's report does not: it says how
    well the worst set was sampled.
    """
    first = sets[0]

    def pooled(_: None, key: str) -> Parameter:
        return _pooled_parameter([posterior.parameters[key] for posterior in sets], chains, first.is_point)

    keys = list(first.parameters)
    parameters = dict(zip(keys, Workers(cores).map(pooled, None, keys), strict=True))
    blocks = {name: _pooled_report([posterior.blocks[name] for posterior in sets], chains) for name in first.blocks}
    findings = tuple(finding for posterior in sets for finding in posterior.findings)
    return Posterior(first.method, parameters, blocks, findings, len(sets), sets_in_runs=chains is not None)


def _end_to_end(by_set: Sequence[np.ndarray], chains: int | None) -> np.ndarray:
    joined = np.concatenate(by_set, axis=1)
    if chains is None:
        return joined
    return joined.reshape(chains, -1, *joined.shape[2:])


def _pooled_parameter(by_set: Sequence[Parameter], chains: int | None, is_point: bool) -> Parameter:
    values = _end_to_end([parameter.values for parameter in by_set], chains)
    dropped = np.all([parameter.dropped for parameter in by_set], axis=0)
    pooled = replace(by_set[0], values=values, dropped=dropped)
    if is_point:
        return pooled
    set_after_set = np.concatenate([parameter.values.reshape(-1, values.shape[2]) for parameter in by_set])
    r_hat, ess = convergence_over_sets(set_after_set.reshape(values.shape), len(by_set))
    # Resampled draws look more independent than they are.
    total_ess = np.sum([parameter.ess for parameter in by_set], axis=0)
    return replace(pooled, r_hat=r_hat, ess=np.fmin(ess, total_ess))


def _pooled_report(by_set: Sequence[BlockReport], chains: int | None) -> BlockReport:
    first = by_set[0]
    statistics = {key: _end_to_end([report.statistics[key] for report in by_set], chains) for key in first.statistics}
    worst = max(by_set, key=lambda report: (report.r_hat > report.r_hat_limit, np.nan_to_num(report.r_hat)))
    return replace(
        first,
        statistics=statistics,
        r_hat=worst.r_hat,
        r_hat_limit=worst.r_hat_limit,
        ess=float(np.fmin.reduce([report.ess for report in by_set])),
        divergences=sum(report.divergences for report in by_set),
        # Each set's is a rough estimate of nearly the same number, so their largest would be mostly noise.
        pareto_k=float(np.median([report.pareto_k for report in by_set])),
        share_of_rows=min(report.share_of_rows for report in by_set),
    )
