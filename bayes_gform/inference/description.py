"""Each model as it will be fitted: its rows, events, terms and priors."""

from typing import Any

from bayes_gform.families.base import Family
from bayes_gform.families.latent.joined import members_of
from bayes_gform.families.latent.person_level import Effect
from bayes_gform.formulas.nodes import var
from bayes_gform.inference import identification
from bayes_gform.inference.blocks import build_blocks
from bayes_gform.inference.problem import Problem
from bayes_gform.learners.learned import Learned
from bayes_gform.priors import shapes
from bayes_gform.priors.predictor import Predictor
from bayes_gform.priors.stated import prior_in_words
from bayes_gform.runtime.findings import Finding
from bayes_gform.study.model import learner_name
from bayes_gform.study.unmeasured import Unmeasured


def describe_cohort(problem: Problem) -> dict[str, Any]:
    cohort = problem.cohort
    rows, grid = int((cohort.history.step >= 0).sum()), cohort.grid
    return {
        "people": cohort.people,
        "rows": rows,
        "intervals": len(grid),
        "first_time": float(grid[0]),
        "last_time": float(grid[-1]),
        "imputed_sets": problem.sets,
        **({"imputation": "joint"} if problem.imputation else {}),
    }


def describe_model(problem: Problem, family: Family, method: str = "nuts") -> dict[str, Any]:
    history, model = problem.cohort.history, family.model
    rows = history.holds(family.model_rows.fitted)
    is_binary = model.is_binary
    predictors = [predictor for regression in family.regressions for predictor in regression.predictors]
    terms = [term for predictor in predictors for term in _described_terms(predictor, method)]
    if isinstance(family, Learned):
        terms = [
            {"part": model.name, "term": column.label, "columns": 1, "prior": "none (a learner's features, in order)"}
            for column in family.features
        ]
    terms += [
        {"part": model.name, "term": label, "columns": 0, "prior": f"fixed at {value:g}"}
        for label, value in family.fixed.items()
    ]
    entering = list(zip(family.unmeasured, family.effects, strict=True))
    return {
        "name": model.name,
        "family": model.family,
        **({"link": model.other_link} if model.other_link else {}),
        **({} if model.learner is None else {"learner": learner_name(model.learner)}),
        "formula": " ".join(model.formula.split()),
        "rows": int(rows.sum()),
        "events": int(history.value(var(model.name))[rows].sum()) if is_binary else None,
        "strata": len(family.strata),
        "coefficients": sum(len(predictor.labels) for predictor in predictors),
        "terms": [*terms, *(_effect_term(family, *each, method) for each in entering)],
        **({"unmeasured": [each.described_in(model) for each in family.unmeasured]} if entering else {}),
    }


def _described_terms(predictor: Predictor, method: str) -> list[dict[str, Any]]:
    """The curves of flexible() are described as one term, and so are its pairs."""
    described = []
    for term in predictor.terms:
        if term.is_shape:
            continue
        prior = prior_in_words(predictor, term)
        if method == "mle" and predictor.role == "coefficient" and term.kind not in ("smooth", "site"):
            prior = "none (maximum likelihood)"
        described.append({"part": predictor.model, "term": term.label, "columns": len(term.columns), "prior": prior})
    for kind in shapes.WIDTHS:
        alike = [term for term in predictor.terms if term.kind == kind]
        if alike:
            label = f"{len(alike)} {kind}{'s' * (len(alike) > 1)} of flexible()"
            columns = sum(len(term.columns) for term in alike)
            prior = shapes.in_words(kind, alike)
            described.append({"part": predictor.model, "term": label, "columns": columns, "prior": prior})
    return described


def _effect_term(family: Family, spec: Unmeasured, effect: Effect, method: str) -> dict[str, Any]:
    predictor = effect.predictor
    prior = str(predictor.scalar_priors[0]) if predictor.columns else f"fixed at {predictor.offset.value:g}"
    return {
        "part": family.name,
        "term": predictor.labels[0] if spec.is_own_level_of(family.model) else f"the unmeasured {spec.name}",
        "columns": len(predictor.columns),
        "prior": "none (maximum likelihood)" if method == "mle" and effect.is_learned else prior,
    }


def design_warnings(problem: Problem) -> list[Finding]:
    """What can be told of constant and collinear terms, and strata without events, before any fitting."""
    findings = []
    for regression in problem.regressions:
        for block in (each for member in members_of(regression) for each in build_blocks(member, problem.cohort)):
            redundant = identification.redundant(block)
            findings += identification.redundancy_findings(block, redundant, redundant & block.prior.flat)
            if identification.lacks_events(block):
                findings.append(identification.finding(block, f"{identification.NO_EVENTS}.", code="separation"))
    return identification.in_words(findings)
