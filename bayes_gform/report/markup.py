"""Fills the HTML templates. Every value is escaped, so that users' text stays text."""

import functools
from typing import Any

import jinja2

from bayes_gform.report.wording import printable, with_minus_signs


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bayes_gform.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["minus"] = with_minus_signs
    return environment


def render(template: str, **values: Any) -> str:
    return printable(_environment().get_template(template).render(values))
