"""Rebuilds the fit behind saved results, from the study that they hold and its data."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NoReturn

from bayes_gform.api import fitting
from bayes_gform.api.fit import Fit
from bayes_gform.api.preparing import DataSource, prepare, warn
from bayes_gform.api.result import saved_record
from bayes_gform.api.study import Study
from bayes_gform.estimators.g_formula.estimands import Estimands
from bayes_gform.estimators.recording.assembling import cannot_be_rebuilt, is_of_another_release
from bayes_gform.estimators.recording.data_location import find_data, with_population_found
from bayes_gform.inference.problem import Problem
from bayes_gform.results.record import Record
from bayes_gform.runtime.errors import DataError, OutputError, StudyError
from bayes_gform.runtime.findings import Finding
from bayes_gform.study.choices import Choice
from bayes_gform.study.priors import FROM_PYTHON
from bayes_gform.study.regime import NATURAL, Regime, expand


def load_fit(path: str | Path, data: DataSource = None) -> Fit:
    """The fit behind saved results, to simulate new regimes without refitting.

    Parameters
    ----------
    path : path
        A file from ``Result.save`` or ``Fit.save``, or the output folder of a run.
    data : DataFrame or path, optional
        The data that were fitted, if they are no longer where the study says. Other data are refused.

    Examples
    --------
    >>> fit.save("fit.nc")
    >>> bg.load_fit("fit.nc", frame).coefficients().equals(fit.coefficients())
    True
    """
    record = saved_record(path)
    _refuse_learners(record)
    asked = _without_python_rules(dict(record.study))
    if asked != record.study:
        message = "The regimes that were Python functions are not in the file. Give them again to simulate them."
        warn([Finding.warning("python-regimes", message)])
    # Imputation uses every column that a study mentions, and flexible() the variables that its regimes set. So the
    # data are prepared as they were for the fit.
    fitted = dict(record.fit.study)
    fitted["regime"] = [_with_stand_ins(regime) for regime in fitted.get("regime", [])]
    if data is None:
        found = find_data(record, Path(path))
        if "file" not in fitted["data"]:
            data = found
        elif found is not None:
            fitted = _with_file(fitted, found)
            asked = _with_file(asked, found)
    asked = with_population_found(asked, Path(path))
    try:
        problem = _rebuilt(record, fitted, asked, data)
    except (StudyError, DataError) as error:
        if not is_of_another_release(record):
            raise
        raise cannot_be_rebuilt(record, f"Preparing the study as it was saved gives: {error}") from None
    return Fit(problem, *fitting.restored(problem, record))


def _with_file(keys: dict[str, Any], file: Path) -> dict[str, Any]:
    return keys | {"data": keys["data"] | {"file": str(file)}}


def _refuse_learners(record: Record) -> None:
    for model in record.models:
        if model.learner:
            raise OutputError(
                f"The model for '{model.name}' was a learner, which no file can hold. Fit the study again, with "
                f"seed={record.fit.seed} for the same learner. Saved results still open with load."
            )


def _rebuilt(record: Record, fitted: dict[str, Any], asked: dict[str, Any], data: DataSource) -> Problem:
    """Clipping is no part of a fit, so where the study did not state it, today's default applies."""
    saved_choices = [Choice(**asdict(choice)) for choice in record.choices]
    clipped_by_default = {choice.variable for choice in saved_choices if choice.key == "clip"}
    study = Study(**fitted)
    models = []
    for model in study.models:
        if model.name in clipped_by_default:
            model = model.model_copy(update={"clip": None})
        models.append(model)
    problem = prepare(study.replace(models=models, population=None), data, record.fit.seed)
    choices = [choice for choice in saved_choices if choice.key != "clip"]
    choices += [choice for choice in problem.study.choices if choice.key == "clip"]
    questions = Study(**asked).replace(data=problem.study.data, models=problem.study.models)
    # Another population's table is read when it is simulated, so that a fit opens without it.
    Estimands.checked(replace(problem, study=questions.replace(population=None)))
    return replace(problem, study=questions.remembering(choices))


def _with_stand_ins(rule: dict[str, Any]) -> dict[str, Any]:
    """A saved regime, or one of its rules, that still sets the variables that its Python functions did."""
    keys = dict(rule)
    if "rules" in rule:
        keys["rules"] = [_with_stand_ins(further) for further in rule["rules"]]
    if "set" in rule:
        lost = [name for name, written in rule["set"].items() if written.startswith(FROM_PYTHON)]
        keys["set"] = rule["set"] | dict.fromkeys(lost, _lost_function)
    return keys


def _lost_function() -> NoReturn:
    raise StudyError("The rule was a Python function, which no file can hold. Give it again.")


def _without_python_rules(keys: dict[str, Any]) -> dict[str, Any]:
    """A rule written in Python was saved by name alone, so its regime must be given again."""
    regimes = keys.get("regime", [])
    usable = [regime for regime in regimes if f"'{FROM_PYTHON}" not in repr(regime)]
    if len(usable) == len(regimes):
        return keys
    strategies = expand(tuple(Regime(**regime) for regime in usable))
    names = {strategy.name for strategy in strategies}
    mediations = [
        mediation
        for mediation in keys.get("mediation", [])
        if mediation["regime"] in names and mediation.get("reference", NATURAL) in names
    ]
    contrasts = [pair for pair in keys.get("contrast", []) if {pair["regime"], pair["against"]} <= names]
    report = dict(keys.get("report", {}))
    if report.get("answer", {}).get("regime", NATURAL) not in names:
        report["answer"] = report["answer"] | {"regime": None}
    questions = {"reference": NATURAL, "mediation": mediations, "contrast": contrasts, "report": report}
    return keys | {"regime": usable} | questions
