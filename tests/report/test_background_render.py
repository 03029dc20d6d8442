"""The second process that draws a short run's report. Each test has a fresh process, since it forks."""

import subprocess
import sys

import pytest

import bayes_gform as bg
from bayes_gform.report import background_render

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the first process draws")

SCRIPT = """
import multiprocessing, os, sys
import bayes_gform as bg
from bayes_gform.report import background_render
record, draw, first = bg.load("result.nc")._record, background_render.draw, os.getpid()
def drawing(record):
    print("first" if os.getpid() == first else "second", flush=True)
    return draw(record) if os.getpid() == first or sys.argv[1] == "lives" else 1 / 0
background_render.draw = drawing
try:
    with background_render.engaged(True) as renderer:
        renderer.begin(record)
        for name, content in renderer.finish(record).items() if sys.argv[1] != "interrupted" else sys.exit():
            open(name, "wb").write(content)
finally:
    assert not multiprocessing.active_children()
"""


def run(result, folder, fate):
    result.save(folder / "result.nc")
    done = subprocess.run([sys.executable, "-c", SCRIPT, fate], cwd=folder, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.split()


@pytest.mark.parametrize(("fate", "drawers"), [("lives", ["second"]), ("dies", ["second", "first"])])
def test_it_draws_the_same_files_and_the_first_process_does_if_it_dies(bootstrapped, tmp_path, fate, drawers):
    assert run(bootstrapped, tmp_path, fate) == drawers
    for name, content in background_render.draw(bg.load(tmp_path / "result.nc")._record).items():
        assert (tmp_path / name).read_bytes() == content


def test_it_does_not_outlive_a_run_that_fails(bootstrapped, tmp_path):
    assert "first" not in run(bootstrapped, tmp_path, "interrupted")
