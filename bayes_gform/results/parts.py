"""The typed parts of a record. Each is saved as JSON, under its fields' names.

A new field needs a default, so that the files which lack it still open.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeVar

from pydantic import TypeAdapter

Count: TypeAlias = int | str
"""Text, such as "<8", only in a record whose small counts are withheld."""

_Part = TypeVar("_Part")


def parsed(kind: type[_Part], fields: Mapping[str, Any]) -> _Part:
    """A part from plain dicts and lists, with every field's type checked."""
    return TypeAdapter(kind).validate_python(fields)


@dataclass(frozen=True, kw_only=True)
class Fitting:
    """How the models were fitted."""

    study: Mapping[str, Any]
    """The study before any new regimes, measures or report."""
    method: str
    seed: int
    chains: int
    draws: int
    versions: Mapping[str, str]
    design: Mapping[str, list[float]]
    """The averages by which ``load_fit`` knows the data."""
    sampler: str = "fused"
    widened: tuple[str, ...] | None = None
    """A note for each posterior that was widened to the sandwich variance. None in files from before that was done."""
    sets_in_runs: bool | None = None
    """Whether each chain passes through the imputed sets in runs. None in files that pooled the sets by mixing."""

    @property
    def release(self) -> str:
        return self.versions["bayes_gform"]


@dataclass(frozen=True, kw_only=True)
class CohortSize:
    people: Count
    rows: Count
    intervals: int
    first_time: float
    last_time: float
    imputed_sets: int
    imputation: str | None = None
    """"joint", where the study's own models imputed."""


@dataclass(frozen=True, kw_only=True)
class TermPrior:
    part: str
    """The linear predictor that holds the term. A hurdle model, for one, has several."""
    term: str
    columns: int
    prior: str


@dataclass(frozen=True, kw_only=True)
class UnmeasuredEffect:
    """A person-level variable in one model. Its prevalence and its effect are as the study writes them."""

    name: str
    prevalence: Any
    effect: Any
    is_own_level: bool


@dataclass(frozen=True, kw_only=True)
class FittedModel:
    name: str
    family: str
    formula: str
    rows: Count
    events: Count | None
    strata: int
    coefficients: int
    terms: tuple[TermPrior, ...]
    link: str | None = None
    """Unless it is the family's default."""
    learner: str | None = None
    unmeasured: tuple[UnmeasuredEffect, ...] = ()


@dataclass(frozen=True, kw_only=True)
class ChosenDefault:
    """A key that the study left out, the value that the cohort led to, and why."""

    variable: str
    key: str
    value: Any
    reason: str


@dataclass(frozen=True, kw_only=True)
class SimulatedRegime:
    name: str
    family: str | None = None
    parameters: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class SimulatedMediation:
    """``name`` is that of the crossed regime: treated as under ``regime``, with mediators as under ``reference``."""

    name: str
    regime: str
    reference: str
    through: tuple[str, ...]
    separable: bool


@dataclass(frozen=True, kw_only=True)
class ControlVariate:
    paths_a_person: int
    """In the large simulation at the posterior mean."""
    regressors: int
    doubtful: tuple[str, ...]
    """The outcomes whose intervals may still hold simulation noise."""


@dataclass(frozen=True, kw_only=True)
class LateEntry:
    counts_from: float
    """The time from which risks count."""
    by_group: Mapping[str, float]
    entered: tuple[int, ...] = ()
    """How many people have entered by each kept time."""


@dataclass(frozen=True, kw_only=True)
class Headline:
    """What the report leads with. By default: the chief outcome, under every regime, at the last reported time."""

    variable: str | None = None
    regime: str | None = None
    time: float | None = None
    group: str = "all"


@dataclass(frozen=True, kw_only=True)
class TrialCounts:
    people: Count
    """Those who start at least one trial."""
    trials: Count
    events: Mapping[str, Count]
    """Of each event, those within any trial. One that is in several trials counts once."""


@dataclass(frozen=True, kw_only=True)
class Simulation:
    """What was simulated, and with how many paths."""

    reference: str
    times: tuple[float, ...]
    """Those that are reported. Draws may be kept at more."""
    regimes: tuple[SimulatedRegime, ...]
    """In the draws' order, which has the mediations' crossed regimes last."""
    group_splits: tuple[str, ...]
    """For each group, the expression that it comes from."""
    paths: int
    """For each draw and regime."""
    paths_capped: bool
    mediations: tuple[SimulatedMediation, ...] = ()
    control_variate: ControlVariate | None = None
    late_entry: LateEntry | None = None
    pairs: tuple[tuple[str, str], ...] = ()
    """Each ``[[contrast]]``: a regime, and the one that it is set against."""
    further_contrasts: tuple[str, ...] = ()
    """Those that ``[report] contrasts`` asks for."""
    signed: tuple[str, ...] = ()
    """The variables that can be negative, and so have no ratios."""
    headline: Headline = Headline()
    trials: TrialCounts | None = None
    other_people: Count | None = None
    """The size of another population, if the estimates are for one."""


@dataclass(frozen=True, kw_only=True)
class Assumption:
    """What a grid varies. Its ``path`` leads through a section of the study, and a variable there, to some keys."""

    path: str
    section: str = ""
    name: str = ""
    keys: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Grid:
    """A contrast over a sensitivity grid, with the study and the checksums that tell which results it belongs with."""

    columns: Mapping[str, list[Any]]
    """Those of ``SensitivityResult.table``."""
    assumptions: tuple[Assumption, ...]
    level: float
    measured: Mapping[str, list[Any]] | None = None
    method: str = ""
    warnings: tuple[str, ...] = ()
    """The sampler's, on the fit that the points share. It need not be the fit behind the results."""
    study: Mapping[str, Any] = field(default_factory=dict)
    regimes: tuple[SimulatedRegime, ...] = ()
    checksums: Mapping[str, int] = field(default_factory=dict)

    def target(self, column: str) -> Any:
        """The value of a column that is the same at every point, such as ``regime`` or ``time``."""
        return self.columns[column][0]

    @property
    def name(self) -> str:
        return str(self.target("sensitivity"))


@dataclass(frozen=True, kw_only=True)
class Bootstrap:
    method: str
    replicates: int
    failed: int
    separated: int
    paths: int
    paths_capped: bool
    set_of_replicate: tuple[int, ...] | None = None
    """With sets that were imputed elsewhere, the one that each replicate was drawn from."""


@dataclass(frozen=True, kw_only=True)
class Description:
    """What the report says of the cohort, besides its tables."""

    treatment: str | None
    """The first that any regime assigns."""
    is_weighted: bool
    was_imputed_elsewhere: bool
    clusters: int | None
    diagram: Mapping[str, Mapping[str, list[str]]]
    """For each model, the variables that it reads "now", "earlier" and at "baseline"."""
    is_at_first_trial: bool = False
    """Whether the baseline table describes people as their first trial starts, and not as they enter the cohort."""
