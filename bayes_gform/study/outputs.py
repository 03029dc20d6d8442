"""What to simulate and report: ``[[measure]]``, ``[simulation]``, ``[report]``, ``[checks]``, ``[[sensitivity]]``."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from bayes_gform import limits
from bayes_gform.errors import StudyError
from bayes_gform.study.base import Expression, Increasing, Spec
from bayes_gform.study.priors import WRITTEN

_KINDS = ("mean", "quantile", "ever", "restricted_mean")


class Measure(Spec):
    """A further quantity to estimate under each regime."""

    name: str = Field(min_length=1)
    mean: Expression | None = None
    quantile: Expression | None = None
    q: float | None = Field(None, gt=0, lt=1)
    ever: Expression | None = None
    restricted_mean: bool = False

    @property
    def kind(self) -> str:
        return next(kind for kind in _KINDS if getattr(self, kind))

    @property
    def expression(self) -> str | None:
        return self.mean or self.quantile or self.ever

    @model_validator(mode="after")
    def _has_one_kind(self) -> Self:
        if sum(bool(getattr(self, kind)) for kind in _KINDS) != 1:
            raise StudyError(f"The measure '{self.name}' needs exactly one of: {', '.join(_KINDS)}.")
        if (self.q is None) != (self.quantile is None):
            raise StudyError("'quantile' and 'q' go together, as in quantile = \"haz\" with q = 0.5.")
        return self


class Simulation(Spec):
    """How far to simulate, and what unmodelled time-varying columns do there."""

    horizon: float | None = None
    columns: dict[str, Expression] = Field(default_factory=dict)


class HazardRatio(Spec):
    cuts: Increasing


class Report(Spec):
    """The times, interval level, groups and hazard-ratio periods of the tables."""

    times: Increasing | None = None
    level: float = Field(0.95, gt=0, lt=1)
    groups: dict[str, Expression] = Field(default_factory=dict)
    hazard_ratio: HazardRatio | None = None


class Checks(Spec):
    """Cross-checks that cost extra time."""

    weighting: bool = False
    predictive: bool = False
    orders: tuple[tuple[str, ...], ...] = ()
    truncate_weights: float | None = Field(None, ge=0.5, lt=1)
    largest_weight: float | None = Field(None, ge=1)


class Sensitivity(Spec):
    """A grid over one or two assumptions, and the contrast to follow across it."""

    name: str = Field(min_length=1)
    vary: dict[str, Annotated[tuple[Annotated[Any, WRITTEN], ...], Field(min_length=1)]] = Field(
        min_length=1, max_length=2
    )
    variable: str | None = None
    regime: str | None = None
    contrast: Literal["difference", "ratio"] = "difference"
    group: str = "all"
    time: float | None = None

    @model_validator(mode="before")
    @classmethod
    def _join_dotted_keys(cls, values: Any) -> Any:
        """TOML reads an unquoted ``a.b = [...]`` as nested tables."""

        def flatten(table: dict[str, Any], prefix: str) -> dict[str, Any]:
            flat: dict[str, Any] = {}
            for key, item in table.items():
                flat |= flatten(item, f"{prefix}{key}.") if isinstance(item, dict) else {f"{prefix}{key}": item}
            return flat

        if isinstance(values, dict) and isinstance(values.get("vary"), dict):
            return values | {"vary": flatten(values["vary"], "")}
        return values

    @model_validator(mode="after")
    def _is_not_too_large(self) -> Self:
        if (points := math.prod(map(len, self.vary.values()))) > limits.SENSITIVITY_POINTS:
            raise StudyError(f"The grid has {points:,} points; the limit is {limits.SENSITIVITY_POINTS:,}.")
        return self
