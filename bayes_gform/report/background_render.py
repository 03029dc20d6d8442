"""Draws a run's report in a second process, which loads Matplotlib while the first is still fitting.

That is a fifth of a short run. Whatever goes wrong there, the first process draws the report itself, and so meets the
same fault and can explain it.
"""

import contextlib
import io
import os
import pickle
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TYPE_CHECKING

from bayes_gform.parallel.helper import helper

if TYPE_CHECKING:
    from bayes_gform.results.record import Record

REPORT_FILE, RISK_FILE = "report.html", "risk.png"


def draw(record: "Record") -> dict[str, bytes]:
    """The content of each file, by name."""
    from bayes_gform.report import figures
    from bayes_gform.report.page import report_html
    from bayes_gform.report.view import View

    view, picture = View(record), io.BytesIO()
    page = report_html(view)
    figures.write_risk_png(view, picture)
    return {REPORT_FILE: page.encode(), RISK_FILE: picture.getvalue()}


class BackgroundRenderer:
    """Without a ``process`` it draws in this one."""

    def __init__(self, process: "subprocess.Popen[bytes] | None" = None) -> None:
        self._process = process
        self._answer: Future[tuple[bytes, bytes]] | None = None

    def begin(self, record: "Record") -> None:
        if self._process is not None:
            messenger = ThreadPoolExecutor(1)
            self._answer = messenger.submit(self._process.communicate, pickle.dumps(record))
            messenger.shutdown(wait=False)

    def finish(self, record: "Record") -> dict[str, bytes]:
        if self._process is not None and self._answer is not None and self._answer.exception() is None:
            with contextlib.suppress(pickle.UnpicklingError, EOFError):
                return dict(pickle.loads(self._answer.result()[0]))  # noqa: S301 - from this program's own child
        return draw(record)


@contextlib.contextmanager
def engaged(has_spare_core: bool) -> Iterator[BackgroundRenderer]:
    with helper(__name__, is_wanted=has_spare_core) as process:
        yield BackgroundRenderer(process)


def serve(_: str) -> None:
    """The second process. If the first dies, the pipe closes, and that ends this one."""
    if hasattr(os, "nice"):
        # Its loading is not urgent, and would take a core from reading the data.
        os.nice(5)
    answer, sys.stdout = sys.stdout.buffer, sys.stderr
    from bayes_gform.report import figures, markup

    figures.rehearse()
    markup.rehearse()
    answer.write(pickle.dumps(draw(pickle.load(sys.stdin.buffer))))  # noqa: S301 - from the parent
    answer.flush()
