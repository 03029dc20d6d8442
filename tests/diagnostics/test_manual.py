import re

import bayes_gform as bg
from bayes_gform.diagnostics.catalogue import CHECKS


def in_code(request, page):
    text = (request.config.rootpath / "docs" / page).read_text(encoding="utf-8")
    return set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", text))))


def test_every_table_is_in_the_manual(request):
    assert not set(CHECKS) - in_code(request, "checks.md")


def test_every_public_name_is_in_the_reference(request):
    members = {name for each in (bg.Fit, bg.Result, bg.SensitivityResult) for name in vars(each)}
    members |= {name for name in vars(bg.Study) if not name.startswith("model_")}
    public = {name for name in members if not name.startswith("_")} | set(bg.__all__)
    assert not public - in_code(request, "python.md")
