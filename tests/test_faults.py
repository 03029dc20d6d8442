"""What a run of the command leaves behind when something goes wrong."""

import shutil
import signal
import subprocess
import sys
import time

import pandas as pd
import pytest

import bayes_gform as bg
from bayes_gform.cli import main
from tests.cohorts import followed

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")

STUDY = """
data = { file = "cohort.csv", id = "id", time = "t" }
model = [{ formula = "L ~ lag(L) + lag(A)", family = "normal" }, { formula = "A ~ L", family = "binary" },
         { formula = "Y ~ A + L", family = "event" }]
regime = [{ name = "always", set = { A = 1 } }]
sensitivity = [{ name = "prior", vary = { "Y.prior" = ["normal(0, 0.1)", "normal(0, 5)"] } }]
"""
SHORT = ["--draws", "50", "--chains", "2", "--simulations", "300"]
POINT = ["--method", "mle", "--simulations", "300"]
# Far less than the work that is interrupted would take, and far more than stopping does on a busy machine.
SECONDS_TO_STOP = 60

FULL_DISK = """
import resource
from bayes_gform.api import output_folder
write_csv = output_folder.write_csv
def write_with_little_room(*arguments):
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
    write_csv(*arguments)
output_folder.write_csv = write_with_little_room
"""
KILLED_WHILE_WRITING = """
import os, signal
from bayes_gform.api.result import Result
Result.save = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
"""
SAYS_WHEN_SAMPLING = """
import contextlib
from bayes_gform.inference import fitting
def advance(share, said=[]):
    if share > 0 and not said:
        said.append(print("Under way", file=sys.stderr, flush=True))
fitting.bar = lambda *_: contextlib.nullcontext(advance)
"""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    followed(300).to_csv(folder / "cohort.csv", index=False)
    (folder / "study.toml").write_text(STUDY)
    return folder / "study.toml"


@pytest.fixture(scope="module")
def earlier(study):
    """In a fresh process, like the runs that are compared with it digit for digit."""
    command = ["-m", "bayes_gform", "run", str(study), "--out", str(study.parent / "earlier"), "--quiet", *SHORT]
    subprocess.run([sys.executable, *command], check=True, stdout=subprocess.DEVNULL)
    return study.parent / "earlier"


@pytest.fixture
def out(earlier, tmp_path):
    return shutil.copytree(earlier, tmp_path / "out")


@pytest.fixture
def no_report(monkeypatch):
    """Drawing it would take most of a test's time."""
    monkeypatch.setattr("bayes_gform.api.output_folder.write_report", lambda *_: None)


@pytest.fixture
def start(study):
    """Starts the command in a process of its own, after some code that plants a fault."""
    children = []

    def start(out, options, planted=""):
        # A shell that runs the tests in the background would have its children ignore Ctrl-C.
        code = f"import signal, sys\nsignal.signal(signal.SIGINT, signal.default_int_handler)\n{planted}\n"
        code += "from bayes_gform.cli import main\nsys.exit(main(sys.argv[1:]))"
        command = [sys.executable, "-c", code, "run", str(study), "--out", str(out), "--jobs", "2", *options]
        children.append(subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True))
        return children[-1]

    yield start
    for child in children:
        child.kill()
        child.communicate()


def ended(child, timeout=300):
    said = child.communicate(timeout=timeout)[1]
    assert "Traceback" not in said
    return child.returncode, said


def interrupted(child, after):
    assert any(line.startswith(after) for line in child.stderr)
    time.sleep(0.5)
    child.send_signal(signal.SIGINT)
    return ended(child, SECONDS_TO_STOP)


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def run_again(study, out, options, capsys):
    assert main(["run", str(study), "--out", str(out), *options]) == 0
    assert not (out / "unfinished").exists()
    return capsys.readouterr().err


def test_an_unwritable_folder_is_found_before_sampling(start, tmp_path):
    # Permissions would not stop root, but nobody can make a folder inside a file.
    (tmp_path / "file").touch()
    status, said = ended(start(tmp_path / "file" / "out", SHORT))
    assert status == 2
    assert f"Cannot write to {tmp_path / 'file' / 'out'}" in said
    assert "Sampling" not in said


def test_a_failed_write_leaves_earlier_results_whole(start, out, earlier):
    status, said = ended(start(out, POINT, FULL_DISK))
    assert status == 2
    assert f"Cannot write to {out}: File too large" in said
    assert files(out) == files(earlier)
    assert len(list(out.iterdir())) == len(files(earlier))


@pytest.mark.usefixtures("no_report")
def test_a_killed_run_leaves_earlier_results_whole_and_its_bootstrap_resumes(start, out, earlier, study, monkeypatch):
    options = [*POINT, "--bootstrap", "20"]
    assert ended(start(out, options, KILLED_WHILE_WRITING))[0] == -signal.SIGKILL
    assert files(out) == files(earlier) | {".bayes-gform-lock": b""}
    monkeypatch.setattr("bayes_gform.resampling.bootstrap.resampling.Replicator.fit", None)
    assert main(["run", str(study), "--out", str(out), *options]) == 0
    assert pd.read_csv(out / "contrasts.csv")["boot_sd"].notna().all()
    assert not list(out.glob(".*"))


def test_the_results_outlast_a_failure_of_the_report(study, out, monkeypatch, capsys):
    with monkeypatch.context() as patch:
        patch.setattr("bayes_gform.api.result.Result.report", lambda *_: 1 / 0)
        assert main(["run", str(study), "--out", str(out), *POINT]) == 2
    assert f"bayes-gform report {out}" in capsys.readouterr().err
    assert bg.load(out).risk.sizes["draw"] == 1
    # The earlier report would pass for this run's.
    assert not (out / "report.html").exists()
    assert main(["report", str(out)]) == 0
    assert (out / "report.html").exists()


@pytest.mark.usefixtures("no_report")
def test_a_fit_outlasts_a_failure_in_simulating(study, out, earlier, capsys):
    broken = study.with_name("broken.toml")
    broken.write_text(STUDY.replace("{ A = 1 }", "{ A = 'log(L) > 0' }"))
    assert main(["run", str(broken), "--out", str(out), *SHORT]) == 2
    assert "The fit is kept" in capsys.readouterr().err
    assert files(out) == files(earlier)
    said = run_again(study, out, SHORT, capsys)
    assert "Resuming" in said and "Sampling" not in said
    assert all(files(out)[name] == content for name, content in files(earlier).items() if name.endswith(".csv"))


def test_ctrl_c_while_sampling_leaves_no_trace(start, out, earlier):
    child = start(out, ["--draws", "100000", "--chains", "8"], SAYS_WHEN_SAMPLING)
    assert interrupted(child, "Under way")[0] == 130
    assert files(out) == files(earlier)
    assert list(out.rglob("*.nc")) == [out / "result.nc"]


@pytest.mark.usefixtures("no_report")
def test_ctrl_c_while_simulating_keeps_the_fit(start, out, earlier, study, capsys):
    status, said = interrupted(start(out, [*SHORT[:-1], "200000000"]), "Simulating")
    assert status == 130
    assert "The fit is kept" in said
    assert files(out) == files(earlier)
    assert "Resuming" in run_again(study, out, SHORT, capsys)
    assert files(out)["contrasts.csv"] == files(earlier)["contrasts.csv"]


def test_the_sensitivity_command_resumes_too(study, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    command = ["sensitivity", str(study), "--out", str(tmp_path), "--method", "map", "--simulations", "300"]
    with monkeypatch.context() as patch:
        patch.setattr("bayes_gform.resampling.sensitivity.analysis.simulate_points", interrupt)
        assert main(command) == 130
    expected = bg.Study.from_file(study).fit(method="map").sensitivity(simulations=300).table
    monkeypatch.setattr("bayes_gform.resampling.sensitivity.analysis._refit", None)
    assert main(command) == 0
    assert {path.name for path in tmp_path.iterdir()} == {
        "sensitivity.csv",
        "sensitivity.json",
        "tipping_points.csv",
        "sensitivity_1.png",
    }
    written = pd.read_csv(tmp_path / "sensitivity.csv")
    assert list(written) == list(expected)
    assert written["estimate"].tolist() == pytest.approx(expected["estimate"].tolist())
