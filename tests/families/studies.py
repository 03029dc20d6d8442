"""Small studies, and readers of their results, that the tests of the families share."""

import numpy as np
import pandas as pd

import bayes_gform as bg

DATA = {"id": "id", "time": "t"}


def study_of(*models, **sections):
    return bg.Study(data=DATA, models=models, **sections)


def regression(formula, family, **keys):
    """A study of one variable, measured once."""
    return study_of({"formula": formula, "family": family, "first": "modelled", **keys})


def one_interval(**columns):
    frame = pd.DataFrame(columns)
    return frame.assign(id=np.arange(len(frame)), t=0)


def fitted(study, frame, method="map", **options):
    return study.fit(frame, method=method, **({"jobs": 1, "progress": False, "chains": 2, "draws": 200} | options))


def simulated(fit, regimes=None, simulations=1):
    return fit.simulate(regimes, simulations=simulations, checks=False, jobs=1, progress=False)


def estimates(fit, model=None, column="estimate"):
    """A column of the table of coefficients, by term."""
    table = fit.coefficients()
    return (table if model is None else table[table.model == model]).set_index("term")[column]


def problem_of(study, frame):
    from bayes_gform.inference.problem import Problem

    return Problem.prepare(study, frame, 0)


def blocks_of(study, frame):
    from bayes_gform.inference.blocks import build_blocks

    problem = problem_of(study, frame)
    return [block for each in problem.regressions for block in build_blocks(each, problem.cohort)]


def slopes_by_differences(function, x, step=1e-5):
    """Central differences of a scalar or vector function, with a row for each coordinate."""
    return np.array([(function(x + nudge) - function(x - nudge)) / (2 * step) for nudge in step * np.eye(len(x))])
