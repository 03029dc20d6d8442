"""Draws from one block's posterior, by each method."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Literal

import numpy as np

from bayes_gform.families.likelihood import KernelDensity
from bayes_gform.inference.blocks import Block
from bayes_gform.inference.convergence import convergence_limits, convergence_with_limit
from bayes_gform.inference.identification import BlockFinding
from bayes_gform.inference.importance import resampled, smoothed_weights
from bayes_gform.inference.points import Point, find_point
from bayes_gform.inference.subsampling.correction import corrected
from bayes_gform.runtime import kish
from bayes_gform.runtime.errors import StudyError, suggest, whole_number
from bayes_gform.runtime.progress import Advance, silently

if TYPE_CHECKING:
    from bayes_gform.inference.nuts.whitening import Whitened

Method = Literal["nuts", "laplace", "map", "mle", "prior"]
METHODS = ("nuts", "laplace", "map", "mle", "prior")
POINT_METHODS = ("map", "mle")
SAMPLERS = ("fused", "pymc", "nutpie", "numpyro")
DEFAULT_DRAWS = 500
DEFAULT_CHAINS = 4
_ATTEMPTS = 3
# Threads only help where a gradient spends its time in compiled code.
_COST_FOR_THREADS = 50_000
_CENTRING_PAIRS = 30
_CENTRING_STEPS = 3
_DEFAULT_PROPOSALS = 1000
_LEAST_EFFECTIVE_SHARE = 0.1


@dataclass(frozen=True)
class Sampling:
    """``draws`` are kept from each chain. Chains run to ``at_least`` draws, so that their convergence can be judged."""

    method: str = "nuts"
    draws: int = DEFAULT_DRAWS
    chains: int = DEFAULT_CHAINS
    at_least: int = 0
    sampler: str = "fused"

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise StudyError(f"Unknown method '{self.method}'.{suggest(self.method, METHODS)}")
        if self.sampler not in SAMPLERS:
            raise StudyError(f"Unknown sampler '{self.sampler}'.{suggest(str(self.sampler), SAMPLERS)}")
        if self.sampler != "fused" and self.method != "nuts":
            raise StudyError(f"The sampler '{self.sampler}' goes with the method nuts, not {self.method}. Drop one.")
        object.__setattr__(self, "draws", whole_number(self.draws, "draws", 1, 100_000))
        object.__setattr__(self, "chains", whole_number(self.chains, "chains", 1, 100))

    @property
    def shape(self) -> tuple[int, int]:
        return (1, 1) if self.method in POINT_METHODS else (self.chains, self.draws)


@dataclass(frozen=True)
class BlockDraws:
    """Own-scale coefficients and then learned scales, by chain and draw, with what is known of their quality.

    The chains disagree if any ``r_hat`` is over ``r_hat_limit``, which allows for how many there are.
    """

    values: np.ndarray
    scale_labels: tuple[str, ...]
    dropped: np.ndarray
    findings: tuple[BlockFinding, ...]
    r_hat: np.ndarray
    ess: np.ndarray
    statistics: dict[str, np.ndarray] = field(default_factory=dict)
    judged_draws: int = 0
    divergences: int = 0
    pareto_k: float = np.nan
    share_of_rows: float = 1.0
    r_hat_limit: float = np.nan

    @property
    def shortfall(self) -> float:
        """The largest of R-hat - 1 over its limit, and the least effective size to accept over the actual one."""
        _, least_size = convergence_limits(self.judged_draws)
        ratios = np.concatenate([(self.r_hat - 1) / (self.r_hat_limit - 1), least_size / self.ess])
        return float(np.fmax.reduce(ratios, initial=0))

    @property
    def badness(self) -> float:
        """Over 1 if the draws are not acceptable. One divergence in 100 draws is as bad as half the least size."""
        if not self.divergences:
            return self.shortfall
        return max(self.shortfall, 1 + 100 * self.divergences / self.judged_draws)


def sample_block(
    block: Block, sampling: Sampling, rng: np.random.Generator, cores: int, advance: Advance
) -> BlockDraws:
    """Draws by the method of ``sampling``. A point estimate is one draw."""
    # With no rows the posterior is the prior, which can be drawn from exactly.
    is_uninformed = not len(block.source) and sampling.method not in POINT_METHODS
    if sampling.method == "prior" or is_uninformed:
        draws = _from_prior(block, sampling, rng)
        advance(1)
        return draws
    point = find_point(block, sampling.method)
    if sampling.method == "nuts":
        return _by_nuts(block, point, sampling, rng, cores, advance)
    if sampling.method == "laplace":
        draws = _by_laplace(block, point, sampling, rng, cores)
    else:
        draws = collect(block, point, point.mode.x[None, None], point.mode.log_scales[None, None])
    advance(1)
    return draws


def collect(
    block: Block,
    point: Point | None,
    x: np.ndarray,
    log_scales: np.ndarray,
    statistics: dict[str, np.ndarray] | None = None,
    keep: int | None = None,
    pareto_k: float = np.nan,
) -> BlockDraws:
    """Judge convergence on all the draws, and keep ``keep`` of them, evenly spaced."""
    prior = point.prior if point else block.prior
    values = np.concatenate([block.own_scale(prior.constrain(x)), prior.own_scales(log_scales)], axis=-1)
    statistics = {**(statistics or {}), "log_prior": prior.log_density(x, log_scales)}
    chains, length = x.shape[:2]
    kept = np.linspace(0, length, keep or length, endpoint=False).astype(int)
    r_hat, ess, r_hat_limit = convergence_with_limit(values)
    return BlockDraws(
        values=values[:, kept],
        scale_labels=prior.shrinkage.labels if prior.shrinkage else (),
        dropped=point.dropped if point else np.zeros(block.size, dtype=bool),
        findings=point.findings if point else (),
        r_hat=r_hat,
        ess=ess,
        statistics={name: statistic[:, kept] for name, statistic in statistics.items()},
        judged_draws=chains * length,
        divergences=int(np.sum(statistics.get("diverging", 0))),
        pareto_k=pareto_k,
        r_hat_limit=r_hat_limit,
    )


def _from_prior(block: Block, sampling: Sampling, rng: np.random.Generator) -> BlockDraws:
    x, log_scales = block.prior.draw(rng, sampling.chains * sampling.draws)
    x = x.reshape(*sampling.shape, x.shape[1])
    log_scales = log_scales.reshape(*sampling.shape, log_scales.shape[1])
    return collect(block, None, x, log_scales)


def _by_nuts(
    block: Block, point: Point, sampling: Sampling, rng: np.random.Generator, cores: int, advance: Advance
) -> BlockDraws:
    """A block whose subsample proves too far from its likelihood is sampled again, on every row."""
    from bayes_gform.inference.nuts.whitening import Whitened

    draws = _until_converged(block, point, Whitened(block, point, subsampling=rng), sampling, rng, cores, advance)
    if draws is None:
        draws = _until_converged(block, point, Whitened(block, point), sampling, rng, cores, silently)
    assert draws is not None
    return draws


def _first_tuning(whitened: "Whitened", point: Point) -> tuple[float, int]:
    """The target acceptance rate and the number of tuning steps. A nearly normal posterior needs less of both."""
    roughness = whitened.roughness()
    if roughness < 0.5 and not point.prior.shrinkage:
        return 0.8, 60
    if roughness < 5:
        return 0.85, 120
    return 0.96, 120


def _until_converged(
    block: Block,
    point: Point,
    whitened: "Whitened",
    sampling: Sampling,
    rng: np.random.Generator,
    cores: int,
    advance: Advance,
) -> BlockDraws | None:
    """A block that diverges is run again with smaller steps; one that has not converged, for longer and thinned.

    If no run is acceptable, the least bad one comes back. Nothing does if the draws are from a subsample, and cannot
    be corrected to the whole likelihood.
    """
    from bayes_gform.inference.nuts.chains import run_nuts

    target_accept, tune = _first_tuning(whitened, point)
    thinning = 1
    subsample = whitened.subsample
    length = max(sampling.draws, sampling.at_least)
    cost = block.objective.cost * (subsample.share if subsample else 1)
    is_compiled = cost > _COST_FOR_THREADS or isinstance(whitened.likelihood, KernelDensity)
    threads = min(cores, sampling.chains) if is_compiled else 1

    def correct(x: np.ndarray, log_scales: np.ndarray, statistics: dict[str, np.ndarray]) -> BlockDraws | None:
        assert subsample is not None
        chosen = corrected(subsample, point.prior.constrain(x), rng, cores)
        if chosen is None:
            return None
        draws = collect(block, point, x[chosen], log_scales[chosen], statistics, sampling.draws)
        return replace(draws, share_of_rows=subsample.share)

    runs: list[tuple[BlockDraws, Callable[[], BlockDraws | None] | None]] = []
    for attempt in range(_ATTEMPTS):
        run = run_nuts(
            whitened,
            chains=sampling.chains,
            tune=tune * thinning,
            draws=length * thinning,
            accept=target_accept,
            seed=int(rng.integers(2**31)),
            cores=threads,
            advance=silently if attempt else advance,
        )
        statistics = _thinned(run.statistics, thinning)
        x, log_scales = whitened.coordinates(run.positions[:, ::thinning])
        draws = collect(block, point, x, log_scales, statistics, sampling.draws)
        correction = functools.partial(correct, x, log_scales, statistics) if subsample else None
        # Correcting costs more than sampling, so a run that will be repeated is spared it.
        if correction and draws.badness <= 1:
            exact = correction()
            if exact is None:
                return None
            draws = exact
            correction = None
        if draws.badness <= 1:
            return draws
        runs.append((draws, correction))
        if draws.divergences:
            target_accept = 1 - (1 - target_accept) / 4
        if draws.shortfall > 1:
            thinning *= 2
    best, its_correction = min(runs, key=lambda run: run[0].badness)
    return its_correction() if its_correction else best


def _thinned(statistics: Mapping[str, np.ndarray], thinning: int) -> dict[str, np.ndarray]:
    """A kept draw counts as divergent if any that it stands for was."""
    thinned = {name: statistic[:, ::thinning] for name, statistic in statistics.items()}
    diverging = statistics["diverging"]
    thinned["diverging"] = np.asarray(diverging.reshape(len(diverging), -1, thinning).any(axis=2))
    return thinned


def _towards_the_mean(whitened: "Whitened", rng: np.random.Generator) -> np.ndarray:
    """The centre c of the standard normal proposal that is nearest to the posterior, at which E gradient(c + z) = 0.

    With many uncertain coefficients and few events, the posterior's mass lies well to one side of its mode. The
    curvature is about the identity, so each Newton step is the mean gradient. Mirrored z cancel its linear part.
    """
    half = rng.standard_normal((_CENTRING_PAIRS, whitened.size))
    centre = np.zeros(whitened.size)
    for _ in range(_CENTRING_STEPS):
        step = np.mean([whitened.density(centre + z)[1] for z in (*half, *-half)], axis=0)
        if not np.isfinite(step).all():
            break
        centre += step / max(np.linalg.norm(step), 1)
    return centre


def _by_laplace(
    block: Block, point: Point, sampling: Sampling, rng: np.random.Generator, cores: int, may_subsample: bool = True
) -> BlockDraws:
    """Resample proposals from about the mode by their smoothed importance weights. Learned scales are held fixed.

    A proposal is c + z in whitened coordinates, with z standard normal. Its log weight is log posterior + z'z / 2.
    As under NUTS, draws from a subsample are corrected, or else made again on every row.
    """
    from bayes_gform.inference.nuts.whitening import Whitened

    mode = replace(point.mode, log_scales=np.empty(0))
    given_scales = replace(point, mode=mode, prior=point.prior.given_scales(point.mode.log_scales))
    whitened = Whitened(block, given_scales, subsampling=rng if may_subsample else None)
    draw_count = sampling.chains * sampling.draws
    proposal_count = max(2 * draw_count, 2 * sampling.at_least or _DEFAULT_PROPOSALS)
    noise = rng.standard_normal((proposal_count, whitened.size))
    proposals = noise + _towards_the_mean(whitened, rng) if point.prior.shrinkage else noise

    log_posterior = np.array([whitened.density(proposal)[0] for proposal in proposals])
    log_weights = log_posterior + 0.5 * (noise**2).sum(axis=1)
    weights, pareto_k = smoothed_weights(np.nan_to_num(log_weights, nan=-np.inf, neginf=-np.inf))
    chosen = proposals[resampled(weights, draw_count, rng)]

    x, _ = whitened.coordinates(chosen.reshape(*sampling.shape, -1))
    subsample = whitened.subsample
    if subsample:
        # A few draws, repeated many times, would get even weights however poor the subsample.
        is_varied = kish.effective_size(weights) > _LEAST_EFFECTIVE_SHARE * proposal_count
        kept = corrected(subsample, point.prior.constrain(x), rng, cores) if is_varied else None
        if kept is None:
            return _by_laplace(block, point, sampling, rng, cores, may_subsample=False)
        x = x[kept]
    log_scales = np.tile(point.mode.log_scales, (*sampling.shape, 1))
    draws = collect(block, point, x, log_scales, pareto_k=pareto_k)
    # Shuffled repeats look independent to the usual estimate, so the weights give the effective size.
    draws.ess[:] = min(draw_count, kish.effective_size(weights))
    draws.r_hat[:] = np.nan
    return replace(draws, share_of_rows=subsample.share if subsample else 1.0)
