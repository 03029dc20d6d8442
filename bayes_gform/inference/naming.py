"""The names of the posterior's variables, which the PyMC model, the trace and the saved file share."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from bayes_gform.inference.problem import Problem


def safe_name(name: str) -> str:
    """NetCDF reads a slash as a group, and PyMC a double colon as a nested model."""
    cleaned = re.sub(r"[/\x00-\x1f]|::|^:|:$", "_", name)
    return f"{cleaned}_" if cleaned in ("chain", "draw", "replicate", ".") else cleaned


@dataclass(frozen=True)
class Naming:
    """``scalars`` are the keys of parameters with one value, which have no dimension of their own."""

    variables: Mapping[str, str]
    scalars: frozenset[str]

    @classmethod
    def of(cls, problem: Problem, more_keys: Iterable[str] = ()) -> "Naming":
        variables: dict[str, str] = {}
        for key in dict.fromkeys([*problem.predictors, *more_keys]):
            name = safe_name(key)
            while any(name in (taken, f"{taken}_term") or taken == f"{name}_term" for taken in variables.values()):
                name += "_"
            variables[key] = name
        scalars = (key for key, each in problem.predictors.items() if each.scalar_priors and len(each.labels) == 1)
        return cls(variables, frozenset(scalars))

    def dimension(self, key: str) -> str | None:
        return None if key in self.scalars else f"{self.variables[key]}_term"
