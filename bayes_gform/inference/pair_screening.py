"""Where a flexible model's pairs are too many to fit, score tests choose those that the data favour.

A pair that only chance favours for the response fits its noise, and the learned scales take it for real. So its Bayes
factor must overcome prior odds of a few pairs among all. One that chance favours for a treatment does far less harm
than a confounder that is dropped, so it needs less evidence. Dozens of them would still draw the effect towards 0.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bayes_gform.cohort.cohort import Cohort
from bayes_gform.families.base import Setting
from bayes_gform.families.regression import Regression
from bayes_gform.formulas.flexible import Argument, pair_places
from bayes_gform.formulas.nodes import ZERO, variables
from bayes_gform.formulas.terms import Term
from bayes_gform.inference.blocks import build_blocks
from bayes_gform.inference.mode import find_mode

_SCREENING_SCALE = 0.15
_LEAST_LOG_BAYES_FACTOR = 1.0
_PAIRS_EXPECTED = 5

Pair = tuple[Argument, Argument]


def pair_width(pair: Pair) -> int:
    return len(pair_places(*pair))


def places_with_terms(regression: Regression, terms: tuple[Term, ...]) -> list[int]:
    """The places of the predictors that have the formula's terms. Where none has, the first."""
    return [place for place, predictor in enumerate(regression.predictors) if predictor.terms is terms] or [0]


def screened(
    pairs: Sequence[Pair],
    of_response: Sequence[Regression],
    of_treatments: Sequence[tuple[Regression, set[str]]],
    setting: Setting,
    room: int,
) -> list[Pair]:
    """The response and the treatments take turns to choose their best pair, while there is room and evidence."""
    for_response = np.zeros(len(pairs))
    for regression in of_response:
        places = places_with_terms(regression, setting.terms)
        for_response += _log_bayes_factors(pairs, regression, places, setting.cohort)
    log_odds_against = np.log(len(pairs) / _PAIRS_EXPECTED)
    rankings = [_ranking(for_response, max(log_odds_against, _LEAST_LOG_BAYES_FACTOR))]
    for regression, names in of_treatments:
        is_of_others = [not names & set(variables(first.node, second.node)) for first, second in pairs]
        rankings.append(_ranking(_log_bayes_factors(pairs, regression, [0], setting.cohort) * is_of_others))
    chosen: set[int] = set()
    for place in itertools.chain.from_iterable(itertools.zip_longest(*rankings)):
        if place is not None and place not in chosen and pair_width(pairs[place]) <= room:
            chosen.add(place)
            room -= pair_width(pairs[place])
    return [pairs[place] for place in sorted(chosen)]


def _ranking(log_bayes_factors: np.ndarray, least: float = _LEAST_LOG_BAYES_FACTOR) -> list[int]:
    best_first = np.argsort(-log_bayes_factors, kind="stable")
    return best_first[log_bayes_factors[best_first] > least].tolist()


def _log_bayes_factors(
    pairs: Sequence[Pair], regression: Regression, places: Sequence[int], cohort: Cohort
) -> np.ndarray:
    """For adding each pair to a regression: the sum over its columns, and over the strata and predictors."""
    arguments = list(dict.fromkeys(argument for pair in pairs for argument in pair))
    starts = dict(zip(arguments, np.cumsum([0, *(len(argument.factors) for argument in arguments)]), strict=False))
    nodes = [factor for argument in arguments for factor in argument.factors]
    by_product = np.zeros((len(nodes), len(nodes)))
    for rows, slopes in _row_slopes(regression, places, cohort):
        by_product += _of_products(cohort.history.matrix(nodes, rows), slopes, cohort.history.person[rows])
    totals = [
        sum(by_product[starts[first] + i, starts[second] + j] for i, j in pair_places(first, second))
        for first, second in pairs
    ]
    return np.array(totals)


def _of_products(factors: np.ndarray, slopes: np.ndarray, person: np.ndarray) -> np.ndarray:
    """The log Bayes factor for the product of each two ``factors``, with a coefficient of standard deviation s.

    Let its score be U, and its information H. Without the product, U has a variance V. With it, W = V + H^2 s^2. So

        log Bayes factor = (U^2 / V - U^2 / W - log(W / V)) / 2.

    V is H for independent rows. A person's may be more alike than modelled, so V sums people's squared scores.
    """
    weighted = factors * slopes
    scores = weighted @ factors.T
    information = weighted**2 @ (factors**2).T
    firsts = np.flatnonzero(np.diff(person, prepend=-1))
    by_person = np.zeros_like(information)
    for place, factor in enumerate(factors):
        own_scores = np.add.reduceat(weighted[place:] * factor, firsts, axis=1)
        by_person[place, place:] = by_person[place:, place] = np.einsum("ij,ij->i", own_scores, own_scores)
    # A product that is 0 on every row has no variance, and no evidence.
    without = np.maximum(np.maximum(by_person, information), np.finfo(float).tiny)
    with_it = without + (information * _SCREENING_SCALE) ** 2
    return np.asarray(scores**2 / without - scores**2 / with_it - np.log(with_it / without)) / 2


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
