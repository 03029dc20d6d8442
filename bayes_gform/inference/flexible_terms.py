"""Adds a model's curves and pairs to its terms. Where the pairs are too many, it keeps those that the data favour."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from bayes_gform.cohort.cohort import Cohort
from bayes_gform.families.base import Family, Setting
from bayes_gform.families.regression import Regression
from bayes_gform.formulas import flexible
from bayes_gform.formulas.flexible import Argument
from bayes_gform.formulas.nodes import ZERO, Node, variables
from bayes_gform.formulas.terms import Term, TermBuilder, curve_term, pair_term
from bayes_gform.inference.blocks import build_blocks
from bayes_gform.inference.mode import find_mode
from bayes_gform.inference.model_faults import check_design_size
from bayes_gform.inference.treatment_regressions import treatment_regressions, with_treatment_slopes
from bayes_gform.priors.predictor import label_key
from bayes_gform.runtime.errors import StudyError
from bayes_gform.study.model import Model
from bayes_gform.study.spec import StudySpec

MOST_PAIR_COLUMNS = 150
"""Counted over all the levels of a categorical response."""

_SCREENING_SCALE = 0.15
_LEAST_LOG_BAYES_FACTOR = 1.0
_PAIRS_EXPECTED = 5

Pair = tuple[Argument, Argument]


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
    width = sum(len(term.columns) for term in additive.terms) + min(sum(map(_width, pairs)), MOST_PAIR_COLUMNS)
    check_design_size(model, int(setting.rows.sum()), width)
    regressions = kind(additive).regressions
    room = MOST_PAIR_COLUMNS // max(len(_of_terms(regression, additive.terms)) for regression in regressions)
    if sum(map(_width, pairs)) > room:
        of_treatments = treatment_regressions(additive, study)
        kept = _screened(pairs, regressions, of_treatments, additive, room)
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


def _width(pair: Pair) -> int:
    return len(flexible.pair_places(*pair))


def _of_terms(regression: Regression, terms: tuple[Term, ...]) -> list[int]:
    """The places of the predictors that have the formula's terms. Where none has, the first."""
    return [place for place, predictor in enumerate(regression.predictors) if predictor.terms is terms] or [0]


def _screened(
    pairs: Sequence[Pair],
    of_response: Sequence[Regression],
    of_treatments: Sequence[tuple[Regression, set[str]]],
    setting: Setting,
    room: int,
) -> list[Pair]:
    """The response and the treatments take turns to choose their best pair, while there is room and evidence.

    A pair that only chance favours for the response fits its noise, and the learned scales take it for real. So its
    Bayes factor must overcome prior odds of a few pairs among all. One that chance favours for a treatment does no
    such harm, and may be a confounder.
    """
    for_response = np.zeros(len(pairs))
    for regression in of_response:
        for_response += _log_bayes_factors(pairs, regression, _of_terms(regression, setting.terms), setting.cohort)
    log_odds_against = np.log(len(pairs) / _PAIRS_EXPECTED)
    rankings = [_ranking(for_response, max(log_odds_against, _LEAST_LOG_BAYES_FACTOR))]
    for regression, names in of_treatments:
        is_of_others = [not names & set(variables(first.node, second.node)) for first, second in pairs]
        rankings.append(_ranking(_log_bayes_factors(pairs, regression, [0], setting.cohort) * is_of_others))
    chosen: set[int] = set()
    for place in itertools.chain.from_iterable(itertools.zip_longest(*rankings)):
        if place is not None and place not in chosen and _width(pairs[place]) <= room:
            chosen.add(place)
            room -= _width(pairs[place])
    return [pairs[place] for place in sorted(chosen)]


def _ranking(log_bayes_factors: np.ndarray, least: float = _LEAST_LOG_BAYES_FACTOR) -> list[int]:
    best_first = np.argsort(-log_bayes_factors, kind="stable")
    return best_first[log_bayes_factors[best_first] > least].tolist()


def _log_bayes_factors(
    pairs: Sequence[Pair], regression: Regression, places: Sequence[int], cohort: Cohort
) -> np.ndarray:
    """For adding each pair to a regression, with coefficients of standard deviation s.

    A column with the score U and the information V adds (U^2 / (V + 1 / s^2) - log(1 + V s^2)) / 2. With F the
    arguments' factors by row and r the rows' slopes, F diag(r) F' holds the scores of all the products at once.
    """
    arguments = list(dict.fromkeys(argument for pair in pairs for argument in pair))
    starts = dict(zip(arguments, np.cumsum([0, *(len(argument.factors) for argument in arguments)]), strict=False))
    nodes = [factor for argument in arguments for factor in argument.factors]
    by_product = np.zeros((len(nodes), len(nodes)))
    for rows, slopes in _row_slopes(regression, places, cohort):
        factors = cohort.history.matrix(nodes, rows)
        scores = (factors * slopes) @ factors.T
        squares = factors**2
        information = (squares * slopes**2) @ squares.T
        by_product += scores**2 / (information + _SCREENING_SCALE**-2) - np.log1p(information * _SCREENING_SCALE**2)
    totals = [
        sum(by_product[starts[first] + i, starts[second] + j] for i, j in flexible.pair_places(first, second))
        for first, second in pairs
    ]
    return np.array(totals) / 2


def _row_slopes(
    regression: Regression, places: Sequence[int], cohort: Cohort
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each stratum and predictor at the mode: its rows, and their log likelihoods' derivatives by the predictor."""
    predictors = tuple(replace(predictor, unmeasured=ZERO) for predictor in regression.predictors)
    for block in build_blocks(replace(regression, predictors=predictors), cohort):
        if not len(block.source):
            continue
        mode = find_mode(block.objective, block.prior, block.prior.centre(), ~block.prior.assumed, tolerance=1e-3)
        with np.errstate(all="ignore"):
            eta = block.rows.predictors(block.prior.constrain(mode.x))
            slopes = regression.likelihood.by_row(eta, block.rows.responses)[1]
        for place in places:
            by_source = slopes[place][block.merged_into] * block.source_weights
            yield block.source, np.nan_to_num(by_source) * predictors[place].response_sd
