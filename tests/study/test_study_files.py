"""Study files as people save them, their faults in plain words, and any text in place of any value."""

import contextlib
import copy
import datetime
import functools
import json
import operator
import tomllib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_gform as bg
from bayes_gform.study.loading import parse_study_text
from tests.formulas.expressions import expressions, soup
from tests.study.files import COHORT, STUDY

KEYS = tomllib.loads(STUDY)


def places(value, path=()):
    """The path to every value, at any depth."""
    items = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    return [each for key, item in items for each in [(*path, key), *places(item, (*path, key))]]


def at(keys, path):
    return functools.reduce(operator.getitem, path, keys)


def changed(path, value):
    keys = copy.deepcopy(KEYS)
    at(keys, path[:-1])[path[-1]] = value
    return keys


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows(tmp_path, encoding):
    (tmp_path / "data").mkdir()
    COHORT.to_csv(tmp_path / "data" / "cohort.csv", index=False)
    text = STUDY.replace('"data/cohort.csv"', r"'data\cohort.csv'").replace("\n", "\r\n")
    (tmp_path / "study.toml").write_bytes(text.encode(encoding))
    study = bg.Study.from_file(tmp_path / "study.toml")
    assert study.check() == bg.Study(**KEYS).check(COHORT)
    assert study.title == "Zürich"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("data/cohort", r"C:\Users\me\cohort", "Write a Windows path with /"),
        ("data/cohort", r"data\table", "backslash that TOML read as an escape"),
        ('"never"', "\u201cnever\u201d", "curly quotes"),
        ("title", "titel", "Unknown key 'titel'. Did you mean 'title'"),
        ("otherwise", "otherwize", "model 2: Unknown key 'otherwize'. Did you mean 'otherwise'"),
        ('"binary"', '"binery"', "model 2: family: 'binery' is not known. Did you mean 'binary'"),
        ('id = "id"\n', "", "The key 'id' is needed"),
        ("[[measure]]", "[measure]", r"double brackets"),
        ("A ~ L", "A ~ lgo(L)", "Unknown function 'lgo'"),
        ('"normal"', '"truncated_normal"', "give the key 'lower', 'upper' or both"),
        ("clip = [-9, 9]", "absorbing = true", "'absorbing' does not apply to the normal family"),
        ("normal(0, 1)", "normal(0, -1)", "sd must be a finite positive number"),
        ('reference = "never"', 'reference = "nevr"', "Did you mean 'never'"),
        ("below {x}", "below", r"Put \{x\} in the name"),
        ("x = [0, 1]", "x = [1, 1]", "Two regimes are called 'below 1'"),
        ('when = "L < x"', "", "'initiate' needs 'when'"),
        ("q = 0.5", "", "'quantile' and 'q' go together"),
        ('name = "median"', 'name = "L"', "The name 'L' is taken"),
        ("total =", "L =", "'L' is defined more than once"),
        ("keep =", "gap = 3\nkeep =", "'gap' does not apply to layout"),
        ("level = 0.9", "level = 95", "level: Input should be less than 1"),
    ],
)
def test_faults_are_named(tmp_path, old, new, message):
    (tmp_path / "study.toml").write_text(STUDY.replace(old, new), encoding="utf-8")
    with pytest.raises(bg.StudyError, match=message):
        bg.Study.from_file(tmp_path / "study.toml")


def test_faults_in_several_sections_come_together():
    text = STUDY.replace("otherwise", "otherwize").replace("grace", "grase").replace("horizon", "horizont")
    with pytest.raises(bg.StudyError, match=r"(?s)3 problems.*otherwize.*grase.*horizont"):
        bg.Study(**tomllib.loads(text))


def test_a_study_survives_being_saved_and_cannot_be_changed():
    study = bg.Study(**KEYS)
    assert bg.Study(**json.loads(study.to_json())) == study
    with pytest.raises(ValueError, match="frozen"):
        study.title = "Other"


SCALARS = st.one_of(
    st.booleans(),
    st.integers(-(2**63), 2**63 - 1),
    st.integers(-1, 4),
    st.floats(),
    st.just(datetime.date(2020, 1, 1)),
    st.sampled_from(["", "L", "A", "Y", "t", "id", "W", "high", "total", "event", "python: f", "'a'", "NA"]),
    soup(4),
    expressions(["L", "A", "Y", "W", "t", "NA", "'a'"]),
)
NAMES = sorted({key for kind in (bg.Data, bg.Missing, bg.Model, bg.Regime, bg.Measure) for key in kind.model_fields})
VALUES = (
    SCALARS | st.lists(SCALARS, max_size=3) | st.dictionaries(st.sampled_from([*NAMES, "A", "W"]), SCALARS, max_size=2)
)
NEW_KEYS = [
    (*path, key)
    for path, kind in [
        (("data",), bg.Data),
        (("missing",), bg.Missing),
        (("model", 0), bg.Model),
        (("model", 2), bg.Model),
        (("regime", 0), bg.Regime),
        (("measure", 0), bg.Measure),
    ]
    for key in kind.model_fields
]


@settings(max_examples=300)
@given(st.sampled_from(places(KEYS) + NEW_KEYS), VALUES)
def test_any_value_gives_a_checked_study_or_our_own_error(path, value):
    with contextlib.suppress(bg.GformError):
        assert bg.Study(**changed(path, value)).check(COHORT)["regimes"][0] == "natural"


@settings(max_examples=150)
@given(st.integers(0, len(STUDY)), st.integers(0, 12), soup(3) | st.text(max_size=4))
def test_any_edit_of_the_text_gives_a_study_or_our_own_error(start, length, inserted):
    with contextlib.suppress(bg.StudyError):
        assert bg.Study(**parse_study_text(STUDY[:start] + inserted + STUDY[start + length :])).models


def test_no_text_in_a_study_runs_code(tmp_path, monkeypatch):
    """Each of these would leave a file behind if it were run, wherever it stands."""
    monkeypatch.chdir(tmp_path)
    call = "__import__('pathlib').Path('ran').touch()"
    texts = ["open('ran', 'w')", call, f"Y ~ I({call})", f"normal({call}, 1)", f"python: {call}"]
    accepted = set()
    for path in (path for path in places(KEYS) if isinstance(at(KEYS, path), str | int)):
        for text in texts:
            with contextlib.suppress(bg.GformError):
                bg.Study(**changed(path, text)).check(COHORT)
                accepted.add(path[0] if path[0] == "sensitivity" else path[-1])
    assert not list(tmp_path.iterdir())
    assert accepted == {"title", "file", "name", "sensitivity"}
