import csv
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, wait

import pandas as pd
import pytest

import bayes_gform as bg
from bayes_gform.cli import main
from bayes_gform.runtime.files import locked, staged, write_csv


def test_formulas_stay_text_and_numbers_stay_numbers(tmp_path):
    live = ["=1+1", "+1", "-1+2", "@SUM(A1)", "\t=1", " \n=1"]
    table = pd.DataFrame(
        {"=head": live, "kind": pd.Categorical(live), "number": -1.5, "mixed": [-2, "é,=1", "a\r=1", *"bcd"]}
    )
    write_csv(table, tmp_path / "table.csv")
    with open(tmp_path / "table.csv", encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["'=head", "kind", "number", "mixed"]
    assert [row[:3] for row in rows] == [[f"'{text}", f"'{text}", "-1.5"] for text in live]
    assert [row[3] for row in rows[:3]] == ["-2", "é,=1", "a\n=1"]


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def write(folder, text, names, outdated=()):
    with staged(folder, outdated) as stage:
        for name in names:
            (stage / name).write_text(text)


def test_outdated_files_go_and_others_stay(tmp_path):
    write(tmp_path, "old", "abc")
    write(tmp_path, "new", "a", outdated="ab")
    assert contents(tmp_path) == {"a": "new", "c": "old"}


def test_a_file_that_cannot_be_replaced_undoes_the_rest(tmp_path, monkeypatch):
    write(tmp_path, "old", "ac")
    replace = os.replace

    def held_open(source, target):
        if target.name == "c":
            raise PermissionError(13, "It is open in a spreadsheet")
        replace(source, target)

    monkeypatch.setattr(os, "replace", held_open)
    with pytest.raises(bg.OutputError, match="open in a spreadsheet"):
        write(tmp_path, "new", "abc")
    assert contents(tmp_path) == {"a": "old", "c": "old"}


def test_files_are_as_open_to_colleagues_as_any_other_in_their_folder(tmp_path):
    """On Windows, a file keeps the permissions of the folder that it was made in."""
    (tmp_path / "plain").mkdir()
    (tmp_path / "plain.txt").touch()
    with staged(tmp_path) as stage:
        assert stage.stat().st_mode == (tmp_path / "plain").stat().st_mode
        (stage / "a").touch()
    assert (tmp_path / "a").stat().st_mode == (tmp_path / "plain.txt").stat().st_mode


def test_a_folder_stays_only_if_something_was_written(tmp_path):
    with locked(tmp_path / "new" / "empty"):
        pass
    assert not list(tmp_path.iterdir())
    with locked(tmp_path / "new"):
        write(tmp_path / "new", "text", "a")
    assert contents(tmp_path / "new") == {"a": "text"}


def test_writers_take_turns(tmp_path):
    write(tmp_path, "0", "n")

    def add_one(_):
        with staged(tmp_path) as stage:
            (stage / "n").write_text(str(int((tmp_path / "n").read_text()) + 1))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(add_one, range(40)))
    assert contents(tmp_path) == {"n": "40"}


HALF_WRITTEN = """
import pathlib, sys
from bayes_gform.runtime.files import staged
with staged(pathlib.Path(sys.argv[1])) as stage:
    (stage / "half").touch()
    print("Writing", flush=True)
    sys.stdin.read()
"""


@pytest.fixture
def other_run(tmp_path, monkeypatch):
    """A process that is in the middle of writing to the folder."""
    monkeypatch.setattr("bayes_gform.runtime.files._SECONDS_OF_PATIENCE", 0.01)
    command = [sys.executable, "-c", HALF_WRITTEN, str(tmp_path)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout.readline().strip() == b"Writing"
        yield process


def test_each_command_refuses_a_folder_that_is_in_use(tmp_path, other_run, capsys, monkeypatch):
    monkeypatch.setattr("bayes_gform.api.study.Study.check", lambda *_, **__: None)
    before = sorted(tmp_path.rglob("*"))
    out = str(tmp_path)
    for command in (["run", "bone_marrow", "--out"], ["sensitivity", "cause_specific", "--out"], ["report"]):
        assert main([*command, out]) == 2
        assert f"Another run is writing to {out}" in capsys.readouterr().err
    assert sorted(tmp_path.rglob("*")) == before


def test_a_python_call_waits_and_a_killed_run_leaves_it_neither_a_lock_nor_litter(tmp_path, other_run, capsys):
    with ThreadPoolExecutor(1) as pool:
        writing = pool.submit(write, tmp_path, "new", "a")
        try:
            while "Waiting for it to end" not in capsys.readouterr().err:
                assert not wait([writing], timeout=0.05).done
            assert not (tmp_path / "a").exists()
        finally:
            other_run.kill()
        writing.result()
    assert contents(tmp_path) == {"a": "new"}
