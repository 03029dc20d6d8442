"""The words that readers see in place of the columns' names, and the unit of time."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from bayes_gform.report.wording import exact, sentence_case
from bayes_gform.study.data import NO_TIME

_UNIT = "(minute|hour|day|week|month|quarter|half-year|year)s?"
# "3-month period" and "half years" hold a unit's name, and are not in that unit.
_NAMES_A_UNIT = re.compile(rf"^{_UNIT}(?:$| (?:since|from|after|of|on|in) )|\({_UNIT}\)$| in {_UNIT}$", re.IGNORECASE)
# Quoted text and a term's bracketed level are passed over, and a function is not a column.
_NAME = re.compile(r"""'[^']*'|"[^"]*"|(?<=[\w)`])\[[^\]]*\]|`(?P<quoted>[^`]+)`|(?P<bare>\b[^\W\d][\w.]*+)(?!\()""")


@dataclass(frozen=True)
class Labels:
    """Called with a name, it gives that name's label, or else the name."""

    words: Mapping[str, str]
    time_name: str = "time"
    stated_unit: str | None = None
    has_trials: bool = False

    @classmethod
    def of(cls, study: Mapping[str, Any]) -> Self:
        data = study.get("data", {})
        words = {name: " ".join(text.split()) for name, text in study.get("labels", {}).items() if text.strip()}
        time_name = data.get("time") or (NO_TIME if "data" in study else "time")
        return cls(words, time_name, data.get("unit"), "trials" in study)

    def __call__(self, name: str) -> str:
        """A cause or a level, as in ``death:aids``, and a group, as in ``sex=male``, follow their variable's label."""
        if name in self.words:
            return self.words[name]
        for mark in ":=":
            variable, found, level = name.partition(mark)
            if found and variable in self.words:
                return f"{self.words[variable]}: {level}"
        return name

    def heading(self, name: str) -> str:
        """With a capital, unless the label starts with a word such as eGFR, or there is none."""
        label = self(name)
        return sentence_case(label) if label != name and re.match(r"[a-z-]+\b", label) else label

    def regime(self, name: str, family: str | None = None, parameters: Mapping[str, float] | None = None) -> str:
        """A family's label holds its parameters in braces, as its name does."""
        label = self.words.get(family or "")
        if name in self.words or label is None or not all(f"{{{each}}}" in label for each in parameters or ()):
            return self.words.get(name, name)
        for parameter, value in (parameters or {}).items():
            label = label.replace(f"{{{parameter}}}", exact(value))
        return label

    def within(self, expression: object) -> str:
        """An expression or a term, with labels in place of the names."""

        def labelled(found: re.Match[str]) -> str:
            return self.words.get(found["quoted"] or found["bare"], found[0])

        return _NAME.sub(labelled, str(expression)) if self.words else str(expression)

    @property
    def has_time(self) -> bool:
        return self.time_name != NO_TIME

    @property
    def unit(self) -> str | None:
        """In the singular. Without ``[data] unit``, it is read from the time's label or name."""
        found = _NAMES_A_UNIT.search(self(self.time_name)) or _NAMES_A_UNIT.search(self.time_name)
        return self.stated_unit or (found and next(filter(None, found.groups())).lower())

    @property
    def time_axis(self) -> str:
        """The time by which results are reported."""
        if self.has_trials:
            return f"{sentence_case(self.unit) + 's' if self.unit else 'Time'} since the trial's start"
        return self.cohort_time

    @property
    def cohort_time(self) -> str:
        label = self(self.time_name) if self.has_time else "Interval"
        return label if self.unit is None or self.unit in label.lower() else f"{label} ({self.unit}s)"

    def at(self, time: float) -> str:
        """As in "month 6" and "age 60", but "t0 = 6"."""
        if not self.has_time:
            return "the end of follow-up"
        label = self(self.time_name)
        noun = "age" if re.match(r"(attained )?age\b", label, re.IGNORECASE) else self.unit or label
        if self.has_trials:
            noun = self.unit or "time"
        is_word = noun.replace("-", "").isalpha() and len(noun) > 2
        return f"{noun}{' ' if is_word else ' = '}{exact(time)}"

    def then(self, time: float) -> str:
        """The end of a title."""
        return f", {self.at(time)}" * self.has_time
