"""Averages and checksums by which what is saved knows its data again, with no person's values among them."""

import itertools
import zlib
from collections.abc import Mapping

import numpy as np

from bayes_gform.cohort.cohort import AFTER_ENTRY, INTERVAL, SAMPLING_WEIGHT, UNTIL_EXIT
from bayes_gform.cohort.population import Population
from bayes_gform.formulas.history import History
from bayes_gform.formulas.nodes import Node, var
from bayes_gform.inference.problem import Problem


def design_signature(problem: Problem) -> dict[str, list[float]]:
    """Enough to tell whether data give the coefficients their old meaning, whatever the order of the people.

    For each regression, the mean over the cohort of each term and response, and of its product with the one before.
    The same goes for its rows and strata, for the weights, entries and exits, and for each set that was imputed
    elsewhere. Clusters are known by their number, and by the squares of their sizes and of some totals.
    """
    cohort = problem.bound_on
    sequences = {}
    for regression in problem.regressions:
        name = " ".join(predictor.key for predictor in regression.predictors if predictor.columns)
        columns = [column.node for predictor in regression.predictors for column in predictor.columns]
        sequences[name] = [*columns, *regression.responses]
    for regression in problem.regressions:
        strata = [stratum.node for stratum in regression.strata]
        sequences[f"rows of {regression.name}"] = [regression.rows, *strata, *regression.responses[:1]]

    responses = [node for regression in problem.regressions[-1:] for node in regression.responses]
    terms = [column.node for term in problem.families[-1].terms for column in term.columns]
    survey_weights = problem.study.data.weights
    if survey_weights is not None:
        sequences["survey weights"] = [cohort.scope.number(survey_weights, "'weights'"), *responses]
    if cohort.sampling_weights is not None:
        pairs = [(var(SAMPLING_WEIGHT), node) for node in (*responses, *terms)]
        sequences["sampling weights"] = list(itertools.chain(*pairs))
    for name in (INTERVAL, AFTER_ENTRY, UNTIL_EXIT):
        if name in cohort.history.columns:
            sequences[name] = [var(name), *responses]

    signature = _means(cohort.history, sequences)
    if cohort.clusters is not None:
        signature["clusters"] = _cluster_signature(cohort.history, cohort.clusters, [*responses, *terms])
    for number, imputed in enumerate(problem.given[1:], 2):
        for name, means in _means(imputed.history, sequences).items():
            signature[f"{name} in set {number}"] = means
    return signature


def _cluster_signature(history: History, clusters: np.ndarray, nodes: list[Node]) -> list[float]:
    cluster_of_row = clusters[history.person]
    sizes = np.bincount(cluster_of_row)
    totals = [np.bincount(cluster_of_row, np.nan_to_num(values)) for values in history.values(nodes)]
    return [float(len(sizes)), *(float(vector @ vector) for vector in (sizes, *totals))]


def _means(history: History, sequences: Mapping[str, list[Node]]) -> dict[str, list[float]]:
    """For each sequence x_1, x_2, ...: the means of x_1, x_2, x_2 x_1, x_3, x_3 x_2, and so on."""
    signature = {}
    columns = history.values([node for nodes in sequences.values() for node in nodes])
    for name, nodes in sequences.items():
        totals = []
        previous = None
        for values in itertools.islice(columns, len(nodes)):
            values = np.ascontiguousarray(values)
            if not np.isfinite(values.sum()):
                values = np.where(np.isfinite(values), values, 0)
            totals.append(values.sum())
            if previous is not None:
                totals.append(np.einsum("i,i", values, previous))
            previous = values
        signature[name] = [float(total) / len(history) for total in totals]
    return signature


def column_checksums(problem: Problem, population: Population) -> dict[str, int]:
    """Of each set of the cohort, and of another population. Unlike the averages, they cover what only regimes read."""
    tables = {f"set {number}": cohort for number, cohort in enumerate(problem.given, 1)}
    if population.is_elsewhere:
        tables["population"] = population.cohort
    checksums = {}
    for table, cohort in tables.items():
        for name, column in {"<person>": cohort.history.person, **cohort.history.columns}.items():
            labels = cohort.scope.values[name].labels if name in cohort.scope.values else {}
            of_labels = zlib.crc32(ascii(list(dict(labels).items())).encode())
            checksums[f"{table}: {name}"] = zlib.crc32(np.ascontiguousarray(column).data, of_labels)
    return checksums


def matches(saved: Mapping[str, list[float]], signature: Mapping[str, list[float]]) -> bool:
    """An older format's signature may hold fewer entries than today's."""
    for name, means in saved.items():
        if name not in signature or len(means) != len(signature[name]):
            return False
        if not np.allclose(means, signature[name], rtol=1e-6, atol=1e-9):
            return False
    return True
