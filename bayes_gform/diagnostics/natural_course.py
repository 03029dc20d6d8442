"""The simulated natural course against what was observed."""

import numpy as np
import pandas as pd

from bayes_gform.diagnostics.observed import Curve, Key, Observed
from bayes_gform.diagnostics.predictions import central_coefficients
from bayes_gform.diagnostics.recorded import as_recorded
from bayes_gform.diagnostics.verdict import Verdict, beyond_chance, interval_reach, spaced
from bayes_gform.errors import first_few
from bayes_gform.families.categorical import Levelled
from bayes_gform.families.cause import Cause
from bayes_gform.inference.problem import Problem
from bayes_gform.results.record import Record
from bayes_gform.simulation.draws import DrawSource
from bayes_gform.workers import Workers

RISK_TOLERANCE = 0.05
"""A gap in a risk matters when it is this share of the highest observed value of that risk."""
MEAN_TOLERANCE = 0.1
"""A gap in a mean matters when it is this share of the variable's standard deviation."""
FEWEST_SHOWN = 5
"""The mean of fewer people than this would come close to showing one person's data."""
FEWEST_JUDGED = 20
MOST_TIMES = 200

_COLUMNS = ["measure", "variable", "time", "observed", "unweighted", "simulated", "simulated_lower", "simulated_upper"]
_COLUMNS += ["difference", "lower", "upper"]
_SUMMARY = ["measure", "variable", "time", "observed", "simulated", "difference", "standard_errors", "flagged"]


def natural_course(record: Record, source: DrawSource, workers: Workers) -> Verdict:
    simulator = source.simulator
    problem, timeline = simulator.problem, simulator.timeline
    data = Observed(problem, len(timeline.times), central_coefficients(source))
    curves = data.curves(data.weights(data.censoring))
    unweighted = data.curves(data.weights({})) if data.censoring else curves
    simulated = as_recorded(record, source, simulator.strategies[:1], workers)
    shown = spaced(np.arange(len(timeline.kept)), MOST_TIMES)
    steps, frames = timeline.kept[shown], []
    for index, key in enumerate(simulated.keys):
        if key not in curves:
            continue
        curve = Curve(*(each[steps] for each in vars(curves[key]).values()))
        draws, noise = simulated.values[:, index, 0][:, shown], simulated.noise[index, 0, shown]
        columns = _compared(problem, key, curve, draws, noise, record.level)
        columns |= {"time": record.draws["time"].values[shown], "unweighted": unweighted[key].estimate[steps]}
        frame = pd.DataFrame({"measure": key[0], "variable": key[1], **columns})
        if key[0] == "mean":
            frame.loc[curve.count < FEWEST_SHOWN, ["observed", "unweighted", "difference", "lower", "upper"]] = np.nan
        frames.append(frame.dropna(subset="simulated"))
    table = pd.concat(frames, ignore_index=True)
    summary = _summary(table)
    # Draws from the prior are not meant to agree with the data.
    summary["flagged"] &= record.about["method"] != "prior"
    return Verdict({"natural_course_summary": summary, "natural_course": table[_COLUMNS]}, _warnings(summary, data))


def _compared(
    problem: Problem, key: Key, curve: Curve, draws: np.ndarray, noise: np.ndarray, level: float
) -> dict[str, np.ndarray]:
    simulated, blank = np.median(draws, axis=0), np.full(draws.shape[1], np.nan)
    difference, variance = simulated - curve.estimate, observed_variance(problem, key, curve, simulated)
    if len(draws) > 1 and not _has_blank_causes(problem, key):
        # Both come from the same data, and the model is the more efficient, so the variance of their difference is
        # the difference of their variances (Hausman). Each is only an estimate, so the gain is taken cautiously.
        explained = np.maximum(draws.var(axis=0, ddof=1) - noise, 0) * max(1 - 2 * np.sqrt(2 / len(draws)), 0)
        variance = np.maximum(variance - explained, variance / 4)
    error = np.sqrt(variance + (noise if len(draws) == 1 else np.pi / 2 * draws.var(axis=0) / len(draws)))
    reach = interval_reach(level) * error if len(draws) > 1 else blank
    ends = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0) if len(draws) > 1 else (blank, blank)
    if key[0] == "risk":
        tolerance = RISK_TOLERANCE * np.fmax.reduce(curve.estimate)
    else:
        tolerance = MEAN_TOLERANCE * np.sqrt(curve.variance * curve.size)
    is_judged = (curve.size >= FEWEST_JUDGED) & np.isfinite(difference)
    # Rounding must not pass for a gap where a value is fixed, and so has no error.
    gap = difference / np.maximum(error, 1e-6 * np.abs(simulated) + 1e-12)
    return {
        "observed": curve.estimate,
        "simulated": simulated,
        "simulated_lower": ends[0],
        "simulated_upper": ends[1],
        "difference": difference,
        "lower": difference - reach,
        "upper": difference + reach,
        "standard_errors": np.where(is_judged, gap, np.nan),
        "matters": np.abs(difference) > tolerance,
        "size": curve.size,
    }


def observed_variance(problem: Problem, key: Key, curve: Curve, expected: np.ndarray) -> np.ndarray:
    """A share that happens to be near 0 or 1 understates its own variance, so that at the expected share counts too."""
    shares = {family.name for family in problem.families if family.model.family == "binary"}
    shares |= {f"{f.name}:{label}" for f in problem.families if isinstance(f, Levelled) for label in f.levels}
    if key[0] == "mean" and key[1] not in shares:
        return curve.variance
    size = np.maximum.accumulate(curve.size) if key[0] == "risk" else curve.size
    spread = curve.estimate * (1 - curve.estimate)
    size = np.divide(spread, curve.variance, size.copy(), where=(spread > 1e-9) & (curve.variance > 1e-18))
    return np.maximum(curve.variance, expected * (1 - expected) / np.maximum(size, 1))


def _has_blank_causes(problem: Problem, key: Key) -> bool:
    """The model then fills in part of the observed curve, which is no longer the less efficient of the two."""
    return any(
        problem.cohort.history.holds(family.gate.reached & ~family.gate.fitted).any()
        for family in problem.families
        if isinstance(family, Cause) and key[1].startswith(f"{family.model.of}:")
    )


def _summary(table: pd.DataFrame) -> pd.DataFrame:
    """For each variable its worst time, or the worst of those that are flagged."""
    judged = table.dropna(subset="standard_errors")
    limit, distance = beyond_chance(len(judged)), judged["standard_errors"].abs()
    # The normal limit, widened to Student's for the few who may be left at risk.
    flagged = judged["matters"] & (distance > limit * (1 + (limit**2 + 1) / (4 * judged["size"])))
    ranked = judged.assign(flagged=flagged, distance=distance).sort_values(["flagged", "distance"], kind="stable")
    return ranked.drop_duplicates(["measure", "variable"], keep="last").sort_index()[_SUMMARY].reset_index(drop=True)


def _warnings(summary: pd.DataFrame, data: Observed) -> list[str]:
    warnings, time = [], data.problem.study.data.time
    remedies = {
        "risk": "Add terms for time, lags or interactions to the event's model and to those that feed it.",
        "mean": "Add terms for time or lags to the variable's model, or try another family.",
    }
    advice = ""
    if not data.censoring and _some_leave_early(data):
        advice = " If those who leave early differ from the rest, the observed curve is off too: add a censoring model."
    for measure, rows in summary[summary["flagged"]].groupby("measure", sort=False):
        gaps = [
            f"'{row.variable}' ({row.simulated:.3g} simulated, {row.observed:.3g} observed, at {time} {row.time:g})"
            for row in rows.itertuples()
        ]
        warnings.append(
            f"The natural course does not reproduce the observed {measure} of {first_few(gaps, 3)}. A model is probably "
            f"wrong, and the estimates may be biased. {remedies[str(measure)]}{advice}"
        )
    return warnings


def _some_leave_early(data: Observed) -> bool:
    history = data.history
    early = np.append(history.starts_person[1:], True) & (history.step < data.steps - 1)
    for name in data.problem.study.events:
        early &= history.columns[name] != 1
    return bool(early.any())
