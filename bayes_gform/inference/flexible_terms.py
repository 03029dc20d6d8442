"""Adds a model's curves and pairs to its terms. Where the pairs are too many, it keeps those that the data favour."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from bayes_gform.families.base import Family, Setting
from bayes_gform.formulas import flexible
from bayes_gform.formulas.flexible import Argument
from bayes_gform.formulas.nodes import Node
from bayes_gform.formulas.terms import Term, TermBuilder, curve_term, pair_term
from bayes_gform.inference.model_faults import check_design_size
from bayes_gform.inference.pair_screening import Pair, pair_width, places_with_terms, screened
from bayes_gform.inference.treatment_regressions import treatment_regressions, with_treatment_slopes
from bayes_gform.priors.predictor import label_key
from bayes_gform.runtime.errors import StudyError
from bayes_gform.study.model import Model
from bayes_gform.study.spec import StudySpec

MOST_PAIR_COLUMNS = 150
"""Counted over all the levels of a categorical response."""


def flexible_family(kind: Callable[[Setting], Family], setting: Setting, study: StudySpec) -> Family:
    """The family of a model that has ``flexible()``. The terms of the ``setting`` include its straight lines."""
    model = setting.model_rows.model
    if model.learner is not None:
        raise StudyError("flexible() needs a prior, which a learner lacks. Give the learner the variables themselves.")
    cohort = setting.cohort
    builder = TermBuilder(cohort.scope, cohort.history, np.flatnonzero(setting.rows))
    groups = [[builder.argument(factor) for factor in group] for group in model.parsed.flexible]
    arguments = {argument.node: argument for group in groups for argument in group}
    curves = [curve_term(argument) for argument in arguments.values() if argument.curve]
    additive = replace(setting, terms=(*setting.terms, *curves))
    pairs = _pairs(groups)
    notes = [
        f"In the model for '{model.name}', {argument.label} has over {flexible.MOST_LEVELS} levels, so flexible() "
        "gives it no interactions."
        for argument in arguments.values()
        if len(argument.level_names) > flexible.MOST_LEVELS
    ]
    width = sum(len(term.columns) for term in additive.terms) + min(sum(map(pair_width, pairs)), MOST_PAIR_COLUMNS)
    check_design_size(model, int(setting.rows.sum()), width)
    regressions = kind(additive).regressions
    room = MOST_PAIR_COLUMNS // max(len(places_with_terms(regression, additive.terms)) for regression in regressions)
    if sum(map(pair_width, pairs)) > room:
        of_treatments = treatment_regressions(additive, study)
        kept = screened(pairs, regressions, of_treatments, additive, room)
        notes.append(
            f"In the model for '{model.name}', flexible() has {len(pairs):,} pairs, which are too many to fit. It "
            f"keeps the {len(kept):,} that a score test favours, for this variable or for the treatment. The intervals "
            "do not allow for that choice."
        )
        pairs = kept
    terms = (*additive.terms, *(pair_term(*pair) for pair in pairs))
    _refuse_priors_on_shapes(model, terms)
    terms = with_treatment_slopes(replace(additive, terms=terms), study)
    family = kind(replace(additive, terms=terms))
    family.notes += notes
    return family


def _refuse_priors_on_shapes(model: Model, terms: Sequence[Term]) -> None:
    stated = set(map(label_key, model.term_priors))
    for term in terms:
        labels = [term.label, *(column.label for column in term.columns)]
        if term.is_shape and stated.intersection(map(label_key, labels)):
            raise StudyError(f"term_priors cannot name {term.label}, whose prior is learned. Name a straight line.")


def _pairs(groups: Sequence[Sequence[Argument]]) -> list[Pair]:
    pairs: dict[frozenset[Node], Pair] = {}
    for group in groups:
        for first, second in itertools.combinations(group, 2):
            if first.node is not second.node and first.factors and second.factors:
                pairs.setdefault(frozenset([first.node, second.node]), (first, second))
    return list(pairs.values())
