"""Bias, error, coverage and width of ``flexible()`` beside straight lines and the true terms, on simulated cohorts."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

import bayes_gform as bg
from benchmarks.flexible_cohorts import INTERVALS, SCENARIOS, World, draw_cohort, true_difference
from benchmarks.replication import Row, final_risks, markdown, parser, replicate, with_error

STRAIGHT = "straight lines"
TRUE = "true terms"
FLEXIBLE = "flexible"
_DRAWS = 200


def study_for(world: World, terms: str) -> bg.Study:
    """Both regimes set the treatment, so its model has no part in their contrast, and is kept small."""
    response = "log(marker)" if world.is_skewed else "marker"
    of_marker = ["lag(marker)", "lag(treated)", "age"]
    of_death = ["treated", "marker", *world.confounders]
    if terms == FLEXIBLE:
        right_sides = [f"flexible({', '.join([*names, 'time'])})" for names in (of_marker, of_death)]
    elif terms == STRAIGHT:
        right_sides = [" + ".join([*names, "time"]) for names in (of_marker, of_death)]
    else:
        right_sides = ["log(lag(marker)) + lag(treated) + age", f"treated + {world.true_terms}"]
    return bg.Study(
        data=bg.Data(id="id", time="time"),
        models=[
            {"formula": f"{response} ~ {right_sides[0]}", "family": "normal"},
            {"formula": "treated ~ lag(treated)", "family": "binary"},
            {"formula": f"death ~ {right_sides[1]}", "family": "event"},
        ],
        regimes=[bg.Regime(name="always", set={"treated": 1}), bg.Regime(name="never", set={"treated": 0})],
        reference="never",
        report={"times": [INTERVALS - 1]},
    )


def analyse(scenario: str, cohort: int, method: str) -> list[Row]:
    """A row for each way of writing the models, in percentage points. NUTS fits only the flexible ones."""
    world = SCENARIOS[scenario]
    frame = draw_cohort(world, np.random.default_rng([list(SCENARIOS).index(scenario), cohort]))
    others = [STRAIGHT, TRUE] if world.true_terms else [STRAIGHT]
    rows = []
    for terms in [FLEXIBLE] if method == "nuts" else [*others, FLEXIBLE]:
        known = {"terms": terms, "deaths": int(frame["death"].sum()), "truth": 100 * true_difference(world)}
        study = study_for(world, terms)
        fit = study.fit(frame, method=method, seed=cohort, chains=2, draws=_DRAWS, jobs=1, progress=False)
        result = fit.simulate(simulations=world.people, checks=False, progress=False)
        figures = 100 * final_risks(result, "death", "always").loc["difference", ["estimate", "sd", "lower", "upper"]]
        rows.append(known | figures.to_dict() | {"warnings": [str(warning) for warning in result.warnings]})
    return rows


def performance(rows: pd.DataFrame) -> Row:
    error = rows["estimate"] - rows["truth"]
    return {
        "cohorts": len(rows),
        "deaths": f"{rows['deaths'].mean():.0f}",
        "truth": f"{rows['truth'].mean():.2f}",
        "bias": with_error(error),
        "RMSE": f"{np.sqrt((error**2).mean()):.2f}",
        "coverage, %": with_error(100 * rows["truth"].between(rows["lower"], rows["upper"]), 1),
        "width": f"{(rows['upper'] - rows['lower']).mean():.2f}",
    }


def added_bias(rows: pd.DataFrame) -> Row:
    """The same cohorts have both kinds of model, so the gap between their biases is known better than either."""
    estimates = rows.pivot(index="cohort", columns="terms", values="estimate")
    return {"flexible less straight lines": with_error(estimates[FLEXIBLE] - estimates[STRAIGHT])}


def agreement(rows: pd.DataFrame) -> Row:
    """NUTS against Laplace, on the cohorts that have both."""
    both = rows.pivot(index="cohort", columns="method", values=["estimate", "sd"]).dropna()
    gap = (both["estimate", "nuts"] - both["estimate", "laplace"]) / both["sd", "nuts"]
    warned = rows.loc[rows["method"] == "nuts", "warnings"].map(lambda texts: "[divergences]" in " ".join(texts))
    return {
        "cohorts": len(both),
        "NUTS less Laplace, in SDs": with_error(gap),
        "largest": f"{gap.abs().max():.2f}",
        "ratio of SDs": with_error(both["sd", "nuts"] / both["sd", "laplace"]),
        "with divergences": int(warned.sum()),
    }


def tables(rows: pd.DataFrame) -> str:
    by_terms = rows[rows["method"] == "laplace"].groupby(["scenario", "terms"], sort=False)
    by_method = rows[rows["method"] != "nuts"].groupby(["scenario", "method"], sort=False)
    sections = [
        [{"scenario": key[0], "terms": key[1]} | performance(group) for key, group in by_terms],
        [{"scenario": key[0], "method": key[1]} | added_bias(group) for key, group in by_method],
    ]
    if (rows["method"] == "nuts").any():
        by_scenario = rows[rows["terms"] == FLEXIBLE].groupby("scenario", sort=False)
        sections.append([{"scenario": scenario} | agreement(group) for scenario, group in by_scenario])
    return "\n\n".join(map(markdown, sections))


def main(arguments: Sequence[str] | None = None) -> None:
    options = parser("flexible", __doc__, cohorts=200)
    options.add_argument("--scenarios", nargs="+", choices=list(SCENARIOS), default=list(SCENARIOS), help="to run")
    options.add_argument("--nuts", type=int, default=20, help="the first cohorts, which NUTS fits too")
    options.add_argument("--map", action="store_true", help="fit by map too, which leaves out the doubt about shapes")
    given = options.parse_args(arguments)
    counts = {"laplace": given.cohorts, "map": given.cohorts * given.map, "nuts": min(given.nuts, given.cohorts)}
    tasks = [
        {"scenario": scenario, "cohort": cohort, "method": method}
        for method, count in counts.items()
        for cohort in range(count)
        for scenario in given.scenarios
    ]
    print(tables(replicate(analyse, tasks, given.results, given.jobs)))


if __name__ == "__main__":
    main()
