"""Hides a third of the causes of death in Byar and Green's oestrogen trial, and compares with the full data.

The data are R/prostate.csv in the GitHub repository palolili23/SER_competing_events_workshop. The columns needed are
patno, rx, dtime, status, age, pf, hx and hg.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_gform as bg
from benchmarks.replication import Row, final_risks, markdown, parser, replicate, with_error

LAST_MONTH = 59
ARMS = {"placebo": 0, "5.0 mg estrogen": 1}
ESTIMANDS = ("placebo", "oestrogen", "difference")
_COVARIATES = "active + cut(age, [60, 75]) + hx + I(hg < 12)"

STUDY = bg.Study(
    data=bg.Data(
        id="patno",
        time="month",
        layout="persons",
        exit="dtime",
        grid={"start": 0, "stop": LAST_MONTH},
        columns={
            "active": "pf == 'normal activity'",
            "death": "where(exited() and status == 'alive', NA, exited())",
            "cause": "where(death == 1, recorded, NA)",
        },
    ),
    models=[
        bg.Model(formula=f"death ~ oestrogen * (month + I(month**2)) + {_COVARIATES}", family="event"),
        bg.Model(formula=f"cause ~ oestrogen + month + {_COVARIATES}", family="cause", of="death"),
    ],
    regimes=[bg.Regime(name="placebo", set={"oestrogen": 0}), bg.Regime(name="oestrogen", set={"oestrogen": 1})],
    reference="placebo",
    report={"times": [LAST_MONTH]},
)


def read_trial(path: str | Path) -> pd.DataFrame:
    """The placebo and high-dose arms, with the ``recorded`` cause of each death up to the last month."""
    trial = pd.read_csv(path, usecols=["patno", "rx", "dtime", "status", "age", "pf", "hx", "hg"])
    trial = trial[trial["rx"].isin(list(ARMS))]
    cause = trial["status"].eq("dead - prostatic ca").map({True: "prostate", False: "other"})
    died = (trial["status"] != "alive") & (trial["dtime"] <= LAST_MONTH)
    return trial.assign(oestrogen=trial["rx"].map(ARMS), recorded=cause.where(died))


def hide_a_third(trial: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    hidden = trial["recorded"].dropna().sample(frac=1 / 3, random_state=rng).index
    return trial.assign(recorded=trial["recorded"].mask(trial.index.isin(hidden)))


def analyse(path: str, hiding: int, draws: int) -> list[Row]:
    """The risks of death from prostate cancer, in percent. Hiding 0 is the full data."""
    trial = hide_a_third(read_trial(path), np.random.default_rng(hiding)) if hiding else read_trial(path)
    fit = STUDY.fit(trial, draws=draws, jobs=1, progress=False)
    result = fit.simulate(checks=False, progress=False)
    figures = 100 * final_risks(result, "death:prostate", "oestrogen")[["estimate", "lower", "upper"]]
    known = {"causes": int(trial["recorded"].count()), "warnings": result.warnings}
    return [known | {"estimand": estimand} | figures.loc[estimand].to_dict() for estimand in ESTIMANDS]


def comparison(rows: pd.DataFrame) -> Row:
    """One estimand: the full data and the first hiding, and then all hidings together."""
    rows = rows.assign(width=rows["upper"] - rows["lower"]).set_index("hiding")
    full, hidden = rows.loc[0], rows.drop(0)
    inside = (hidden["lower"] <= full["estimate"]) & (full["estimate"] <= hidden["upper"])
    return {
        f"{label}: {row['causes']} causes": f"{row['estimate']:.1f} ({row['lower']:.1f} to {row['upper']:.1f})"
        for label, row in (("full data", full), ("first hiding", hidden.iloc[0]))
    } | {
        "holds the full-data estimate": f"{inside.sum()} of {len(hidden)}",
        "is wider": f"{(hidden['width'] > full['width']).sum()} of {len(hidden)}",
        "ratio of widths": with_error(hidden["width"] / full["width"]),
        "shift": with_error(hidden["estimate"] - full["estimate"]),
    }


def main(arguments: Sequence[str] | None = None) -> None:
    options = parser("prostate", __doc__, cohorts=10)
    options.add_argument("data", type=Path, help="the trial's CSV file")
    options.add_argument("--draws", type=int, default=500, help="from each of four chains")
    given = options.parse_args(arguments)
    path = str(given.data.resolve())
    tasks = [{"path": path, "hiding": hiding, "draws": given.draws} for hiding in range(given.cohorts + 1)]
    rows = replicate(analyse, tasks, given.results, given.jobs)
    print(markdown([{"risk": name} | comparison(group) for name, group in rows.groupby("estimand", sort=False)]))


if __name__ == "__main__":
    main()
