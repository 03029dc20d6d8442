"""Everything that an analysis leaves behind, with no person-level data in it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from bayes_gform.results.parts import (
    Bootstrap,
    ChosenDefault,
    CohortSize,
    Description,
    FittedModel,
    Fitting,
    Grid,
    Simulation,
)
from bayes_gform.runtime.errors import OutputError
from bayes_gform.runtime.findings import Finding, accepted, standing

DESCRIPTIONS = ("flow", "cohort", "follow_up", "at_risk", "followers")
"""The record's tables that describe the data, and check nothing."""

EFFECT_COLUMNS = ["by", "value", "variable", "regime", "estimate", "lower", "upper"]

SUMMARIES = ["mean", "sd", "median", "q1", "q3"]
"""The columns of the table ``cohort`` that describe a continuous variable."""


@dataclass(frozen=True, kw_only=True)
class Metadata:
    """The part of a record that is neither arrays nor tables. ``result.nc`` holds it as JSON, in ``about``."""

    study: Mapping[str, Any]
    """Under its file's keys, with defaults left out. It is never validated: an old study need not be valid today."""
    title: str
    time_name: str
    level: float
    fit: Fitting
    cohort: CohortSize
    models: tuple[FittedModel, ...]
    choices: tuple[ChosenDefault, ...] = ()
    simulated: Simulation | None = None
    bootstrap: Bootstrap | None = None
    description: Description | None = None
    remarks: tuple[str, ...] = ()
    """What was inferred."""
    findings: tuple[Finding, ...] = ()
    """The warnings, and the stops that the study accepts."""
    fit_findings: tuple[Finding, ...] = ()
    """Those that were known before simulating."""
    checksums: Mapping[str, int] = field(default_factory=dict)
    """Of each column that the simulation rests on, by which a sensitivity grid is known to be of the same data."""
    grids: tuple[Grid, ...] = ()
    withheld_below: int | None = None
    """Set only in a copy that is made for showing."""


@dataclass(frozen=True, kw_only=True)
class Record(Metadata):
    """What ``result.nc`` holds.

    Its root has the attributes ``format`` and ``format_version``, which rises with any change that an earlier release
    would misread; ``seed``; ``study``, ``versions``, ``about`` and ``tables``, as JSON; and ``digest``, the SHA-256 of
    the groups, ``about`` and ``tables``.

    Attributes
    ----------
    groups
        ``posterior``: coefficients by chain and draw. A point estimate has one draw for each imputed set.
        ``sample_stats``: the sampler's statistics, in total and by block.
        ``estimates``: ``value`` by chain, draw, quantity, regime, group and time, where ``measure``, ``variable`` and
        ``among`` label the quantities; and ``hazard_ratio`` by chain, draw, event, regime, group and period.
        With ``[[contrast]]``, ``pair_hazard_ratio`` has the pairs in place of the regimes.
        ``noisy``, ``noise_base``: the same by ``repeat``. The root mean square of their difference is ``mcse``.
        ``bootstrap``, ``bootstrap_coefficients``: estimates and coefficients by ``replicate``.
        ``bootstrap_point``, ``bootstrap_point_coefficients``: beside a posterior, those at its mode.
    tables
        ``parameters``: each term's ``ess_bulk``, ``r_hat`` and whether it was ``dropped``.
        ``flow``, ``cohort``, ``follow_up``, ``at_risk``, ``followers``: the cohort's description.
        ``shapes``: the largest curves and pairs of ``flexible()``.
        ``effects``: the curves of ``effect_by``.
        The others are the checks', as ``diagnostics/catalogue.py`` lists them.
    data_file
        Where the data are on this machine. The file holds only the way there from its own folder.
    """

    groups: Mapping[str, xr.Dataset] = field(default_factory=dict)
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    data_file: Path | None = None

    @property
    def simulation(self) -> Simulation:
        if self.simulated is None:
            raise OutputError("This is a fit, which has not been simulated. Open it with load_fit, and simulate it.")
        return self.simulated

    @property
    def is_point(self) -> bool:
        return self.fit.method in ("map", "mle")

    @property
    def is_prior(self) -> bool:
        return self.fit.method == "prior"

    @property
    def end_outcomes(self) -> list[FittedModel]:
        """The models of outcomes that are measured once, at the end."""
        return [model for model, keys in zip(self.models, self.study["model"], strict=True) if "at" in keys]

    @property
    def measure_names(self) -> list[str]:
        """Of the study's own ``[[measure]]`` tables."""
        return [measure["name"] for measure in self.study.get("measure", [])]

    @property
    def accepted_codes(self) -> list[str]:
        return list(self.study.get("checks", {}).get("accept", ()))

    @property
    def warnings(self) -> list[str]:
        return [str(finding) for finding in standing(self.findings, self.accepted_codes)]

    @property
    def accepted(self) -> list[str]:
        """The findings that are notes, because the study accepts their codes."""
        return [str(finding) for finding in accepted(self.findings, self.accepted_codes)]

    @property
    def notes(self) -> list[str]:
        return [*self.remarks, *self.accepted]

    @property
    def draws(self) -> xr.Dataset:
        return self.groups["estimates"]

    def adding(
        self,
        *,
        groups: Mapping[str, xr.Dataset] | None = None,
        tables: Mapping[str, pd.DataFrame] | None = None,
        notes: Iterable[str] = (),
        warnings: Iterable[Finding] = (),
    ) -> "Record":
        """A note or a warning that the record already holds is not repeated. To change a part, use ``replace``."""
        findings = [*self.findings, *(finding.without_people() for finding in warnings)]
        return replace(
            self,
            groups={**self.groups, **(groups or {})},
            tables={**self.tables, **(tables or {})},
            remarks=tuple(dict.fromkeys([*self.remarks, *notes])),
            findings=tuple(dict.fromkeys(findings)),
        )

    def measure(self, kind: str, dimension: str = "variable") -> xr.DataArray:
        """The draws of one kind of measure, by chain, draw, regime, group, time and variable."""
        values = self.draws["value"]
        chosen = values.isel(quantity=(values["measure"] == kind).values)
        names = chosen["variable"].values
        labelled = (
            chosen.drop_vars(["measure", "variable", "among"])
            .rename(quantity=dimension)
            .assign_coords({dimension: names})
        )
        return labelled.transpose("chain", "draw", "regime", "group", "time", dimension).rename(kind)
