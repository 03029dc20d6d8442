"""The simulated natural course against what was observed.

The curves come from the same data, and a right model is the more efficient. So their difference has the observed
curve's variance less the simulated one's, but at least a quarter of the former. Point methods, filled values, sampling
weights and clusters take the whole of it. Chance is judged for the whole table, by Bonferroni's rule.
"""

import contextlib
from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayes_gform.cohort.population import Population
from bayes_gform.diagnostics.repairs import repair_advice
from bayes_gform.diagnostics.verdict import Verdict, beyond_students_limit, interval_reach
from bayes_gform.estimators.as_recorded.approximate import approximate_draws
from bayes_gform.estimators.as_recorded.curves import Recorded, as_recorded
from bayes_gform.estimators.as_recorded.dropout import shares_left, shifts_from_leaving
from bayes_gform.estimators.g_formula.draws import DrawSource
from bayes_gform.estimators.observed.curves import Curve, observed_curves
from bayes_gform.estimators.observed.estimator import Key, is_blank
from bayes_gform.estimators.predictions import central_coefficients
from bayes_gform.estimators.spacing import spaced
from bayes_gform.families.latent.cause import Cause
from bayes_gform.inference.problem import Problem
from bayes_gform.results.record import Record
from bayes_gform.runtime.errors import FitError, SimulationError, first_few
from bayes_gform.runtime.findings import Finding
from bayes_gform.runtime.workers import Workers

RISK_TOLERANCE = 0.05
"""A gap in a risk matters when it is this share of the highest observed value of that risk."""
MEAN_TOLERANCE = 0.1
"""A gap in a mean matters when it is this share of the variable's standard deviation."""
FEWEST_SHOWN = 5
"""The mean of fewer people than this would come close to showing one person's data."""
FEWEST_JUDGED = 20
FEWEST_LEAVING = 0.02
"""The share of people who must leave early, with no model for it, before that is tried as an explanation."""
MOST_TIMES = 200

_COLUMNS = ["measure", "variable", "time", "observed", "unweighted", "simulated", "simulated_lower", "simulated_upper"]
_COLUMNS += ["difference", "lower", "upper", "residual", "residual_lower", "residual_upper"]
_FROM_THE_DATA = [name for name in _COLUMNS[3:] if not name.startswith("simulated")]
_SUMMARY = ["measure", "variable", "time", "observed", "simulated", "difference", "standard_errors"]
_SUMMARY += ["due_to_leaving", "flagged"]


def natural_course(record: Record, source: DrawSource, workers: Workers) -> Verdict:
    simulator = source.simulator
    problem, timeline = simulator.problem, simulator.timeline
    population = Population.of(problem.study, problem.cohort, simulator.groups[:1])
    observed = observed_curves(problem, population, central_coefficients(source), len(timeline.times))
    simulated = as_recorded(record, source, simulator.strategies[:1], workers)
    shown = spaced(np.arange(len(timeline.kept)), MOST_TIMES)
    steps = timeline.kept[shown]

    def compared(explained: Mapping[Key, np.ndarray]) -> pd.DataFrame:
        frames = []
        for index, key in enumerate(simulated.keys):
            if key not in observed.weighted:
                continue
            curve = observed.weighted[key].at(steps)
            draws, noise = simulated.values[:, index, 0][:, shown], simulated.noise[index, 0, shown]
            columns = _compared(problem, key, curve, draws, noise, explained.get(key), record.level)
            columns["time"] = record.draws["time"].values[shown]
            columns["unweighted"] = observed.unweighted[key].estimate[steps]
            frame = pd.DataFrame({"measure": key[0], "variable": key[1], **columns})
            if key[0] == "mean":
                frame.loc[curve.count < FEWEST_SHOWN, _FROM_THE_DATA] = np.nan
            frames.append(frame.dropna(subset="simulated"))
        return pd.concat(frames, ignore_index=True)

    table = compared(_posterior_variances(simulated, shown))
    if record.is_point and not problem.learned:
        # The posterior's variance takes a fit and a simulation, so it is found only where the verdict turns on it.
        strictest = compared(dict.fromkeys(simulated.keys, np.full(len(shown), np.inf)))
        if _flagged_variables(strictest) != _flagged_variables(table):
            with contextlib.suppress(FitError, SimulationError):
                table = compared(_posterior_variances(approximate_draws(simulator, workers), shown))
    # Draws from the prior are not meant to agree with the data.
    return _verdict(table, source, population, shown, record.fit.method != "prior")


def _posterior_variances(simulated: Recorded, shown: np.ndarray) -> dict[Key, np.ndarray]:
    """Without the simulation's noise, and two standard errors low. One point has none."""
    draws = len(simulated.values)
    if draws == 1:
        return {}
    variances = np.maximum(simulated.values.var(axis=0, ddof=1) - simulated.noise, 0)
    cautious = variances * max(1 - 2 * np.sqrt(2 / draws), 0)
    return {key: cautious[index, 0, shown] for index, key in enumerate(simulated.keys)}


def _flagged_variables(table: pd.DataFrame) -> set[Key]:
    flagged = table[_judge(table, table["difference"])]
    return set(zip(flagged["measure"], flagged["variable"], strict=True))


def _compared(
    problem: Problem,
    key: Key,
    curve: Curve,
    draws: np.ndarray,
    noise: np.ndarray,
    explained: np.ndarray | None,
    level: float,
) -> dict[str, np.ndarray]:
    """``explained`` is the posterior variance of the simulated curve, where that is known."""
    simulated, blank = np.median(draws, axis=0), np.full(draws.shape[1], np.nan)
    difference, variance = simulated - curve.estimate, observed_variance(problem, key, curve, simulated)
    if key[0] != "mean" and problem.cohort.enters_late and problem.study.trials is None:
        variance = np.fmax(variance, _left_truncated_variance(key, curve, simulated))
    if explained is not None and _model_is_more_efficient(problem, key):
        # Both come from the same data, and the model is the more efficient, so the variance of their difference is
        # the difference of their variances (Hausman). Each is only an estimate, so the gain is taken cautiously.
        variance = np.maximum(variance - explained, variance / 4)
    error = np.sqrt(variance + (noise if len(draws) == 1 else np.pi / 2 * draws.var(axis=0) / len(draws)))
    band = interval_reach(level) * error
    reach = band if len(draws) > 1 else blank
    ends = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0) if len(draws) > 1 else (blank, blank)
    if key[0] != "mean":
        tolerance = RISK_TOLERANCE * np.fmax.reduce(np.abs(curve.estimate))
    else:
        tolerance = MEAN_TOLERANCE * np.sqrt(curve.variance * curve.size)
    is_judged, clusters = (curve.size >= FEWEST_JUDGED) & np.isfinite(difference), problem.cohort.clusters
    # Rounding must not pass for a gap where a value is fixed, and so has no error.
    error = np.maximum(error, 1e-6 * np.abs(simulated) + 1e-12)
    return {
        "observed": curve.estimate,
        "simulated": simulated,
        "simulated_lower": ends[0],
        "simulated_upper": ends[1],
        "difference": difference,
        "lower": difference - reach,
        "upper": difference + reach,
        "residual": -difference,
        "residual_lower": -difference - band,
        "residual_upper": -difference + band,
        "error": np.where(is_judged, error, np.nan),
        "tolerance": tolerance,
        "place": np.arange(len(error)),
        "size": curve.size if clusters is None else np.minimum(curve.size, clusters.max()),
    }


def observed_variance(problem: Problem, key: Key, curve: Curve, expected: np.ndarray) -> np.ndarray:
    """A share, a count or a skewed amount that happens to be low understates its own variance.

    So the variance that it would have at the expected value counts too.
    """
    shares = {family.name for family in problem.families if family.model.is_binary_covariate}
    shares |= {f"{f.name}:{label}" for f in problem.families for label in f.levels}
    size = curve.size if key[0] == "mean" else np.maximum.accumulate(curve.size)
    if key[0] == "risk" or key[1] in shares:
        of_one = curve.estimate * (1 - curve.estimate)
        size = np.divide(of_one, curve.variance, size.copy(), where=(of_one > 1e-9) & (curve.variance > 1e-18))
        return np.maximum(curve.variance, expected * (1 - expected) / np.maximum(size, 1))
    amounts = {f.name for f in problem.families if f.model.is_amount or f.model.parsed.transform}
    if (key[0] == "mean" and key[1] not in amounts) or not (seen := curve.estimate > 0).any():
        return curve.variance
    # One person's variance over their mean, pooled over time; and a rare large value may be absent from any one time.
    dispersion = (curve.variance * size**2)[seen].sum() / (curve.estimate * size)[seen].sum()
    shortfall = np.clip(np.divide(expected, curve.estimate, np.ones(len(size)), where=seen), 1, 2)
    return np.fmax(curve.variance * shortfall**2, dispersion * expected / np.maximum(size, 1))


def _left_truncated_variance(key: Key, curve: Curve, expected: np.ndarray) -> np.ndarray:
    """Greenwood's at the expected hazards. The few who enter first often have no event, and so show no variance."""
    added = np.abs(np.diff(np.nan_to_num(expected), prepend=0))
    if key[0] == "total":
        return np.cumsum(added * added / np.maximum(curve.size, 1))
    free = np.maximum(1 - np.nan_to_num(expected), 1e-9)
    # Where nobody is at risk, all that was expected is missed.
    return free**2 * np.cumsum(added / free / np.maximum(curve.size, 1))


def _model_is_more_efficient(problem: Problem, key: Key) -> bool:
    """Not if it fills in part of the observed curve, nor with sampling weights or clusters."""
    cohort = problem.cohort
    if cohort.sampling_weights is not None or cohort.clusters is not None:
        return False
    name = key[1].partition(":")[0]
    return not any(
        cohort.history.holds(is_blank(family)).any()
        for family in problem.families
        if (family.model.of == name != key[1] if isinstance(family, Cause) else family.name == name)
    )


def _judge(table: pd.DataFrame, difference: pd.Series) -> pd.Series:
    """Where a difference is both beyond chance and large enough to matter."""
    # Student's limit, for the few people who may be left at risk, or the few clusters.
    errors, df = (difference.abs() / table["error"]).to_numpy(), np.maximum(table["size"].to_numpy(), 1)
    return beyond_students_limit(errors, df, table["error"].notna().sum()) & (difference.abs() > table["tolerance"])


def _verdict(
    table: pd.DataFrame, source: DrawSource, population: Population, shown: np.ndarray, may_flag: bool
) -> Verdict:
    problem = source.simulator.problem
    timeline = source.simulator.timeline
    apart = _judge(table, table["difference"]) & may_flag
    table = table.assign(due_to_leaving=np.nan, flagged=apart, standard_errors=table["difference"] / table["error"])
    left = shares_left(problem, population, len(timeline.times)) if apart.any() else np.zeros(len(timeline.times))
    table["left"] = left[timeline.kept[shown[table["place"]]]]
    # A gap that opens before anyone has left needs no such explanation, which takes a fit and a simulation.
    is_tried = bool((table[apart].groupby(["measure", "variable"])["left"].min() >= FEWEST_LEAVING).any())
    if is_tried:
        shifts = shifts_from_leaving(source)
        rows = zip(table["measure"], table["variable"], shown[table["place"]], strict=True)
        table["due_to_leaving"] = [-shifts[measure, variable][place] for measure, variable, place in rows]
        table["flagged"] &= _judge(table, table["difference"] - table["due_to_leaving"].fillna(0))
    # For each variable its worst time, or the worst of those that are flagged.
    ranked = table.assign(apart=apart, distance=table["standard_errors"].abs()).dropna(subset="distance")
    ranked = ranked.sort_values(["flagged", "apart", "distance"], kind="stable")
    summary = ranked.drop_duplicates(["measure", "variable"], keep="last").sort_index().reset_index(drop=True)
    notes = []
    if len(excused := summary[summary["apart"] & ~summary["flagged"]]):
        names = first_few([f"'{name}'" for name in excused["variable"]])
        who = "trials ended" if population.has_trials else "people left"
        notes.append(
            f"The natural course differs from the observed curve for {names}, but who stayed under observation "
            f"accounts for it: {table['left'].max():.0%} of {who} early in a way that no model describes."
        )
    columns = [name for name in _SUMMARY if name != "due_to_leaving" or is_tried]
    tables = {"natural_course_summary": summary[columns], "natural_course": table[_COLUMNS]}
    return Verdict(tables, _warnings(summary[summary["flagged"]], source), notes)


def _advice_on_leaving(problem: Problem, left: float) -> str:
    """``left`` is the share of people who had left in a way that no model describes."""
    if left < FEWEST_LEAVING:
        return ""
    censoring = [f"'{model.name}'" for model in problem.study.models if model.is_censoring]
    if not censoring:
        return f" Or add a censoring model for the {left:.0%} who had left by then, if they differ from the rest."
    return (
        f" Besides, {left:.0%} had left by then without being marked in {first_few(censoring)}. If they differ from "
        "the rest, mark their last rows there too."
    )


def _warnings(flagged: pd.DataFrame, source: DrawSource) -> list[Finding]:
    problem = source.simulator.problem
    remedies = {
        "risk": "Add terms for time, lags or interactions to the event's model and to those that feed it.",
        "mean": "Add terms for time or lags to the variable's model, or try another family.",
        "total": "Add terms for time or lags to the models of what is summed, and of the events that end it.",
    }
    if any(family.model_rows.competitors or family.model_rows.is_cut_short for family in problem.families):
        for measure in ("risk", "total"):
            remedies[measure] += " Or use a shorter step: the rates are taken to be constant within each interval."
    time = problem.study.data.time
    warnings = []
    for measure, rows in flagged.groupby("measure", sort=False):
        gaps = [
            f"'{row.variable}' ({row.simulated:.3g} simulated, {row.observed:.3g} observed, at {time} {row.time:g})"
            for row in rows.itertuples()
        ]
        warnings.append(
            f"The natural course does not reproduce the observed {measure} of {first_few(gaps, 3)}. A model is "
            f"probably wrong, and the estimates may be biased. {remedies[str(measure)]}"
            + _advice_on_leaving(problem, rows["left"].max())
            + repair_advice(problem, central_coefficients(source), rows["variable"])
        )
    return [Finding.warning("natural-course", warning) for warning in warnings]
