"""What a PyMC or ArviZ user does with a study's model."""

import platform

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy.special import expit

import bayes_gform as bg
from bayes_gform.inference.pymc_model import sampling
from bayes_gform.inference.pymc_model.joint import build_joint
from bayes_gform.runtime import compat
from tests.families.studies import estimates, fitted, problem_of
from tests.small import small_study

QUIETLY = {"random_seed": 0, "progressbar": False}


@pytest.fixture(autouse=True)
def uncompiled():
    """Compiling these graphs would take minutes, and running them takes seconds."""
    with pytensor.config.change_flags(mode=pytensor.compile.Mode("py", "fast_compile"), cxx=""):
        yield


@pytest.fixture(scope="module")
def pair():
    return small_study(people=120, intervals=3)


@pytest.fixture(scope="module")
def fit(pair):
    return fitted(*pair, "nuts", draws=400)


@pytest.mark.parametrize("sampler", ["pymc", "nutpie", "numpyro"])
def test_each_sampler_reaches_the_fused_samplers_posterior(pair, sampler, monkeypatch):
    if sampler == "numpyro" and (platform.system(), platform.machine()) == ("Darwin", "x86_64"):
        pytest.skip("JAX has no wheels for Intel Macs")
    monkeypatch.setattr(sampling, "_TUNE", 100)
    study = pair[0].replace(
        models=[{"formula": "death ~ baseline(a) + baseline(x)", "family": "event"}], regimes=[], reference="natural"
    )
    fit, theirs = (fitted(study, pair[1], "nuts", sampler=each, draws=400, chains=1) for each in ("fused", sampler))
    deviations = estimates(fit, column="sd").to_numpy()
    assert np.abs((estimates(theirs).to_numpy() - estimates(fit).to_numpy()) / deviations).max() < 0.3
    assert estimates(theirs, column="sd").to_numpy() == pytest.approx(deviations, rel=0.2)


def test_pymcs_chains_go_to_our_processes_and_are_the_same_as_in_one(pair, monkeypatch):
    """PyMC's own processes would run a script with no main guard again."""
    sent = []

    def on_processes(work, tasks, count):
        sent.append(count)
        return [cloudpickle.loads(work)(task) for task in tasks]

    monkeypatch.setattr(sampling, "_TUNE", 20)
    monkeypatch.setattr("bayes_gform.runtime.processes.on_processes", on_processes)
    monkeypatch.setattr("pymc.sampling.parallel.ParallelSampler", None)
    study = pair[0].replace(models=[{"formula": "death ~ 1", "family": "event"}], regimes=[], reference="natural")
    alone, shared = (fitted(study, pair[1], "nuts", sampler="pymc", draws=20, jobs=jobs).idata for jobs in (1, 2))
    assert sent == [2]
    draws = alone.posterior["death"].values
    assert (draws == shared.posterior["death"].values).all()
    assert (draws[0] != draws[1]).all()


def test_a_sampler_goes_with_nuts_alone(pair):
    with pytest.raises(bg.StudyError, match="goes with the method nuts"):
        fitted(*pair, "map", sampler="pymc")
    with pytest.raises(bg.StudyError, match="Did you mean 'numpyro'"):
        fitted(*pair, "nuts", sampler="numpyr")


def test_a_trace_gives_replicates_likelihoods_and_a_fit(pair):
    study, frame = pair
    problem = problem_of(study, frame)
    joint = build_joint(problem, problem.cohort, problem.families)
    with joint.model as model:
        assert not model.potentials and "death_design" in [each.name for each in model.data_vars]
        trace = pm.sample(
            25,
            tune=15,
            chains=1,
            step=pm.NUTS(max_treedepth=2, early_max_treedepth=2),
            initvals=joint.starts,
            compute_convergence_checks=False,
            **QUIETLY,
        )
        replicates = pm.sample_posterior_predictive(trace, **QUIETLY).posterior_predictive
        pm.compute_log_likelihood(trace, progressbar=False)
    # So short a chain has not converged, so its replicates are held to the rate that its own draws imply.
    design = np.column_stack([np.ones(len(frame)), frame.a, frame.x])
    implied = expit(trace.posterior["death"].values @ design.T).mean()
    assert replicates["death_observed"].values.mean() == pytest.approx(implied, abs=0.01)
    given = study.with_posterior(trace, frame).to_arviz(replicates=2)
    total = sum(each.values.sum(axis=-1) for each in trace.log_likelihood.values())
    assert given.log_likelihood["history"].values.sum(axis=-1) == pytest.approx(total)


def test_the_replicates_of_a_converged_chain_have_the_cohorts_death_rate(pair):
    study, frame = pair
    death_alone = study.replace(
        models=[{"formula": "death ~ baseline(x)", "family": "event"}], regimes=[], reference="natural"
    )
    with death_alone.build_model(frame):
        trace = pm.sample(100, tune=50, chains=1, compute_convergence_checks=False, **QUIETLY)
        replicates = pm.sample_posterior_predictive(trace, **QUIETLY).posterior_predictive
    assert replicates["death_observed"].values.mean() == pytest.approx(frame.death.mean(), abs=0.01)


def test_the_model_can_be_intervened_on_observed_and_drawn(fit):
    model = fit.model
    assert "x_sigma" not in [each.name for each in pm.observe(model, {"x_sigma": 1.0}).free_RVs]
    fixed = pm.do(model, {"death": np.array([-50.0, 0, 0])})
    assert (
        pm.sample_prior_predictive(3, model=fixed, random_seed=0).prior_predictive["death_observed"].values.max() == 0
    )
    assert "death_observed" in pm.model_to_graphviz(model).source


def test_a_users_prior_is_a_variable_of_its_own(pair):
    study, frame = pair
    death = bg.Model(formula="death ~ a + x", family="event", term_priors={"a": pm.Laplace.dist(0.3, 0.5)})
    (own,) = [
        each
        for each in study.replace(models=[*study.models[:2], death]).build_model(frame).free_RVs
        if "prior" in each.name
    ]
    assert own.owner.op.name == "laplace" and pm.logp(own, 0.3).eval() == pytest.approx(0)


def test_arviz_needs_nothing_more(pair, fit):
    import matplotlib.pyplot as plt

    az, (study, frame), idata = compat.arviz(), pair, fit.to_arviz()
    assert len(az.loo(idata, pointwise=True).pareto_k) == frame.id.nunique()
    poorer = study.replace(models=[{"formula": "x ~ lag(a)", "family": "normal"}, *study.models[1:]])
    assert az.compare({"poorer": fitted(poorer, frame, "nuts").to_arviz(), "right": idata}).index[0] == "right"
    assert idata.prior["death"].std() > 3 * idata.posterior["death"].std(["chain", "draw"]).max()
    if hasattr(az, "plot_ppc_dist"):
        assert len(az.psense_summary(idata, var_names=["death"])) == 3
        az.plot_ppc_dist(idata, var_names=["x"])
        az.plot_prior_posterior(idata, var_names=["death"])
    else:
        az.plot_ppc(idata, var_names=["x"])
        az.plot_dist_comparison(idata, var_names=["x_sigma"])
    assert plt.get_fignums()
    plt.close("all")


def test_a_group_that_cannot_be_had_is_named(pair):
    study, frame = pair
    flat = study.replace(models=[*study.models[:2], {"formula": "death ~ a", "family": "event", "prior": "flat"}])
    with pytest.warns(bg.GformWarning, match="The group prior is left out"):
        assert not hasattr(fitted(flat, frame, "laplace").to_arviz(), "prior")
    with pytest.raises(bg.StudyError, match="needs draws"):
        fitted(study, frame).to_arviz()
