"""The reference names every key and function, the manual's links lead somewhere, and its examples run."""

import functools
import inspect
import re
import runpy
import shlex
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import bayes_gform as bg
from bayes_gform.cli import main
from bayes_gform.formulas.syntax import FUNCTIONS, TERM_FUNCTIONS
from bayes_gform.resampling.sensitivity.assumptions import varied_study
from bayes_gform.study.base import Spec
from bayes_gform.study.families import FAMILIES
from tests.estimators.studies import coin, last_row_of, model, noise, periods
from tests.manual import ROOT, examples, in_code, page
from tests.messages import code_of
from tests.small import small_study


def keys_on(name):
    return [tomllib.loads(text) for text in examples(name, "toml")]


def sections(kind=Spec):
    for each in kind.__subclasses__():
        yield from [each] if each.__module__.startswith("bayes_gform.") else []
        yield from sections(each)


def test_every_key_is_described():
    assert bg.Study in set(sections())
    fields = [(kind, name, field) for kind in sections() for name, field in kind.model_fields.items()]
    assert [f"{kind.__name__}.{name}" for kind, name, field in fields if not field.description] == []
    public = [field for kind, _, field in fields if not kind.__name__.startswith("_")]
    assert [field.description for field in public if field.description not in page("reference/keys.md")] == []


def test_the_page_of_keys_is_up_to_date():
    made = runpy.run_path(str(ROOT / "docs" / "make_keys.py"))["page"]()
    assert page("reference/keys.md") == made, "run python docs/make_keys.py"


def test_help_lists_the_keys_of_each_public_section():
    for kind in {getattr(bg, name) for name in bg.__all__} & set(sections()):
        _, parameters = inspect.getdoc(kind).partition("Examples\n---")[0].split("Parameters\n----------\n")
        assert re.findall(r"(?m)^\w+", parameters) == list(kind.model_fields)


def test_every_function_and_family_is_described():
    assert not {*FUNCTIONS, *TERM_FUNCTIONS} - in_code("reference/expressions.md")
    assert not set(FAMILIES) - in_code("reference/models.md")


def test_links_lead_to_files_and_headings():
    def headings(path):
        titles = re.findall(r"(?m)^#+ (.*)", path.read_text(encoding="utf-8"))
        return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}

    broken = []
    for pattern in ("*.md", "docs/**/*.md", "models/*/*.md", "notebooks/*.md", "notebooks/*.ipynb"):
        for path in ROOT.glob(pattern):
            for file, heading in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", path.read_text(encoding="utf-8")):
                target = path.parent / file if file else path
                if not target.exists() or (heading and heading not in headings(target)):
                    broken.append(f"{path.name}: {file}#{heading}")
    assert broken == []


def test_the_citation_is_of_this_release():
    assert f"\nversion: {bg.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


def test_the_examples_of_keys_run():
    (regimes,), (process,) = keys_on("how-to/regimes.md"), keys_on("reference/models.md")
    histories, simulation = keys_on("reference/expressions.md")
    answer, labels = keys_on("how-to/paper.md")
    assert bg.example("cause_specific").report.model_validate(answer["report"]).answer.time == 40
    frame = periods(
        20,
        8,
        age=lambda i, t: 30 + i,
        cd4=lambda i, t: 400 + 90 * noise(1)(i, t),
        art=lambda i, t: t > i % 8,
        dose=noise(2),
        death=last_row_of(0, 1),
        visit=lambda i, t: t % 2 == 0,
        detectable=lambda i, t: np.where(t % 2, np.nan, coin(3)(i, t)),
        month_exact=lambda i, t: t - 0.2,
    ).rename(columns={"t": "month"})
    frame["log_rna"] = frame["detectable"] * frame["cd4"] / 100
    data = {"id": "id", "time": "month"}
    models = [
        *process["model"],
        model("cd4 ~ lag(art) + age", "normal"),
        model("dose ~ 1", "normal"),
        model("art ~ cd4", "binary", absorbing=True, first="modelled"),
        model("death ~ art + dose", "event"),
    ]
    study = bg.Study(**regimes, **simulation, **labels, data=data, models=models)
    assert len(study.check(frame)["regimes"]) == 8
    (text,) = examples("how-to/regimes.md", "python")
    exec(text, names := {"bg": bg})  # noqa: S102
    assert study.replace(regimes=[names["rule"]]).check(frame)["regimes"] == ["natural", "mostly"]
    models = [model("cd4 ~ lag(nadir)", "normal"), model("dose ~ lag(recent_dose)", "normal")]
    assert len(bg.Study(**histories, data=data, models=models).check(frame)["models"]) == 2


def test_the_opening_study_runs_with_the_examples_of_checks_and_subgroups():
    (opening,) = keys_on("index.md")
    (checks,) = keys_on("reference/checks.md")
    (subgroups,) = (keys for keys in keys_on("how-to/contrasts.md") if "groups" in keys.get("report", {}))
    frame = small_study(150)[1].rename(columns={"t": "month", "x": "cd4", "a": "art"})
    frame["cd4"] = 400 + 90 * frame["cd4"]
    frame["age"] = 30 + frame["id"] % 50
    frame["sex"] = np.where(frame["id"] % 2, "female", "male")
    checked = bg.Study(**opening, **checks, **subgroups).check(frame)
    assert checked["regimes"] == ["natural", "never", "when CD4 is low"]
    assert checked["warnings"] == []


def test_the_example_of_dated_visits_runs():
    (visits,) = (keys for keys in keys_on("layouts.md") if "origin" in keys["data"])
    dates = pd.to_datetime(["2020-01-01", "2020-05-01"])
    table = pd.DataFrame({"id": 1, "visit_date": dates, "entry_date": dates[0], "exit_date": dates[1], "died": 1})
    (checked,) = bg.Study(**visits, models=[model("death ~ 1", "event")]).check(table)["models"]
    assert (checked["rows"], checked["events"]) == (2, 1)  # The instant at month 0 has no hazard.


def test_the_examples_of_latent_variables_run():
    causes, lost = keys_on("how-to/causes-and-losses.md")
    (grid,) = keys_on("how-to/sensitivity.md")
    rng = np.random.default_rng(0)
    fate = rng.choice(["alive", "lost", "aids", "other"], 200)
    frame = pd.DataFrame({"art": rng.binomial(1, 0.5, 200), "cd4": rng.normal(400, 90, 200), "weight": 70.0})
    frame = frame.assign(region=rng.choice(["east", "west"], 200), lost=fate == "lost")
    frame = frame.assign(death=np.isin(fate, ["aids", "other"]))
    frame["cause"] = pd.Series(fate).where(frame["death"] & (rng.random(200) < 0.8))
    regimes = [{"name": "always", "set": {"art": 1}}]
    study = bg.Study(**grid, data={}, models=[*lost["model"], *causes["model"]], regimes=regimes)
    table = study.fit(frame, method="map", jobs=1, progress=False).sensitivity(simulations=200, progress=False).table
    assert table["estimate"].count() == 9


def test_the_examples_of_missing_and_unmeasured_values_run():
    frame = small_study(150)[1].rename(columns={"x": "cd4", "a": "art"}).assign(weight=70.0)
    frame["cd4"] = 400 + 90 * frame["cd4"]
    models = [
        model("cd4 ~ lag(cd4)", "normal"),
        model("art ~ cd4 + lag(art)", "binary", first="modelled"),
        model("death ~ art + cd4", "event"),
    ]
    keys = {"data": {"id": "id", "time": "t"}, "models": models, "regimes": [{"name": "always", "set": {"art": 1}}]}
    (carried, shifted), (stated, frailty) = keys_on("how-to/missing-values.md"), keys_on("how-to/unmeasured.md")
    incomplete = frame.assign(cd4=frame["cd4"].mask(frame.index % 7 == 3))
    for example, data in [(carried, incomplete), (shifted, incomplete), (stated, frame), (frailty, frame)]:
        study = bg.Study(**keys, **example)
        checked = study.check(data)
        assert checked["warnings"] == []
        for grid in study.sensitivities:
            assert varied_study(study, {path: values[0] for path, values in grid.vary.items()}) != study
    assert "first cd4" in str(checked["models"][-1])


def test_the_recipes_for_mediation_run():
    questions, trial = keys_on("how-to/mediation.md")
    gallery = bg.example("heart_failure")
    assert gallery.replace(mediations=questions["mediation"], measures=questions["measure"]) == gallery
    rng = np.random.default_rng(0)
    columns = {
        "rx": ["placebo", "5.0 mg estrogen", "0.2 mg estrogen"],
        "status": ["alive", "dead - prostatic ca", "dead - other ca"],
        "pf": ["normal activity", "confined to bed"],
        "dtime": range(70),
        "age": range(50, 90),
        "hx": [0, 1],
        "hg": range(9, 16),
    }
    frame = pd.DataFrame({"patno": range(300)} | {name: rng.choice(values, 300) for name, values in columns.items()})
    checked = bg.Study(**trial).check(frame)
    died = frame.query("rx != '0.2 mg estrogen' and dtime < 60")["status"].value_counts()
    assert [each["events"] for each in checked["models"]] == [died["dead - other ca"], died["dead - prostatic ca"]]
    assert checked["regimes"][-1] == trial["mediation"][0]["name"]


def test_the_tutorial_gives_what_it_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    copy, init, first_run, check, draft, run = (
        shlex.split(line)[1:] for text in examples("tutorial.md", "sh") for line in text.splitlines()
    )
    guess, grid, models, mended = examples("tutorial.md", "toml")
    assert main(copy) == main(init) == main([*first_run, "--jobs", "1"]) == 0
    path = Path("mine/tutorial.toml")
    drafted = path.read_text(encoding="utf-8")
    assert guess in drafted
    assert any("Almost nobody in the data followed 'always'" in warning for warning in bg.load("draft").warnings)

    edited = re.sub(r"grid = .*\n", grid, drafted).replace('reference = "never"\n', "")
    edited = edited.partition("[[model]]")[0] + models
    path.write_text(edited, encoding="utf-8")
    assert main(check) == main([*draft, "--jobs", "1"]) == 0
    (warning,) = bg.load("draft").warnings
    assert warning.endswith(f"Try {mended.strip()} [natural-course]")

    path.write_text(re.sub(r'formula = "d_pla ~.*\n', mended, edited), encoding="utf-8")
    assert main([*run, "--jobs", "1", "--draws", "100"]) == 0
    result = bg.load("results")
    assert "natural-course" not in map(code_of, result.warnings)
    printed = re.findall(r"(?m)^(?:natural|no GvHD) +([\d.]+)", examples("tutorial.md", "text")[-1])
    risks = result.estimates([730]).query("measure == 'risk'")["estimate"]
    assert (100 * risks).tolist() == pytest.approx([float(each) for each in printed], abs=1.5)

    exec(examples("tutorial.md", "python")[0], {})  # noqa: S102
    plt.close("all")
    assert Path("risk.pdf").exists()


def test_the_python_pages_run_in_order(tmp_path, monkeypatch):
    import pymc as pm

    monkeypatch.chdir(tmp_path)
    # Compiling takes long, and tests/inference/test_pymc_tools.py simulates from a real trace.
    monkeypatch.setattr(pm, "sample", lambda: names["fit"].idata)
    monkeypatch.setattr(bg.Study, "fit", functools.partialmethod(bg.Study.fit, draws=100, chains=2, jobs=1))
    monkeypatch.setattr(bg.Fit, "simulate", functools.partialmethod(bg.Fit.simulate, simulations=400, checks=False))
    names = {"frame": small_study()[1]}
    for text in [*examples("how-to/python.md", "python"), *examples("how-to/learners.md", "python")]:
        exec(text.replace("bootstrap=200", "bootstrap=2").replace("Classifier(", "Classifier(5, "), names)  # noqa: S102
    plt.close("all")
    assert names["study"] == small_study()[0]
    assert names["probability_of_benefit"] > 0.9
    assert names["result"].contrasts()["boot_sd"].notna().any()
