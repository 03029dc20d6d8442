"""A paragraph on how a result was reached, as the methods of a paper would have it."""

from collections.abc import Callable, Mapping
from typing import Any

from bayes_gform.report import shapes, starts
from bayes_gform.report.design import latent_assumptions, regimes_table
from bayes_gform.report.grids import varied_in_words
from bayes_gform.report.view import View
from bayes_gform.report.wording import counted, exact, listed, number, percent
from bayes_gform.results.parts import FittedModel
from bayes_gform.study.families import entry_of

Cite = Callable[..., str]
_MOST_NAMED = 2
_FAMILIES = {
    "binary": "logistic",
    "normal": "normal linear",
    "student_t": "Student-t",
    "truncated_normal": "truncated normal",
    "categorical": "multinomial logistic",
    "poisson": "Poisson",
    "negative_binomial": "negative binomial",
    "event": "pooled logistic",
    "censoring": "pooled logistic, for censoring",
    "cause": "multinomial logistic, for the cause",
}
_LINKS = {"probit": "probit", "cloglog": "complementary log-log", "cauchit": "cauchit", "log": "log-binomial"}


def _uncited(*_: str) -> str:
    return ""


def _kind(model: FittedModel) -> str:
    if model.learner:
        return f"by the learner {model.learner}"
    entry = entry_of(model.family)
    words = _FAMILIES.get(model.family, model.family)
    if model.link is None or model.link in entry.links[:1]:
        return words
    if entry.values == "binary":
        return words.replace("logistic", _LINKS.get(model.link, model.link))
    part = " for the log amount" if entry.values == "semicontinuous" else ""
    return f"{words.removesuffix(' linear')}, with the {model.link} link{part}"


def _flexible(view: View) -> list[str]:
    names = [view.labels(model.name) for model in view.models if shapes.is_flexible(model)]
    if not names:
        return []
    return [
        f"The model{'s' * (len(names) > 1)} for {listed(names)} had smooth curves and pairwise interactions beside the "
        "linear terms, which were shrunk towards zero by amounts learned from the data."
    ]


def _subsampling(view: View) -> str:
    blocks = view.record.tables["blocks"]
    # Results from before there were subsamples lack the column.
    if "share_of_rows" not in blocks or not (models := blocks["model"][blocks["share_of_rows"] < 1].unique().tolist()):
        return ""
    names = listed(map(view.labels, models))
    return (
        f" For {names} the sampler ran on a close approximation to the likelihood, and its draws were "
        "corrected to the exact posterior by importance resampling."
    )


def _fitting(view: View, cite: Cite) -> str:
    fit = view.record.fit
    method = fit.method
    draws = counted(fit.chains * fit.draws, "draw")
    if method == "nuts":
        library = {"pymc": "PyMC", "numpyro": "NumPyro"}.get(fit.sampler, "nutpie")
        program = f"{library} {fit.versions.get(library.lower(), '')}".strip()
        return (
            f"We sampled the posterior with the No-U-Turn sampler ({program}){cite('nuts')}, keeping {draws} in "
            f"{counted(fit.chains, 'chain')}.{_subsampling(view)}"
        )
    if method == "laplace":
        correction = f"corrected by importance sampling{cite('importance sampling')}"
        return f"We took {draws} from a Laplace approximation to the posterior, {correction}."
    return {
        "map": "We fitted the models by their posterior mode, which is penalised maximum likelihood.",
        "mle": "We fitted the models by maximum likelihood.",
        "prior": f"We took {draws} from the priors, with no regard to the outcomes.",
        "given": "The coefficients were supplied, and not fitted here.",
    }[method]


def _intervals(view: View, cite: Cite) -> list[str]:
    lines, level = [], percent(view.record.level)
    units = "clusters" if "cluster" in view.study["data"] else "people"
    if not view.record.is_point:
        lines.append(
            f"Each draw reweighted the {units} by the Bayesian bootstrap{cite('bayesian bootstrap')}. "
            f"We report medians and equal-tailed {view.interval}s."
        )
    if boot := view.record.bootstrap:
        refit = "maximum likelihood" if boot.method == "mle" else "the posterior mode"
        refit = refit if any(model.coefficients for model in view.models) else "the same learners"
        failed = f", of which {boot.failed:,} failed and were left out" if boot.failed else ""
        lines.append(
            f"We {'also ' * (not view.record.is_point)}took {level} percentile intervals from {boot.replicates:,} "
            f"bootstrap resamples of {units}{cite('bootstrap')}, refitted by {refit}{failed}."
        )
    return lines or ["We computed no intervals."]


def covariates(view: View) -> tuple[list[str], list[str]]:
    """The labels of those that keep their baseline value, where the results know them, and of those with a model."""
    modelled = {model.name for model in view.models}
    fixed = dict.fromkeys(name for read in view.diagram.values() for name in read["baseline"] if name not in modelled)
    varying = [
        model.name
        for model in view.models
        if entry_of(model.family).role == "covariate" and model not in view.record.end_outcomes
    ]
    first, second = ([view.labels(name) for name in names if name not in view.treatments] for names in (fixed, varying))
    return first, second


def _regimes(view: View, cite: Cite) -> list[str]:
    rules = [f"'{name}' ({rule})" for name, rule in regimes_table(view.study).rows[1:]]
    if not rules:
        return []
    stated = [rule for regime in view.study["regime"] for rule in (regime, *regime.get("rules", []))]
    source = cite("dynamic regimes") if any("initiate" in rule for rule in stated) else ""
    opening = "The regimes were" if len(rules) > 1 else "The regime was"
    return [f"{opening} {listed(rules)}{source}, and the reference was {view.quoted(view.reference)}."]


def _carried_between_visits(view: View, data: Mapping[str, Any]) -> list[str]:
    carry = data.get("carry", {})
    by_limit: dict[int, list[str]] = {}
    for name, limit in carry.items() if isinstance(carry, dict) else [("measurements", carry)]:
        if limit:
            by_limit.setdefault(limit, []).append(view.labels(name))
    lines = []
    for limit, names in by_limit.items():
        span = f", for up to {counted(limit, 'interval')}" if limit < len(data["grid"]) else ""
        lines.append(f"Between visits, we carried forward {listed(names)}{span}.")
    return lines


def missing_data(view: View, cite: Cite = _uncited) -> list[str]:
    missing, sets, lines = view.study.get("missing", {}), view.record.cohort.imputed_sets, []
    data = view.study["data"]
    if data.get("layout") == "visits":
        lines += _carried_between_visits(view, data)
    if carried := missing.get("carry"):
        spans = [f"{view.labels(name)} for up to {counted(most, 'interval')}" for name, most in carried.items()]
        lines.append(f"We carried forward {listed(spans)}.")
    if missing.get("method") == "complete_cases":
        lines.append(
            "People with a missing covariate at baseline were left out, and the rest were censored at their first "
            "missing value."
        )
    if sets > 1:
        how = "by chained equations" if missing.get("method") in ("impute", "chained") else "beforehand"
        if view.record.cohort.imputation == "joint":
            how = (
                "from the joint distribution that the models define, by data augmentation, with working models for "
                f"baseline values{cite('compatible imputation')}"
            )
        lines.append(
            f"Missing covariates were imputed {how}. We fitted each of {sets} imputed data sets, and pooled the "
            f"results{cite('imputation')}."
        )
        if shifts := [f"{shift:+g} for {view.labels(name)}" for name, shift in missing.get("shift", {}).items()]:
            lines.append(f"Imputed values, or the log odds of those that are 0 or 1, were shifted by {listed(shifts)}.")
    elif view.record.cohort.imputation or "missing_values" in view.record.tables:
        lines.append("Missing covariates were imputed, and every history started from the first imputed data set.")
    return lines or ["No covariate was missing where a model needed it."]


def sampling_design(view: View, cite: Cite = _uncited) -> list[str]:
    data, labels, lines = view.study["data"], view.labels, []
    if "sampling_weights" in data:
        lines.append(f"The fits and the population were weighted by {labels.within(data['sampling_weights'])}.")
    if "weights" in data:
        lines.append(f"People were weighted to the target population by {labels.within(data['weights'])}.")
    if "cluster" in data:
        count = view.record.description and view.record.description.clusters
        lines.append(
            f"The independent units were the {f'{number(count)} ' * bool(count)}clusters of {labels(data['cluster'])}."
        )
    if data.keys() & {"sampling_weights", "cluster"} and view.record.fit.method in ("nuts", "laplace"):
        lines.append(f"The likelihood's curvature was adjusted to the sandwich variance{cite('sandwich')}.")
    return lines


def _widening(view: View) -> list[str]:
    fit = view.record.fit
    if not fit.widened or fit.method not in ("nuts", "laplace"):
        return []
    return [
        "Where people varied more than a model allowed, its posterior was widened to the robust (sandwich) "
        "variance over people."
    ]


def _priors(view: View) -> str:
    """The commonest prior first. The others name their terms, unless there are many."""
    slopes: dict[str, dict[str, None]] = {}
    intercepts: dict[str, None] = {}
    for model in (model for model in view.models if not model.learner):
        for term in (term for term in model.terms if term.columns):
            if term.term == "Intercept":
                intercepts[term.prior] = None
            else:
                place = f"{view.labels.within(term.term)} in the model for {view.labels(model.name)}"
                slopes.setdefault(term.prior, {})[place] = None
    parts = [
        f"{prior}, for {listed(places) if len(places) <= _MOST_NAMED else counted(len(places), 'term')}"
        for prior, places in sorted(slopes.items(), key=lambda item: -len(item[1]))
    ]
    if len(intercepts) > _MOST_NAMED:
        kinds = dict.fromkeys(prior.partition("(")[0] for prior in intercepts)
        parts.append(f"{listed(kinds, 'or')} for the intercepts, each on its own model's scale")
    elif intercepts:
        parts.append(f"{' or '.join(intercepts)}, for the intercepts")
    return f"The priors were: {'; '.join(parts)}."


def _further_estimands(view: View, cite: Cite) -> list[str]:
    lines, tables = [], view.record.tables
    if totals := [each.subject for each in view.outcomes if each.measure == "total"]:
        lines.append(f"For {listed(totals)} we estimated the expected sum so far, which an event ends{cite('totals')}.")
    for stated in view.mediations:
        kind, key = ("separable", "separable effects") if stated.separable else ("interventional", "mediation")
        lines.append(
            f"We split the effect of {view.quoted(stated.regime)} against {view.quoted(stated.reference)} into "
            f"{kind} direct and indirect effects, through {listed(map(view.labels, stated.through))}{cite(key)}."
        )
    if any(outcome.measure == "time_lost" for outcome in view.outcomes):
        lines.append("Time lost to an event was the area under its cumulative incidence.")
    if "attributable_fraction" in view.simulation.further_contrasts:
        lines.append("An attributable fraction was the share of the natural course's risk that a regime would remove.")
    if "number_needed" in view.simulation.further_contrasts:
        lines.append("Numbers needed to treat, and their limits, were the inverses of the risk differences and theirs.")
    if view.effect_modifiers:
        lines.append(
            f"For effect modification by {listed(map(view.labels.within, view.effect_modifiers))}, we regressed the "
            "simulated differences, in narrow bins of the baseline value, on a restricted cubic spline with four knots."
        )
    if view.has_e_values:
        lines.append(f"We gave E-values for the risk ratios{cite('e-value')}.")
    if "natural_course" in tables:
        lines.append(f"We compared the simulated natural course with the observed one{cite('dynamic regimes')}.")
    if len(tables.get("weighting", ())):
        lines.append("We checked the estimates by inverse-probability weighting.")
    if len(tables.get("doubly_robust", ())):
        lines.append(
            f"We checked the estimates by iterated regressions{cite('iterated')} and their targeted, doubly robust "
            f"version{cite('targeted')}."
        )
    return lines


def _simulation(view: View) -> list[str]:
    simulation = view.simulation
    paths = f"about {simulation.paths:,}" if view.record.withheld_below else f"{simulation.paths:,}"
    origin = "each trial's start" if simulation.trials else "the observed baseline values"
    lines = [
        *starts.methods(view),
        f"For each regime{' and draw' * (not view.record.is_point)} we simulated {paths} histories from "
        f"{origin} to {view.at(view.times[-1].item())}, without censoring.",
    ]
    if simulation.control_variate:
        lines.append(
            "A far larger simulation at the posterior mean, with shared random numbers, served as a control variate, "
            "and the draws were shrunk to remove the measured Monte Carlo variance that remained."
        )
    if entry := simulation.late_entry:
        lines.append(
            "Each history, and its regime, began at the person's own entry. We pooled the hazards of those who had "
            f"entered, so that risks count from {view.at(entry.counts_from)}."
        )
    if view.extrapolates_from is not None:
        lines.append(f"Estimates after {view.at(view.extrapolates_from)} extrapolate the models beyond the data.")
    return lines


def methods_paragraph(view: View, cite: Cite = _uncited) -> str:
    """``cite`` numbers the sources as it meets them, so the sentences are made in their order."""
    record = view.record
    cohort = record.cohort
    labels = view.labels
    sources = cite("g-formula") if view.record.is_point else cite("g-formula", "bayesian g-formula")
    others = f" and {counted(len(view.regimes) - 1, 'other regime')}" * (len(view.regimes) > 1)
    span = f"and {counted(cohort.rows, 'person-interval')}, from {view.at(cohort.first_time)}"
    lines = [
        f"We used the {'' if view.record.is_point else 'Bayesian '}parametric g-formula{sources} to estimate the "
        f"{view.outcomes[0].name} under the natural course{others}.",
        *_regimes(view, cite),
        f"The data held {number(cohort.people)} people"
        + f" {span} to {exact(cohort.last_time)}" * labels.has_time
        + ".",
    ]
    if view.randomised:
        lines.append(f"People were randomised to {listed(map(labels, view.randomised))}.")
    for kind, names in zip(("baseline", "modelled"), covariates(view), strict=True):
        lines += [f"The {kind} covariate{'s were' if len(names) > 1 else ' was'} {listed(names)}."] if names else []
    models = listed(f"{labels(model.name)} ({_kind(model)})" for model in view.models)
    lines += [f"Within each interval we modelled, in order and given the past, {models}.", *_flexible(view)]
    lines += missing_data(view, cite)
    if any(model.coefficients for model in view.models):
        lines += [_priors(view)] * (record.fit.method not in ("mle", "given")) + [_fitting(view, cite)]
    if learned := [labels(model.name) for model in view.models if model.learner]:
        again = ", and again on each bootstrap resample" * bool(record.bootstrap)
        lines.append(f"For {listed(learned)} we trained a learner on the formula's terms{again}.")
    lines += [*latent_assumptions(view.stated_models, labels), *sampling_design(view, cite)]
    lines += [*_widening(view), *_simulation(view)]
    lines += [*_intervals(view, cite), *_further_estimands(view, cite), *varied_in_words(view)]
    return " ".join([*lines, f"We used bayes-gform {record.fit.release}, with seed {record.fit.seed}."])
