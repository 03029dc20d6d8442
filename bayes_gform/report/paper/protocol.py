"""The target trial's protocol and its emulation, under the items of the TARGET statement."""

import math

from bayes_gform.report import answer, design, starts
from bayes_gform.report.grids import varied_in_words
from bayes_gform.report.methods import covariates, missing_data, sampling_design
from bayes_gform.report.tables import PageTable
from bayes_gform.report.view import View
from bayes_gform.report.wording import METHODS, listed, number, sentence_case
from bayes_gform.study.families import entry_of

_SOURCE = (
    "The items are those of the TARGET statement (Cashin and others, JAMA 2025, doi:10.1001/jama.2025.13350). "
    "The table knows only the study file: add the criteria that were applied before the data were read."
)
Item = tuple[str, str]

_INTENTION_TO_TREAT = "The intention-to-treat effect, of assignment at the start, whatever treatment follows"
_PER_PROTOCOL = "The per-protocol effect, had everyone followed the strategy throughout"
_POINT_TREATMENT = "The effect of a treatment that is given once"
_PREVENTION = "The effect of abolishing an event, with treatment left as it was"


def protocol_table(view: View) -> PageTable:
    items = {
        "Eligibility criteria": _eligibility(view),
        "Treatment strategies": _strategies(view),
        "Assignment procedures": _assignment(view),
        "Follow-up": _follow_up(view),
        "Outcomes": _outcomes(view),
        "Causal contrasts": _contrasts(view),
        "Identifying assumptions": _assumptions(view),
        "Data analysis plan": _analysis(view),
    }
    rows = [[name, *texts] for name, texts in items.items()]
    header = ["Item", "Target trial", "This randomised trial" if view.randomised else "Emulation"]
    return PageTable("The target trial's protocol", header, rows, 3, [_SOURCE], is_prose=True)


def _eligibility(view: View) -> Item:
    data = view.study["data"]
    trial = "The population that the data stand for"
    trial += f", where {view.labels.within(data['keep'])}." if "keep" in data else "."
    emulation = f"The {number(view.record.cohort.people)} people who are eligible in the data"
    emulation += " and complete at baseline" * (view.study.get("missing", {}).get("method") == "complete_cases")
    if view.simulation.trials:
        trial += f" At time zero, {view.labels.within(view.study['trials']['eligible'])}."
        emulation = f"The same, in the data: {starts.trial_counts(view)}"
    elif view.simulation.other_people:
        trial = "The population that the other table stands for."
        emulation += f" give the models, which are carried to {number(view.simulation.other_people)} other people"
    return trial, " ".join([f"{emulation}.", *sampling_design(view)])


def _strategies(view: View) -> Item:
    rules = "\n".join(f"{name}: {rule}." for name, rule in design.regimes_table(view.study).rows)
    emulation = "Each strategy is applied to everyone's simulated history. Where it sets nothing, "
    return rules, f"{emulation}treatment is as it would have been in the data."


def _unmeasured(view: View) -> list[str]:
    """The person-level variables that the models hold, in words."""
    words = (
        f"each person's own level of {view.labels(model.name)}"
        if each.is_own_level
        else f"the unmeasured {view.labels(each.name)}"
        for model in view.models
        for each in model.unmeasured
    )
    return list(dict.fromkeys(words))


def _assignment(view: View) -> Item:
    trial = "At random, with no blinding."
    emulation = []
    if view.randomised:
        trial = "At random."
        emulation.append(f"People were randomised to {listed(map(view.labels, view.randomised))}.")
    observed = [name for name in view.treatments if name not in view.randomised]
    if observed or not view.randomised:
        baseline, varying = covariates(view)
        is_time_varying = not observed or any(model.name in observed for model in view.models)
        if not is_time_varying:
            # Only a first value that is observed comes before a baseline treatment.
            firsts = {view.labels(model["name"]): model.get("first") for model in view.stated_models}
            varying = [f"the first value of {name}" for name in varying if firsts[name] != "modelled"]
        names = [*baseline, *varying, *_unmeasured(view)]
        given = f", given {listed(names)}" if names else ""
        subject = f"Treatment with {listed(map(view.labels, observed))}" if view.randomised else "Treatment"
        when = "in each interval" if is_time_varying else "at baseline"
        emulation.append(f"{subject} is taken to be as good as random {when}{given}.")
    return trial, " ".join(emulation)


def _assumptions(view: View) -> Item:
    trial = "Consistency, and that leaving follow-up is unrelated to the outcome given the measured past."
    if view.compares_randomised_arms:
        return trial, "The same, with correct models. Randomisation rules out confounding."
    further = "further " * bool(_unmeasured(view))
    return trial, f"The same, with no {further}unmeasured confounding, positivity and correct models."


def _follow_up(view: View) -> Item:
    data, labels = view.study["data"], view.labels
    ends = [event.subject for event in reversed(view.events)]
    trial = f"From assignment until {listed([*ends, view.at(view.times[-1].item())], 'or')}"
    trial += ", whichever comes first." if ends else "."
    if view.simulation.late_entry:
        emulation = ["Time zero is each person's entry.", *answer.late_entry(view)]
    elif view.simulation.trials:
        emulation = [starts.time_zero(view)]
    elif labels.has_time:
        emulation = [f"It starts with the interval of {view.at(view.record.cohort.first_time)}."]
    else:
        emulation = ["The data hold one interval."]
    exits = [labels(model.name) for model in view.models if entry_of(model.family).role == "censoring"]
    exits += [labels.within(data["until"])] if "until" in data else []
    exits += [f"a gap of over {number(data['gap'])} between visits"] if "gap" in data else []
    if exits:
        emulation.append(f"Observation also ends at {listed(exits, 'or')}.")
    if view.record.cohort.intervals > 1 or exits:
        emulation.append("The estimates are for a world in which nobody is censored.")
    return trial, " ".join(emulation)


def _outcomes(view: View) -> Item:
    trial = f"{sentence_case(listed(each.name for each in view.outcomes))}."
    emulation = "The same, as recorded in the data."
    if len(view.events) > 1:
        emulation += " The events compete, and none is taken as censoring unless a strategy prevents it."
    return trial, " ".join([emulation, *design.latent_assumptions(view.stated_models, view.labels)])


def _estimands(view: View) -> dict[str, list[str]]:
    """The regimes' labels, by the kind of effect that each has."""
    modelled = {model.name for model in view.models}
    by_kind: dict[str, list[str]] = {}
    for regime in view.study.get("regime", []):
        acts_later = []
        for rule in (regime, *regime.get("rules", [])):
            targets = {*rule.get("set", ()), rule.get("initiate")} - {None}
            if targets:
                acts_later.append(bool(targets & modelled) and rule.get("stop", math.inf) > view.times[0])
        if not acts_later:
            kind = _PREVENTION
        elif len(view.times) == 1 and not view.compares_randomised_arms:
            kind = _POINT_TREATMENT
        elif any(acts_later) and len(view.times) > 1:
            kind = _PER_PROTOCOL
        else:
            kind = _INTENTION_TO_TREAT
        by_kind.setdefault(kind, []).append(f"'{view.labels(regime['name'])}'")
    return by_kind


def _contrasts(view: View) -> Item:
    if len(view.regimes) == 1:
        return "There are none: the study describes the natural course.", "The same."
    estimands = _estimands(view)
    if len(estimands) == 1:
        trial = [f"{kind}." for kind in estimands]
    else:
        trial = [f"{kind}: {listed(regimes)}." for kind, regimes in estimands.items()]
    scales = ["Differences"]
    if any(outcome.variable not in view.simulation.signed for outcome in view.outcomes):
        scales.append("ratios")
    if view.events:
        scales.append("hazard ratios")
    if "number_needed" in view.simulation.further_contrasts:
        scales.append("numbers needed to treat")
    trial.append(f"{listed(scales)} against {view.quoted(view.reference)}.")
    if view.simulation.pairs:
        pairs = (f"{view.quoted(regime)} against {view.quoted(against)}" for regime, against in view.simulation.pairs)
        trial.append(f"Also {listed(pairs)}.")
    if "attributable_fraction" in view.simulation.further_contrasts:
        trial.append("Attributable fractions, against the natural course.")
    if view.mediations:
        trial.append("Direct and indirect effects, as stated under Mediation.")
    return " ".join(trial), _emulated_contrasts(view)


def _emulated_contrasts(view: View) -> str:
    observed = [view.labels(name) for name in view.treatments if name not in view.randomised]
    if not view.randomised:
        return "Its observational analogue."
    if observed:
        return f"The same. Since {listed(observed)} was not randomised, its effect is estimated as in a cohort study."
    return "The same: the arms are compared as they were randomised." if view.treatments else "The same."


def _analysis(view: View) -> Item:
    adjusted = "adherence and loss to follow-up" if _PER_PROTOCOL in _estimands(view) else "loss to follow-up"
    trial = f"Each strategy's outcomes, adjusted for what predicts {adjusted}."
    emulation = f"The parametric g-formula, estimated by {METHODS[view.record.fit.method]}."
    if len(view.groups) > 1:
        trial += f" Subgroups: {'; '.join(map(view.labels, view.groups[1:]))}."
    return trial, " ".join([emulation, *missing_data(view), *varied_in_words(view)])
