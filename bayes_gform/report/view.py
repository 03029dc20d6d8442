"""A record as the plots and tables ask for it: by outcome, regime, group and time."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_gform.report.labels import Labels
from bayes_gform.report.wording import Outcome, exact, percent
from bayes_gform.results.parts import SimulatedMediation, SimulatedRegime
from bayes_gform.results.record import Record
from bayes_gform.results.summary import SOURCES, Layers, are_risks
from bayes_gform.results.tables import coefficients
from bayes_gform.runtime.errors import StudyError, suggest
from bayes_gform.study.families import entry_of
from bayes_gform.study.regime import NATURAL

Columns = dict[str, np.ndarray]
_NOISE = ("noisy", "noise_base")
CONTRASTS = ("difference", "ratio")


def position(name: str, known: Sequence[str], kind: str) -> int:
    if name not in known:
        raise StudyError(f"There is no {kind} '{name}' in these results.{suggest(str(name), known)}")
    return known.index(name)


class View:
    """``regimes`` are those that someone could follow. The mediations' own come after them in ``simulated``."""

    def __init__(self, record: Record) -> None:
        self.record = record
        self.study = record.study
        self.models = record.models
        self.simulation = record.simulation
        draws = record.draws
        self.labels = Labels.of(self.study)
        self.simulated: list[str] = draws["regime"].values.tolist()
        self.mediations = record.simulation.mediations
        self.regimes = self.simulated[: len(self.simulated) - len(self.mediations)]
        self.groups: list[str] = draws["group"].values.tolist()
        self.times: np.ndarray = draws["time"].values
        self.reference: str = self.simulation.reference
        self.time_name = self.labels.time_axis
        self.headline = self.simulation.headline
        self.group = self.headline.group
        self.last_time = self.simulation.times[-1] if self.headline.time is None else self.headline.time
        has_events = "risk" in draws["measure"].values
        levels = {measure["name"]: measure.get("q") for measure in self.study.get("measure", [])}
        self.quantities = [
            Outcome(measure, variable, among if has_events else "everyone", levels.get(variable), self.labels(variable))
            for measure, variable, among in zip(
                *(draws[name].values.tolist() for name in ("measure", "variable", "among")), strict=True
            )
        ]

    @functools.cached_property
    def stated_models(self) -> list[dict[str, Any]]:
        """Each model's keys in the study, with its name and the unmeasured variables that enter it."""
        return [
            keys | {"name": model.name, "unmeasured": [asdict(effect) for effect in model.unmeasured]}
            for keys, model in zip(self.study["model"], self.models, strict=True)
        ]

    @functools.cached_property
    def treatments(self) -> list[str]:
        """The variables that some regime assigns."""
        rules = [rule for regime in self.study.get("regime", []) for rule in (regime, *regime.get("rules", []))]
        names = (name for rule in rules for name in (*rule.get("set", ()), rule.get("initiate")))
        return [name for name in dict.fromkeys(names) if name is not None]

    @functools.cached_property
    def coefficients(self) -> pd.DataFrame:
        """A run asks twice, for its table and for its report."""
        return coefficients(self.record)

    @property
    def randomised(self) -> list[str]:
        """The variables that were assigned at random."""
        return list(self.study["data"].get("randomised", ()))

    @property
    def compares_randomised_arms(self) -> bool:
        """Whether the regimes assign something, and all of it was assigned at random in the data too."""
        return bool(self.treatments) and set(self.treatments) <= set(self.randomised)

    @property
    def has_e_values(self) -> bool:
        """They measure confounding, which randomisation rules out."""
        return len(self.regimes) > 1 and self.is_risk(self.outcomes[0]) and not self.compares_randomised_arms

    @property
    def effect_modifiers(self) -> list[str]:
        """The variables along which the effect was estimated."""
        effects = self.record.tables.get("effects")
        return [] if effects is None else effects["by"].unique().tolist()

    @property
    def diagram(self) -> Mapping[str, Mapping[str, list[str]]]:
        """For each model, the variables that it reads. Empty in results that do not describe their cohort."""
        return self.record.description.diagram if self.record.description else {}

    @property
    def extrapolates_from(self) -> float | None:
        """The data's last time, if the simulation goes past it."""
        last = self.record.cohort.last_time
        return last if self.times[-1] > last and not self.simulation.trials else None

    @property
    def events(self) -> list[Outcome]:
        """The last in the models' order comes first: competing events are put before the event of interest."""
        return [self.outcome(model.name) for model in reversed(self.models) if entry_of(model.family).role == "event"]

    @property
    def hazard_outcomes(self) -> list[Outcome]:
        """The events, after the chief outcome if that is an event or a cause."""
        chief = [outcome for outcome in self.outcomes[:1] if outcome.measure == "risk"]
        return list(dict.fromkeys([*chief, *self.events]))

    def causes(self, event: Outcome) -> list[Outcome]:
        return [each for each in self._parts(event.variable) if each.measure == "risk" and each != event]

    def _parts(self, name: str) -> list[Outcome]:
        """A variable, and its causes or levels."""
        others = {model.name for model in self.models} - {name}
        return [
            each
            for each in self.quantities
            if f"{each.variable}:".startswith(f"{name}:") and each.variable not in others
        ]

    @functools.cached_property
    def outcomes(self) -> list[Outcome]:
        """What the study is about, the chief one first."""
        chosen = [each for model in reversed(self.record.end_outcomes) for each in self._parts(model.name)]
        chosen += [each for event in self.events for each in (event, *self.causes(event))]
        chosen += [self.outcome(measure["name"]) for measure in self.study.get("measure", [])]
        if self.headline.variable is not None:
            chosen.insert(0, self.outcome(self.headline.variable))
        return list(dict.fromkeys(chosen)) or self.quantities[-1:]

    def mediated(self, stated: SimulatedMediation) -> list[Outcome]:
        """The outcomes of a mediation, which are not its mediators."""
        mediators = [each for name in stated.through for each in self._parts(name)]
        return [each for each in self.outcomes if each not in mediators] or self.outcomes

    def outcome(self, variable: str | None) -> Outcome:
        if variable is None:
            return self.outcomes[0]
        return self.quantities[position(variable, [each.variable for each in self.quantities], "variable")]

    def risk(self, event: str | None) -> Outcome:
        if not self.events:
            raise StudyError("The study has no events, and so no risks. Use plot_measure or plot_forest.")
        risks = [quantity for quantity in self.quantities if quantity.measure in ("risk", "any")]
        if event is not None:
            return risks[position(event, [risk.variable for risk in risks], "event")]
        return self.outcomes[0] if self.outcomes[0] in risks else self.events[0]

    @functools.cached_property
    def families(self) -> dict[str, list[SimulatedRegime]]:
        families: dict[str, list[SimulatedRegime]] = {}
        for regime in self.simulation.regimes:
            if regime.family is not None:
                families.setdefault(regime.family, []).append(regime)
        return families

    @property
    def interval(self) -> str:
        """What the intervals are called. Empty if there are none."""
        if self.record.is_point:
            return f"{percent(self.record.level)} bootstrap interval" if "bootstrap" in self.record.groups else ""
        return f"{percent(self.record.level)} {'prior' if self.record.is_prior else 'credible'} interval"

    def at(self, time: float) -> str:
        return self.labels.at(time)

    @functools.cached_property
    def _regime_labels(self) -> dict[str, str]:
        # A regime that bears a variable's name does not take its label.
        variables = {*(model.name for model in self.models), *(each.variable for each in self.quantities)}
        return {
            each.name: self.labels.regime(each.name, each.family, each.parameters)
            for each in self.simulation.regimes
            if each.name not in variables
        }

    def regime(self, name: str) -> str:
        """Its label."""
        return self._regime_labels.get(name, name)

    @property
    def compared(self) -> list[str]:
        """The regimes whose contrasts are the study's question. The natural course is a check, unless it is all."""
        others = [name for name in self.regimes if name != self.reference]
        return [name for name in others if name != NATURAL or self.headline.regime == NATURAL] or others

    def against(self, regime: str, reference: str | None) -> str:
        return self.regime(regime) + ("" if reference is None else f" vs {self.regime(reference)}")

    def value_label(self, outcome: Outcome, contrast: str | None, time: float) -> str:
        """For an axis that shows the outcome, or a contrast of it, at one time."""
        label = outcome.label if contrast is None else outcome.contrast_label(contrast)
        return label + self.labels.then(time)

    def within_group(self, group: str) -> str:
        """As a group stands after an outcome's name. Nothing for everyone."""
        return "" if group == "all" else f" in the group '{self.labels(group)}'"

    def quoted(self, regime: str) -> str:
        """As a regime stands in a sentence."""
        return "the natural course" if regime == NATURAL else f"'{self.regime(regime)}'"

    def labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        """Any of the record's tables, with labels in place of names."""
        labels = self.labels
        words = dict.fromkeys(("variable", "model", "group", "block"), labels.__call__)
        words |= dict.fromkeys(("regime", "reference"), self.regime) | dict.fromkeys(("term", "who"), labels.within)
        shown = [name for name in words if name in table and labels.words]
        return table.assign(**{name: table[name].map(words[name], na_action="ignore") for name in shown})

    def is_at_end(self, outcome: Outcome) -> bool:
        return any(outcome in self._parts(model.name) for model in self.record.end_outcomes)

    def is_risk(self, outcome: Outcome) -> bool:
        """Whether it is a probability, as that of a binary outcome at the end is too."""
        return bool(self._are_risks[self.quantities.index(outcome)])

    @functools.cached_property
    def _are_risks(self) -> np.ndarray:
        return are_risks(self.record)

    def last_time_of(self, outcome: Outcome) -> float:
        """An outcome measured at the end has no value at a reported time before it."""
        return self.times[-1].item() if self.is_at_end(outcome) else self.last_time

    def chosen_regimes(self, regimes: str | Sequence[str] | None, without: str | None = None) -> list[str]:
        names = [regimes] if isinstance(regimes, str) else regimes
        if chosen := [name for name in (self.regimes if names is None else names) if name != without]:
            return chosen
        raise StudyError("There is no regime to draw. A contrast needs a regime besides the reference.")

    @functools.cached_property
    def _layers(self) -> Layers:
        """Without those of the Monte Carlo error, which the report does not show."""
        layers = Layers.of(self.record)
        return replace(layers, arrays={name: array for name, array in layers.arrays.items() if name not in _NOISE})

    def summary(
        self,
        outcome: Outcome,
        regimes: Sequence[str],
        groups: Sequence[str] = ("all",),
        times: Sequence[float] | None = None,
        contrast: str | None = None,
        reference: str | None = None,
    ) -> Columns:
        """The columns of the tidy tables, each by regime, group and time. Only what is asked for is summarised."""
        kept = [exact(time) for time in self.times.tolist()]
        cells = (
            [position(group, self.groups, "group") for group in groups],
            range(len(kept)) if times is None else [position(exact(time), kept, "kept time") for time in times],
        )

        def under(values: np.ndarray, names: Sequence[str]) -> np.ndarray:
            places = np.ix_([position(name, self.simulated, "regime") for name in names], *cells)
            return values[:, self.quantities.index(outcome)][:, *places]  # type: ignore[arg-type]

        if contrast is None:
            return self._layers.map(lambda values: under(values, regimes)).columns(is_risk=self.is_risk(outcome))
        if contrast == "ratio" and outcome.variable in self.simulation.signed:
            raise StudyError(f"'{outcome.variable}' can be negative, so a ratio says nothing. Use the difference.")
        compare = (np.subtract, np.divide)[position(contrast, CONTRASTS, "contrast")]
        compared = self._layers.map(
            lambda values: compare(under(values, regimes), under(values, [reference or self.reference]))
        )
        return compared.columns(is_ratio=contrast == "ratio")

    def narrowed(self, outcome: Outcome, group: str, time: float) -> Record:
        """The record with the draws of one outcome, group and time alone."""
        cells = {
            "quantity": [self.quantities.index(outcome)],
            "group": [self.groups.index(group)],
            "time": np.flatnonzero(self.times == time),
        }
        groups = {name: draws.isel(cells) for name, draws in self.record.groups.items() if name in SOURCES}
        return replace(self.record, groups=groups, simulated=replace(self.simulation, times=(time,)))

    def hazard_ratios(self, event: Outcome, regimes: Sequence[str], groups: Sequence[str] = ("all",)) -> Columns:
        """Each column by regime, group and period."""
        place = self.record.draws["event"].values.tolist().index(event.variable)
        cells = np.ix_([self.regimes.index(name) for name in regimes], [self.groups.index(name) for name in groups])
        return Layers.of(self.record, "hazard_ratio").map(lambda values: values[:, place][:, *cells]).columns(True)  # type: ignore[arg-type]


def cell(columns: Columns, *index: Any) -> dict[str, Any]:
    return {name: values[index] for name, values in columns.items()}
