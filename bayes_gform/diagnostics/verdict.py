"""What a check gives back, and the rules that several checks judge by."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from statistics import NormalDist

import numpy as np
import pandas as pd

from bayes_gform.results.record import Record
from bayes_gform.runtime.errors import GformError
from bayes_gform.runtime.findings import Finding

FALSE_ALARMS = 0.05
"""The most often that a check should flag anything at all in an analysis whose models are right."""


@dataclass(frozen=True)
class Verdict:
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    warnings: Sequence[Finding] = ()
    notes: Sequence[str] = ()
    settled: Sequence[Finding] = ()
    """Earlier warnings that the check shows not to bear on the estimates."""


def with_verdicts(record: Record, checks: Mapping[str, Callable[[], Verdict]]) -> Record:
    """Run each check, named as a sentence would name it. One that fails says so, and the estimates survive it."""
    for name, check in checks.items():
        try:
            verdict = check()
        except Exception as error:
            cause = str(error) if isinstance(error, GformError) else f"{type(error).__name__}: {error}"
            verdict = Verdict(
                warnings=[Finding.warning("check-failed", f"The check of {name} could not be computed. {cause}")]
            )
        findings = tuple(finding for finding in record.findings if finding not in verdict.settled)
        record = replace(record, findings=findings)
        record = record.adding(notes=verdict.notes, tables=verdict.tables, warnings=list(verdict.warnings))
    return record


def beyond_chance(comparisons: int) -> float:
    """The standard errors that the worst of so many comparisons must exceed, by Bonferroni's rule."""
    return NormalDist().inv_cdf(1 - FALSE_ALARMS / 2 / max(comparisons, 1))


def beyond_students_limit(errors: np.ndarray, df: np.ndarray, comparisons: int) -> np.ndarray:
    """Which of so many gaps, in standard errors, are beyond chance."""
    # The limit lies between the normal's and Wallace's (1959) bound. Mostly that settles it, without loading SciPy.
    least = beyond_chance(comparisons)
    most = np.sqrt(df * np.expm1(least**2 / (df - 0.5)))
    if not np.any((errors > least) & (errors <= most)):
        return errors > most
    from scipy.special import stdtrit

    return errors > stdtrit(df, 1 - FALSE_ALARMS / 2 / max(comparisons, 1))


def interval_reach(level: float) -> float:
    """Half the width of a normal interval, in standard errors."""
    return NormalDist().inv_cdf((1 + level) / 2)


def is_outcome(record: Record, measures: Sequence[str], variables: Sequence[str]) -> np.ndarray:
    """Which quantities are risks, outcomes at the end or the study's own measures, and not the means of covariates."""
    at_end = [model.name for model in record.end_outcomes]
    named = {*at_end, *record.measure_names}
    levels = tuple(f"{name}:" for name in at_end)
    pairs = zip(measures, variables, strict=True)
    return np.array([kind != "mean" or name in named or name.startswith(levels) for kind, name in pairs], dtype=bool)


def final_outcomes(record: Record) -> tuple[list[str], np.ndarray]:
    """Everyone's outcomes at the last reported time: their names, and draws by chain, draw, outcome and regime.

    A study that has no outcome is about its modelled variables' means.
    """
    values = record.draws["value"].sel(group="all", time=record.simulation.times[-1])
    wanted = is_outcome(record, values["measure"].values.tolist(), values["variable"].values.tolist())
    values = values.isel(quantity=wanted) if wanted.any() else values
    return values["variable"].values.tolist(), values.transpose("chain", "draw", "quantity", "regime").values
