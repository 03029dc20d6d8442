import ast
import re
from pathlib import Path

import numpy as np

import bayes_gform as bg
from bayes_gform.runtime.findings import CODES
from tests.diagnostics.cohorts import ALWAYS, cohort, fit, study
from tests.messages import code_of, stops


def test_the_source_the_list_and_the_manual_hold_the_same_codes(request):
    texts, given = set(), set()
    for path in Path(bg.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))) if path.name != "findings.py" else ():
            texts |= {node.value} if isinstance(node, ast.Constant) else set()
            if isinstance(node, ast.Call) and ast.unparse(node.func) in ("Finding.warning", "Finding.stop"):
                given |= {each.value for each in node.args[:1] if isinstance(each, ast.Constant)}
    assert not given - set(CODES), "add these to CODES and to docs/warnings.md"
    assert not set(CODES) - texts, "no warning has these"
    page = (request.config.rootpath / "docs/warnings.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^\| `([a-z-]+)` \|", page, re.MULTILINE)) == sorted(CODES)


def faulty(**checks):
    frame = cohort(500, drift=1.5).assign(one=1)
    frame["K"] = np.random.default_rng(0).choice(["pink", "teal", "grey"], len(frame))
    regimes = [ALWAYS, {"name": "idle", "set": {"A": 0}, "when": "L > 99"}, {"name": "far", "set": {"L": 20}}]
    changes = {
        "L": {"clip": [-1, 1]},
        "Y": {"formula": "Y ~ A + L + one + lag(older)", "term_priors": {"L": "normal(0, 0.001)"}},
        "K": {"formula": "K ~ 1", "family": "ordinal"},
    }
    sections = {"derived": {"older": "L + 50"}, "checks": {"predictive": True, "weighting": True, **checks}}
    return study(regimes, sections=sections | {"simulation": {"horizon": 5}}, **changes), frame


def test_every_stop_is_listed_at_once():
    analysis, frame = faulty()
    frame = frame.assign(L=frame["L"].mask(frame.index % 20 == 0, 999))
    listed = stops(analysis, frame)
    assert "[level-order]" in listed
    assert "[missing-code]" in listed


def test_every_warning_of_a_faulty_run_has_a_known_code():
    analysis, frame = faulty(accept="level-order")
    before = analysis.check(frame)["warnings"]
    after = fit(analysis, frame, "laplace", 50).simulate(simulations=500, progress=False).warnings
    expected = {"collinear", "extrapolation", "idle-rule"}
    assert {*map(code_of, before)} == expected
    # The constant term is as constant under every regime, so the result has it as a note.
    assert {*(expected - {"collinear"}), "clipping", "natural-course", "outside-range"} <= {*map(code_of, after)}
    assert {*map(code_of, after)} <= set(CODES) - {"check-failed"}


def test_an_accepted_stop_or_warning_becomes_a_note():
    analysis, frame = faulty(accept=["level-order", "clipping"])
    described, result = analysis.check(frame), fit(analysis, frame).simulate(simulations=500, progress=False)
    assert "level-order" in map(code_of, described["notes"])
    assert {"level-order", "clipping"} <= {*map(code_of, result.notes)}
    assert not {"level-order", "clipping"} & {*map(code_of, [*described["warnings"], *result.warnings])}


def test_an_unknown_code_gets_a_note_with_the_nearest():
    notes = study(sections={"checks": {"accept": "positivty"}}).check(cohort(200))["notes"]
    assert "Did you mean 'positivity'" in " ".join(notes)
