"""Edwards's simulations of missing and misclassified causes of death, and one of causes missing not at random.

Bias, its SD and MSE are those of the risk difference at the posterior mode, against each cohort's own full-data
estimate. The last column compares it with the population's. The sensitivities and specificities are our choice.

Two findings differ from the paper's. The SD of bias is larger, since it depends on the share of deaths from cause j and
on how missingness follows X and Z, which the paper does not give. And when U drives missingness, the errors of the two
risks cancel at 75% missing, whereas the paper's bias goes on growing.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

import bayes_gform as bg
from benchmarks.edwards_cohorts import TABLE_1, TABLE_2, Missingness, World, draw_cohort, hide, misclassify, true_risk
from benchmarks.replication import Row, markdown, parser, replicate, with_error

WORLDS = {"table 1": TABLE_1, "table 2": TABLE_2}
SHARES_MISSING = (0.05, 0.25, 0.5, 0.75)
RATES = ((0.95, 0.95), (0.8, 0.9), (0.6, 0.9))
ODDS_RATIO = 3.0
REGIMES = ("natural", "exposed", "unexposed")

AT_RANDOM = "Causes missing at random"
UNMEASURED = "Missingness driven by an unmeasured variable"
MISCLASSIFIED = "Misclassified causes"
BY_CAUSE = "Missingness that depends on the cause"

Cell = tuple[str, str, str, pd.DataFrame, dict[str, Any]]
"""A table, the state of the data, the analysis, the data, and what the analysis adds to the cause model."""


def estimate(frame: pd.DataFrame, **assumptions: Any) -> dict[str, float]:
    """The risks of death from cause j, in percent, by the posterior mode under Edwards's penalty."""
    study = bg.Study(
        data=bg.Data(id="id", time="time"),
        models=[
            bg.Model(formula="death ~ X + Z", family="event"),
            bg.Model(formula="cause ~ X + Z", family="cause", of="death", prior="penalty(0.1)", **assumptions),
        ],
        regimes=[bg.Regime(name="exposed", set={"X": 1}), bg.Regime(name="unexposed", set={"X": 0})],
    )
    # No covariate is drawn, so one path a person is exact.
    result = study.fit(frame, method="map", jobs=1, progress=False).simulate(
        simulations=1, checks=False, progress=False
    )
    risks = result.risk.sel(event="death:1", regime=list(REGIMES)).values.ravel()
    return dict(zip(REGIMES, 100 * risks, strict=True))


def _cells(world: World, frame: pd.DataFrame, rng: np.random.Generator) -> Iterator[Cell]:
    hidden = functools.partial(hide, frame, world, rng=rng)
    if world.u_effect:
        for share in SHARES_MISSING:
            yield UNMEASURED, f"{share:.0%} missing", "at random", hidden(Missingness(share, u_odds_ratio=1 / 3)), {}
        return
    for share in SHARES_MISSING:
        yield AT_RANDOM, f"{share:.0%} missing", "at random", hidden(Missingness(share)), {}
    selected = hidden(Missingness(0.5, cause_odds_ratio=ODDS_RATIO))
    yield BY_CAUSE, "50% missing", "at random", selected, {}
    missing = {"formula": "X + Z", "odds_ratio": {"1": ODDS_RATIO}}
    yield BY_CAUSE, "50% missing", f"odds ratio {ODDS_RATIO:g}", selected, {"missing": missing}
    for sensitivity, specificity in RATES:
        data, recorded = f"Se {sensitivity}, Sp {specificity}", misclassify(frame, sensitivity, specificity, rng)
        yield MISCLASSIFIED, data, "standard", recorded, {}
        rates = {"cause": "1", "sensitivity": sensitivity, "specificity": specificity}
        yield MISCLASSIFIED, data, "corrected", recorded, {"misclassification": rates}


def analyse(world: str, cohort: int) -> list[Row]:
    """One cohort in full, and then as each cell of its tables spoils it."""
    rng = np.random.default_rng([list(WORLDS).index(world), cohort])
    frame = draw_cohort(WORLDS[world], rng).astype({"id": str})
    cells = [("", "full", "standard", frame, {}), *_cells(WORLDS[world], frame, rng)]
    return [
        {"table": table, "data": data, "analysis": analysis} | estimate(spoilt, **assumptions)
        for table, data, analysis, spoilt, assumptions in cells
    ]


def performance(cell: pd.DataFrame, full: pd.DataFrame, world: World) -> Row:
    """Bias is against each cohort's own full-data estimate, and in the last column against the population's truth."""
    difference = cell["exposed"] - cell["unexposed"]
    error = difference - (full["exposed"] - full["unexposed"])
    return {
        "natural": f"{cell['natural'].mean():.1f}",
        "X = 1": f"{cell['exposed'].mean():.1f}",
        "X = 0": f"{cell['unexposed'].mean():.1f}",
        "difference": f"{difference.mean():.1f}",
        "bias": with_error(error, 3),
        "SD of bias": f"{error.std():.2f}",
        "MSE": with_error(error**2),
        "bias of natural": with_error(cell["natural"] - full["natural"], 3),
        "bias against truth": with_error(difference - 100 * (true_risk(world, 1) - true_risk(world, 0))),
    }


def tables(rows: pd.DataFrame) -> str:
    rows, sections = rows.set_index("cohort"), []
    for title in (AT_RANDOM, UNMEASURED, MISCLASSIFIED, BY_CAUSE):
        cells = rows[rows["table"] == title]
        world = cells["world"].iloc[0]
        full = rows[(rows["world"] == world) & (rows["data"] == "full")]
        table = [
            {"data": data, "analysis": analysis} | performance(cell, full, WORLDS[world])
            for (data, analysis), cell in pd.concat([full, cells]).groupby(["data", "analysis"], sort=False)
        ]
        sections.append(f"### {title}\n\n{markdown(table)}")
    return "\n\n".join(sections)


def main(arguments: Sequence[str] | None = None) -> None:
    given = parser("edwards", __doc__, cohorts=500).parse_args(arguments)
    tasks = [{"world": world, "cohort": cohort} for cohort in range(given.cohorts) for world in WORLDS]
    print(tables(replicate(analyse, tasks, given.results, given.jobs)))


if __name__ == "__main__":
    main()
