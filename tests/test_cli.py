import re
import subprocess
import sys

import pandas as pd
import pytest

import bayes_gform as bg
from bayes_gform.api.fit import Fit
from bayes_gform.cli import main
from bayes_gform.report import figures
from tests.report.cohorts import cohort

STUDY = """
title = "A simulated cohort, é"
data = { file = "cohort.csv", id = "id", time = "month" }
model = [
    { formula = "marker ~ lag(marker) + lag(treated)", family = "normal" },
    { formula = "treated ~ marker", family = "binary", absorbing = true },
    { formula = "lost ~ marker", family = "censoring", dead = { event = "death", probability = 0.1 } },
    { formula = "death ~ marker + treated", family = "event", term_priors = { treated = "ratio(0.2, 5)" } },
]
regime = [{ name = "always", set = { treated = 1 } }, { name = "=never", set = { treated = 0 } }]
"""
GRIDS = """
[[sensitivity]]
name = "one"
vary = { "lost.dead.probability" = [0, 0.5] }
[[sensitivity]]
name = "two"
vary = { "lost.dead.probability" = [0, 0.5], "death.term_priors.treated" = ["flat", "normal(1, 0.01)"] }
"""
QUESTIONS = """
labels = { death = "dying" }
mediation = [{ name = "split", regime = "always", reference = "=never", through = ["marker"] }]
"""
TABLES = {"estimates.csv", "contrasts.csv", "coefficients.csv", "flow.csv", "cohort.csv", "result.nc"}
QUICK = "--out out --jobs 1 --simulations 400"
RUN = f"run study.toml {QUICK} --method map"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    cohort().to_csv(tmp_path / "cohort.csv", index=False)
    (tmp_path / "study.toml").write_text(STUDY, encoding="utf-8")
    (tmp_path / "grids.toml").write_text(STUDY + GRIDS, encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def command(capsys):
    def command(line, status=0):
        assert main(line.split()) == status
        return capsys.readouterr()

    return command


def written(folder):
    return {path.name for path in (folder / "out").iterdir()}


def failing(error):
    def fail(*_, **__):
        raise error

    return fail


def test_example_lists_the_gallery_and_copies_a_study_that_checks(command):
    assert "bone_marrow" in command("example").out
    command("example bone_marrow mine")
    assert "137 people, 108,714 person-intervals" in command("check mine").out
    assert "already holds" in command("example bone_marrow mine", 2).err


def test_check_prints_rows_events_terms_and_priors(command):
    data, shown = cohort(), " ".join(command("check grids.toml").out.split())
    assert f"death: event, {(data['lost'] == 0).sum():,} rows, {data['death'].sum()} events, 3 coefficients" in shown
    assert "ratio(0.2, 5) treated" in shown
    terms = bg.Study.from_file("study.toml").check()["models"][-1]["terms"]
    assert f"{terms[1]['prior']} marker" in shown


def test_check_warns_of_a_constant_term(command, folder):
    cohort().assign(marker=1.5).to_csv(folder / "flat.csv", index=False)
    (folder / "flat.toml").write_text(STUDY.replace(STUDY.splitlines()[4], ""), encoding="utf-8")
    assert "Warning:" in command("check flat.toml --data flat.csv").err


def test_run_writes_everything_and_report_draws_it_again_without_the_data(command, folder):
    shown = command(f"{RUN} --latent --paths 1").out
    assert written(folder) == TABLES | {"report.html", "risk.png", "latent.csv", "paths.csv"}
    estimates = pd.read_csv("out/estimates.csv").query("variable == 'death' and time == 4").set_index("regime")
    assert f"Under 'always' it is {100 * estimates['estimate']['always']:.1f}%" in shown
    assert "'=never" in estimates.index
    before = {name: (folder / "out" / name).read_bytes() for name in ("report.html", "risk.png")}
    for name in ("cohort.csv", "study.toml", "out/report.html", "out/risk.png"):
        (folder / name).unlink()
    command("report out")
    assert {name: (folder / "out" / name).read_bytes() for name in before} == before


def test_report_exports_and_withholding_reaches_every_file_that_showed_a_count(command, folder):
    cohort()[:-2].to_csv(folder / "cohort.csv", index=False)
    command(RUN)
    (export := folder / "out" / "export").mkdir()
    (export / "figure_01_mine.svg").touch()
    command("report out --export")
    assert {path.read_bytes()[:4] for path in export.glob("*.pdf")} == {b"%PDF"}
    rows = len(cohort()) - 2
    assert rows % 5
    assert pd.read_csv("out/flow.csv")["rows"].iloc[-1] == rows
    command("report out --withhold-under 5")
    files = [path for path in (folder / "out").rglob("*") if path.suffix in (".html", ".txt", ".csv")]
    assert len(files) > 15
    exact = re.compile(rf"(?<![\w.+/])({rows}|{rows:,})(?![\w+/])")
    assert [path.name for path in files if exact.search(path.read_text(encoding="utf-8"))] == []
    assert "withhold_under" in command("report out --withhold-under 0", 2).err
    command(RUN)
    assert [path.name for path in export.iterdir()] == ["figure_01_mine.svg"]


def test_data_called_cohort_csv_in_the_output_folder_are_left_alone(command, folder):
    before = (folder / "cohort.csv").read_bytes()
    assert "cohort_table.csv" in command(RUN.replace("--out out", "--out .")).err
    command("report .")
    assert (folder / "cohort.csv").read_bytes() == before
    assert "marker" in set(pd.read_csv("cohort_table.csv")["variable"])


def test_quiet_prints_the_warnings_alone(command, folder):
    (folder / "study.toml").write_text(STUDY.replace("treated = 1", "marker = 9"), encoding="utf-8")
    out, err = command(f"{RUN} --quiet")
    assert out == ""
    assert err.splitlines() == [f"Warning: {each}" for each in bg.load("out").warnings] != []


def test_a_failed_report_keeps_the_new_tables_and_not_the_old_report(command, folder, monkeypatch):
    command(f"{RUN} --paths 1")
    monkeypatch.setattr(figures, "write_risk_png", failing(RuntimeError("no fonts")))
    out, err = command(f"{RUN} --seed 7", 2)
    assert written(folder) == TABLES
    assert bg.load("out")._record.fit.seed == 7
    assert "Risk of death" in out
    assert "are complete" in err
    assert "no fonts" in err


def test_an_interrupted_run_resumes_from_its_fit(command, folder, monkeypatch):
    line = f"run study.toml {QUICK} --method laplace --draws 20 --chains 1"
    with monkeypatch.context() as patch:
        patch.setattr(Fit, "simulate", failing(KeyboardInterrupt))
        assert "The fit is kept" in command(line, 130).err
    assert written(folder) == {"unfinished"}
    monkeypatch.setattr("bayes_gform.api.fitting.sampled", failing(AssertionError("fitted again")))
    (folder / "study.toml").write_text(STUDY + QUESTIONS, encoding="utf-8")
    assert "Resuming" in command(line).err
    assert "risk of dying" in (folder / "out" / "report.html").read_text(encoding="utf-8")
    assert written(folder) == TABLES | {"best_regimes.csv", "report.html", "risk.png"}


def test_sensitivity_writes_a_plot_for_each_grid_and_removes_only_its_own_old_ones(command, folder):
    (folder / "out").mkdir()
    for name in ("sensitivity_3.png", "sensitivity_1_for_the_paper.png"):
        (folder / "out" / name).touch()
    shown = command(f"sensitivity grids.toml {QUICK} --method map").out
    plots = {"sensitivity_1.png", "sensitivity_2.png", "sensitivity_1_for_the_paper.png"}
    assert written(folder) == {"sensitivity.csv", "sensitivity.json", "tipping_points.csv"} | plots
    table = pd.read_csv("out/sensitivity.csv")
    assert list(table)[:3] == ["sensitivity", "lost.dead.probability", "death.term_priors.treated"]
    assert table["sensitivity"].tolist() == ["one"] * 2 + ["two"] * 4
    assert shown.count("Tipping points") == 2
    assert "normal(1, 0.01)" in shown


def test_grids_reach_the_report_in_either_order_and_never_that_of_other_data(command, folder, monkeypatch):
    monkeypatch.setattr(figures, "pictures", lambda drawings: [])
    monkeypatch.setattr(figures, "write_risk_png", lambda view, path: path.touch())
    grid = '[[sensitivity]]\nname = "who"\nvary = { "data.keep" = ["none", "baseline(marker) < 2"] }\n'
    (folder / "grids.toml").write_text(STUDY + grid, encoding="utf-8")
    sensitivity = f"sensitivity grids.toml {QUICK} --method map"

    def page():
        return (folder / "out" / "report.html").read_text(encoding="utf-8")

    # The grid is added to the study after its run, and a count that was withheld stays so.
    command(RUN)
    command("report out --withhold-under 5")
    assert "also in" in command(sensitivity).out
    assert "Eligibility criterion" in page()
    kept = (cohort().query("month == 0")["marker"] < 2).sum()
    assert kept % 5
    assert f">{kept}<" not in page()
    assert pd.read_csv("out/sensitivity.csv")["people"].tolist() == [400, 5 * round(kept / 5)]

    command(RUN)
    assert f">{kept}<" in page()

    data = cohort()
    data.loc[7, "marker"] += 0.01
    data.to_csv(folder / "cohort.csv", index=False)
    assert "'who'" in command(RUN).err
    assert "Eligibility criterion" not in page()
    (folder / "out" / "sensitivity.json").write_text("{")
    assert "cannot be read" in command("report out").err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("frobnicate", "frobnicate"),
        ("run study.toml", "--out"),
        ("run study.toml --out out --method guess", "guess"),
        ("run study.toml --out out --sampler stan", "stan"),
        ("run study.toml --out out --sampler pymc --method map", "goes with the method nuts"),
        ("run study.toml --out out --draws many", "many"),
        ("run study.toml --out out --draws 0", "draws"),
        ("run study.toml --out out --jobs 0", "jobs"),
        ("run study.toml --out out --seed=-1", "seed"),
        ("run study.toml --out out --bootstrap 1", "bootstrap"),
        ("run study.toml --out out --paths=-1", "--paths"),
        ("run study.toml --out cohort.csv", "Cannot write"),
        ("run absent.toml --out out", "absent.toml"),
        ("run bone_marow --out out", "Did you mean 'bone_marrow'"),
        ("check cohort.csv", "cohort.csv"),
        ("check study.toml --data absent.csv", "absent.csv"),
        ("sensitivity study.toml --out out", "no [[sensitivity]]"),
        ("report nowhere", "no saved results"),
        ("report cohort.csv", "not a file of results"),
        ("example nothing", "gallery"),
    ],
)
def test_a_mistake_gives_status_2_and_a_message(command, line, message):
    out, err = command(line, 2)
    assert message in err
    assert "Traceback" not in out + err


def test_as_a_process_it_imports_no_more_than_it_needs(monkeypatch):
    script = f"""
import sys
from bayes_gform.cli import main

def assert_spared(line, *modules):
    assert main(line.split()) == 0
    assert not sys.modules.keys() & modules, (line, sys.modules.keys() & modules)

assert_spared("--help", "pymc", "arviz", "pandas", "matplotlib")
assert_spared("check study.toml", "pymc", "arviz", "matplotlib")
assert_spared("{RUN}", "pymc", "arviz", "matplotlib.pyplot")
sys.exit(main(["check", "absent.toml"]))
"""
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert done.returncode == 2, done.stderr
    assert "Traceback" not in done.stderr
    assert "cohort, \\xe9" in done.stdout
