"""Fills the HTML templates. Every value is escaped, so that users' text stays text."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jinja2

from bayes_gform.report.wording import printable, with_minus_signs


def _split_figures(cells: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Each one's estimate, and its interval with the brackets."""
    for cell in cells:
        estimate, bracket, limits = with_minus_signs(cell).partition("(")
        yield estimate, bracket + limits


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bayes_gform.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        # Each template is compiled to be used once, and optimising it takes longer than it saves.
        optimized=False,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["minus"] = with_minus_signs
    environment.filters["split_figures"] = _split_figures
    return environment


def render(template: str, **values: Any) -> str:
    return printable(_environment().get_template(template).render(values))
