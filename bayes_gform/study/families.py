"""The registry of families: a line for each, with its class and the keys that apply to it."""

import importlib
from dataclasses import dataclass
from typing import Any, Literal

BINARY_LINKS = ("logit", "probit", "cloglog", "cauchit", "log")
NORMAL_LINKS = ("identity", "log", "inverse")


@dataclass(frozen=True)
class Entry:
    """A family, as far as a study can know it without data. Callers ask these fields, and never test a name.

    ``where`` is the family's class, or its place under ``bayes_gform``, which is imported only when needed. ``keys``
    are those of ``[[model]]`` that only some families take, with ``transform`` for a function on the formula's left.
    A ``covariate`` is drawn along each path. The default comes first among ``links``. ``linked`` serves the other
    links, and ``learned`` a learner.

    ``values`` says what the variable holds: ``nominal`` and ``ordinal`` values are levels, and a ``semicontinuous``
    one is either exactly 0 or a positive amount.
    """

    where: str | type
    keys: tuple[str, ...] = ()
    role: Literal["covariate", "event", "censoring", "cause"] = "covariate"
    links: tuple[str, ...] = ()
    linked: str | None = None
    learned: str | None = None
    values: Literal["continuous", "semicontinuous", "count", "binary", "nominal", "ordinal"] = "continuous"
    has_heavy_tails: bool = False

    def takes(self, key: str) -> bool:
        shared = {
            "link": bool(self.links),
            "learner": self.learned is not None,
            "at": self.role == "covariate",
            "otherwise": self.role in ("covariate", "event"),
            "when": self.role != "cause",
        }
        return shared.get(key, key in self.keys)

    def load(self, has_learner: bool = False, has_other_link: bool = False) -> Any:
        where = self.where
        if has_learner and self.learned:
            where = self.learned
        elif has_other_link and self.linked:
            where = self.linked
        if not isinstance(where, str):
            return where
        module, _, name = where.rpartition(".")
        return getattr(importlib.import_module(f"bayes_gform.{module}"), name)


_ZERO_OR_ONE: dict[str, Any] = {"values": "binary", "links": BINARY_LINKS, "learned": "learners.learned.LearnedBinary"}

FAMILIES = {
    "binary": Entry("families.binary.Binary", ("absorbing", "offset"), **_ZERO_OR_ONE),
    "normal": Entry(
        "families.normal.Normal",
        ("transform", "clip", "offset"),
        links=NORMAL_LINKS,
        linked="families.normal_links.LinkedNormal",
        learned="learners.learned.LearnedNormal",
    ),
    "student_t": Entry("families.student_t.StudentT", ("transform", "clip", "offset"), has_heavy_tails=True),
    "truncated_normal": Entry(
        "families.truncated_normal.TruncatedNormal", ("transform", "clip", "offset", "lower", "upper")
    ),
    "hurdle": Entry(
        "families.hurdle.Hurdle",
        ("clip",),
        links=NORMAL_LINKS,
        linked="families.hurdle.LinkedHurdle",
        values="semicontinuous",
    ),
    "categorical": Entry(
        "families.categorical.Categorical", ("levels",), learned="learners.learned.LearnedCategorical", values="nominal"
    ),
    "ordinal": Entry("families.ordinal.Ordinal", ("levels", "offset"), values="ordinal"),
    "poisson": Entry("families.counts.Poisson", ("offset",), values="count"),
    "negative_binomial": Entry("families.counts.NegativeBinomial", ("offset",), values="count"),
    "event": Entry("families.binary.Binary", ("offset",), "event", **_ZERO_OR_ONE),
    "censoring": Entry("families.latent.lost.Censoring", ("dead", "offset"), "censoring", **_ZERO_OR_ONE),
    "cause": Entry(
        "families.latent.cause.Cause", ("levels", "of", "misclassification", "missing"), "cause", values="nominal"
    ),
}


def entry_of(family: str) -> Entry:
    """For saved results, which may name a family that only the program which made them had registered."""
    return FAMILIES.get(family, Entry(family))


def families_with(key: str) -> list[str]:
    return [name for name, entry in FAMILIES.items() if entry.takes(key)]
