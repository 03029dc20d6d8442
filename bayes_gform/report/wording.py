"""Numbers and names as people read them."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

from bayes_gform.results.measure_kinds import MEASURE_KINDS
from bayes_gform.results.parts import CohortSize

if TYPE_CHECKING:
    import pandas as pd

BLANK = "–"  # noqa: RUF001
METHODS = {
    "nuts": "posterior sampling (NUTS)",
    "laplace": "the Laplace approximation, corrected by importance sampling",
    "map": "the posterior mode",
    "mle": "maximum likelihood",
    "prior": "the priors alone",
    "given": "coefficients that were supplied",
}
_NEGATIVE = re.compile(r"(?<![\w.])-(?=\d)")
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def printable(text: object) -> str:
    """Control characters are spelt out: they would command a terminal, break an SVG file or reverse a line."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], str(text))


def counted(count: int | str, noun: str) -> str:
    """A count that is withheld is text, such as "<8"."""
    return f"{count if isinstance(count, str) else format(count, ',')} {noun}{'s' * (count != 1)}"


def listed(items: Iterable[str], conjunction: str = "and") -> str:
    *others, last = items
    return f"{', '.join(others)} {conjunction} {last}" if others else last


def sentence_case(text: str) -> str:
    return text[:1].upper() + text[1:]


def in_sentence(heading: str) -> str:
    """Without its capital, unless that is part of a name such as CD4."""
    return heading[0].lower() + heading[1:] if re.match(r"[A-Z][a-z]+\b", heading) else heading


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def number(value: Any) -> str:
    """Any cell of a table. Fractions get three significant digits, and whole numbers all of theirs."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return BLANK
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, int | float):
        return str(value)
    if not 1e-8 <= abs(value) < 1e15:
        return f"{value:.3g}"
    return f"{value:,.0f}" if value % 1 == 0 else f"{value:,.{decimals_for([value], 3)}f}"


def exact(value: Any) -> str:
    """A time or a setting, as the study would have it."""
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def decimals_for(values: Iterable[float], digits: int) -> int:
    """The decimals that give the largest of the values so many significant digits."""
    largest = max((abs(value) for value in values if math.isfinite(value)), default=0)
    return max(digits - 1 - math.floor(math.log10(largest)), 0) if largest > 1e-12 else 0


def _extreme_ratio(ratio: float) -> str:
    """Two significant digits, written out."""
    if ratio > 1e6:
        return ">1,000,000"
    if ratio < 1e-6:
        return "<0.000001"
    rounded = float(f"{ratio:.2g}")
    return f"{rounded:,.0f}" if rounded > 1 else f"{rounded:.7f}".rstrip("0")


def probability(share: float) -> str:
    """Of draws, which can show that something is unlikely, but not that it is impossible."""
    if share < 0.005:
        return "<1%"
    return ">99%" if share > 0.995 else f"{share:.0%}"


def with_minus_signs(text: str) -> str:
    """Before a number, in place of a hyphen, which is short and lets a line break after it."""
    return _NEGATIVE.sub("\N{MINUS SIGN}", text)


@dataclass(frozen=True)
class Scale:
    """How one column of estimates is written."""

    decimals: int
    factor: float = 1
    is_ratio: bool = False

    def __call__(self, value: float) -> str:
        value *= self.factor
        if math.isnan(value):
            return BLANK
        if self.is_ratio and value > 0 and not 0.01 <= value < 1e3:
            return _extreme_ratio(value)
        if abs(value) >= 1e15:
            return number(value)
        return f"{value:z,.{self.decimals}f}"

    def limits(self, row: Mapping[Any, Any], prefix: str = "") -> str:
        """Empty where there is no interval."""
        lower, upper = row.get(f"{prefix}lower", math.nan), row.get(f"{prefix}upper", math.nan)
        return "" if math.isnan(lower) and math.isnan(upper) else f"{self(lower)} to {self(upper)}"

    def with_interval(self, row: Mapping[Any, Any] | None, prefix: str = "") -> str:
        # A ratio to 0 is not defined.
        if row is None or math.isinf(row.get(f"{prefix}estimate", math.nan)):
            return BLANK
        estimate, limits = self(row.get(f"{prefix}estimate", math.nan)), self.limits(row, prefix)
        return f"{estimate} ({limits})" if limits else estimate


RATIO = Scale(2, is_ratio=True)


@dataclass(frozen=True)
class Outcome:
    """One estimated quantity, and what to call it. ``words`` is the variable's label."""

    measure: str
    variable: str
    among: str = "everyone"
    q: float | None = None
    words: str | None = field(default=None, compare=False)

    @classmethod
    def of(cls, rows: "pd.DataFrame", label: Callable[[str], str] = str) -> Self:
        """The one that some rows of a tidy table are about."""
        variable = rows["variable"].iloc[0]
        return cls(rows["measure"].iloc[0], variable, words=label(variable))

    @property
    def subject(self) -> str:
        return self.words or self.variable

    @property
    def is_proportion(self) -> bool:
        return MEASURE_KINDS[self.measure].is_proportion

    @property
    def factor(self) -> int:
        return 100 if self.is_proportion else 1

    @property
    def name(self) -> str:
        """As it stands in a sentence: "risk of death"."""
        name = MEASURE_KINDS[self.measure].words.format(self.subject)
        if self.measure == "quantile" and self.q is not None:
            name = f"median of {self.subject}" if self.q == 0.5 else f"{self.q:g} {name}"
        return name if self.among == "everyone" else f"{name} among {self.among}"

    @property
    def label(self) -> str:
        return sentence_case(self.name) + " (%)" * self.is_proportion

    def contrast_label(self, contrast: str) -> str:
        if contrast == "ratio":
            return f"{sentence_case(self.name)}, as a ratio"
        return f"Difference in {self.name}" + " (percentage points)" * self.is_proportion


def cohort_line(cohort: CohortSize, time_name: str | None) -> str:
    line = f"{number(cohort.people)} people"
    if time_name is not None:
        line += f", {counted(cohort.rows, 'person-interval')}"
        line += f", {time_name} from {exact(cohort.first_time)} to {exact(cohort.last_time)}"
    if cohort.imputed_sets > 1:
        line += f"; {cohort.imputed_sets} imputed sets"
    return line
