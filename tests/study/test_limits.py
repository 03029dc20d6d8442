"""Past a limit the refusal is clear, and comes before memory or time is spent."""

import json
import subprocess
import sys

import pytest

import bayes_gform as bg
from tests.study.oversized import ACCEPTED, REFUSED

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")


@pytest.fixture(scope="module")
def messages(pytestconfig):
    command = [sys.executable, "-m", "tests.study.oversized"]
    finished = subprocess.run(command, capture_output=True, text=True, cwd=pytestconfig.rootpath)
    assert finished.returncode == 0, finished.stdout[-500:] + finished.stderr[-3000:]
    return dict(map(json.loads, finished.stdout.splitlines()))


@pytest.mark.parametrize("name", REFUSED)
def test_refused(messages, name):
    assert REFUSED[name][1] in messages[name]
    assert len(messages[name]) < 500


@pytest.mark.parametrize("name", ACCEPTED)
def test_accepted(messages, name):
    assert messages[name] is None


def test_a_data_file_in_place_of_the_study(tmp_path):
    (tmp_path / "cohort.csv").write_text("1,2,3\n" * 200_000)
    with pytest.raises(bg.StudyError, match="Is it the data"):
        bg.Study.from_file(tmp_path / "cohort.csv")
