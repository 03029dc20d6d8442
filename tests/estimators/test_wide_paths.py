"""Sparse sums of people's own values, and rules in Python on many blocks at once, against plain simulation."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit

import bayes_gform as bg
from bayes_gform.estimators.g_formula.compiler import lowering
from bayes_gform.estimators.g_formula.draws import DrawSource
from tests.small import small_study
from tests.wide import FLAGS, wide_cohort

QUIET = {"progress": False, "jobs": 1}


def wide_fit(intervals, *formulas):
    families = {"x": "normal", "a": "binary", "death": "event"}
    models = [bg.Model(formula=formula, family=families[formula.split()[0]], first="modelled") for formula in formulas]
    regimes = [bg.Regime(name="always", set={"a": 1})]
    study = bg.Study(data={"id": "id", "time": "t"}, models=models, regimes=regimes)
    frame = wide_cohort(500, intervals, sites=20)
    return frame, study.fit(frame, method="map", **QUIET)


def test_sparse_sums_give_the_paths_that_a_product_for_each_column_does(monkeypatch):
    formulas = "x ~ lag(x) + C(site)", f"a ~ x + born + {FLAGS}", "death ~ x + t + C(site) * a"

    def simulated():
        fit = wide_fit(3, *formulas)[1]
        for runner in fit._simulator.runners():
            runner.brief = True
        inputs = fit._simulator.plans[0].program.inputs
        return len(inputs), DrawSource.of(fit._simulator, fit._posterior, 0).curves(0, 4).values

    few_inputs, sparse = simulated()
    monkeypatch.setattr(lowering, "_LEAST_IN_A_PERSON_SUM", 1000)
    many_inputs, plain = simulated()
    assert few_inputs < 10 < 50 < many_inputs
    np.testing.assert_allclose(sparse, plain, atol=1e-12)


def test_each_persons_risk_is_that_of_their_own_terms_in_any_part_of_the_people():
    frame, fit = wide_fit(1, "a ~ 1", f"death ~ a + (1 | site) + {FLAGS}")
    estimates = fit.coefficients().query("model == 'death'").set_index("term")["estimate"]
    flags = frame[FLAGS.split(" + ")]
    of_sites = [estimates[next(term for term in estimates.index if term.endswith(f"[{s}]"))] for s in frame["site"]]
    risks = expit(estimates["Intercept"] + estimates["a"] + flags @ estimates[flags.columns] + of_sites).to_numpy()

    simulator = fit._simulator
    draw = replace(DrawSource.of(simulator, fit._posterior, 0).draw(0), weights=np.ones(5))
    runner = simulator.runners()[1]
    people = np.array([499, 3, 3, 250, 17])
    part = runner.population.part(people, np.ones(5), np.eye(5, dtype=bool))
    values = simulator.curves([runner.on(part)] * 2, draw, 3).values
    death = [quantity.variable for quantity in simulator.quantities].index("death")
    assert values[death, 1, :, 0] == pytest.approx(risks[people], rel=1e-9)


def test_a_rule_in_python_is_called_on_many_paths_at_once_and_gives_its_expressions_answer():
    study, frame = small_study()
    sizes = []

    def above(x):
        sizes.append(len(x))
        return x > 0

    regimes = [bg.Regime(name="function", set={"a": above}), bg.Regime(name="expression", set={"a": "x > 0"})]
    study = study.replace(regimes=regimes, reference="natural", report={"groups": {"high": "x > 0"}})
    table = study.fit(frame, method="map", **QUIET).simulate(simulations=100_000, checks=False, **QUIET).estimates()
    function, expression = (table.loc[table["regime"] == regime.name, "estimate"].to_numpy() for regime in regimes)
    assert function == pytest.approx(expression, abs=1e-12)
    assert max(sizes) > 2000
