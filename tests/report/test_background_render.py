"""The second process that draws a short run's report."""

import pytest

from bayes_gform.parallel import helper
from bayes_gform.report import background_render


@pytest.fixture(scope="module")
def drawn_here(bootstrapped):
    return background_render.draw(bootstrapped._record)


def drawn_in_background(record):
    with background_render.engaged(True) as engaged:
        engaged.begin(record)
        return engaged.finish(record)


def test_it_draws_the_same_files(bootstrapped, drawn_here, monkeypatch):
    monkeypatch.setattr(background_render, "draw", lambda _: pytest.fail("the first process drew the report"))
    assert drawn_in_background(bootstrapped._record) == drawn_here


@pytest.mark.parametrize("program", ["raise SystemExit(1)", "import sys; sys.stdout.buffer.write(b'\\x80\\x04\\x95')"])
def test_the_first_process_draws_them_if_it_dies(bootstrapped, drawn_here, monkeypatch, program):
    monkeypatch.setattr(helper, "_PROGRAM", program)
    assert drawn_in_background(bootstrapped._record) == drawn_here


def test_it_does_not_outlive_a_run_that_fails():
    with pytest.raises(KeyboardInterrupt), background_render.engaged(True) as engaged:
        raise KeyboardInterrupt
    assert engaged._process.poll() is not None
