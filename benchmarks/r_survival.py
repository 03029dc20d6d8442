"""Four real cohorts, each in the layout that it comes in, against R's survfit and coxph.

It needs Rscript with the packages survival and boot, which hold the data.

In ``heart`` the spline misses the steep start, and a daily grid puts half-day times together.
"""

import io
import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_gform as bg
from benchmarks.replication import markdown

R_SIDE = """
library(survival)
channing <- subset(boot::channing, exit > pmax(entry, 816))
for (name in c("heart", "cgd", "flchain")) write.csv(get(name), paste0(name, ".csv"), row.names = FALSE)
write.csv(boot::channing, "channing.csv", row.names = FALSE)
say <- function(label, value) cat(label, ",", value, "\\n", sep = "")
risk <- function(label, curve, times) say(paste(label, times), 1 - summary(curve, times = times)$surv)
risks <- function(label, curve, times) for (time in times) risk(label, curve, time)
ratio <- function(label, fit) say(label, exp(coef(fit)[[1]]))

residents <- survfit(Surv(entry, exit, cens) ~ 1, channing)
risks("channing: risk from month 816 to", residents, c(960, 1080))
ratio("channing: hazard ratio of men", coxph(Surv(entry, exit, cens) ~ sex, channing))
aged <- with(subset(flchain, futime > 0), data.frame(age, out = age + futime / 365.25, death, sex))
risks("flchain: risk from age 50 to", survfit(Surv(age, out, death) ~ 1, aged), c(70, 80, 90))
ratio("flchain: hazard ratio of men", coxph(Surv(age, out, death) ~ sex, aged))
risks("heart: risk by day", survfit(Surv(start, stop, event) ~ 1, heart), c(100, 365, 1000))
ratio("heart: hazard ratio of transplant", coxph(Surv(start, stop, event) ~ transplant + age + surgery, heart))
infections <- survfit(Surv(tstart, tstop, status) ~ 1, cgd, id = id)
say("cgd: infections a person by day 300", summary(infections, times = 300)$cumhaz)
early <- transform(subset(cgd, tstart < 300), status = status * (tstop <= 300))
ratio("cgd: rate ratio of interferon", coxph(Surv(tstart, pmin(tstop, 300), status) ~ treat, early))
"""
QUIET: dict[str, Any] = {"progress": False, "jobs": 1}


def fitted(table: Path | pd.DataFrame, data: dict[str, Any], *models: dict[str, Any]) -> bg.Fit:
    return bg.Study(data=data, models=models).fit(table, method="mle", seed=1, **QUIET)


def hazard(formula: str) -> dict[str, str]:
    return {"formula": formula, "family": "event", "link": "cloglog"}


def natural_course(fit: bg.Fit, variable: str) -> pd.Series:
    estimates = fit.simulate(simulations=20_000, checks=False, **QUIET).estimates()
    return estimates[estimates["variable"] == variable].set_index("time")["estimate"]


def ratio(fit: bg.Fit, term: str) -> float:
    table = fit.coefficients()
    return float(np.exp(table["estimate"][table["term"].str.startswith(term)].iloc[-1]))


def channing(folder: Path) -> list[float]:
    data = {"time": "month", "layout": "persons", "entry": "entry", "exit": "exit", "keep": "exit >= entry"}
    keys = {"grid": {"start": 828, "stop": 1212, "step": 12}, "columns": {"death": "exited() and cens"}}
    fit = fitted(folder / "channing.csv", data | keys, hazard("death ~ I(sex == 'Male') + rcs(month, 5)"))
    return [*natural_course(fit, "death")[[960, 1080]], ratio(fit, "I(sex")]


def flchain(folder: Path) -> list[float]:
    data = {"time": "attained", "layout": "persons", "entry": "age", "exit": "age + futime / 365.25"}
    keys = {"grid": {"start": 51, "stop": 100}, "columns": {"died": "exited() and death"}}
    fit = fitted(folder / "flchain.csv", data | keys, hazard("died ~ I(sex == 'M') + rcs(attained, 5)"))
    return [*natural_course(fit, "died")[[70, 80, 90]], ratio(fit, "I(sex")]


def heart(folder: Path) -> list[float]:
    data = {"id": "id", "time": "day", "layout": "spells", "spell": ["start", "stop"], "events": ["event"]}
    fit = fitted(
        folder / "heart.csv",
        data | {"grid": {"start": 1, "stop": 1400}},
        {"formula": "transplant ~ rcs(log(day), 3)", "family": "binary", "absorbing": True},
        hazard("event ~ transplant + age + surgery + rcs(log(day), [1, 3, 4.5, 6.5])"),
    )
    return [*natural_course(fit, "event")[[100, 365, 1000]], ratio(fit, "transplant")]


def cgd(folder: Path, layout: str) -> list[float]:
    """As visits, there is a row at each infection and at the end."""
    table, data = pd.read_csv(folder / "cgd.csv"), {"id": "id", "time": "day", "layout": layout}
    keys: dict[str, Any] = {"spell": ["tstart", "tstop"], "events": ["status"]}
    if layout == "visits":
        table, keys = table.drop(columns="tstart").rename(columns={"tstop": "day"}), {"pick": {"status": "sum"}}
    counts = {"formula": "status ~ I(treat != 'placebo') + C(day)", "family": "poisson", "first": "modelled"}
    fit = fitted(table, data | keys | {"grid": [100, 200, 300]}, counts)
    return [natural_course(fit, "status").sum(), ratio(fit, "I(treat")]


def main() -> None:
    warnings.simplefilter("always", bg.GformWarning)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        said = subprocess.run(["Rscript", "-"], input=R_SIDE, cwd=folder, stdout=subprocess.PIPE, text=True, check=True)
        theirs = pd.read_csv(io.StringIO(said.stdout), names=["quantity", "R"])
        ours = [*channing(folder), *flchain(folder), *heart(folder), *cgd(folder, "spells"), *cgd(folder, "visits")]
    again = theirs.tail(2).assign(quantity=theirs["quantity"].tail(2).str.replace("cgd", "cgd as visits"))
    rows = pd.concat([theirs, again]).assign(bayes_gform=ours)
    print(markdown(rows.round(3).to_dict("records")))


if __name__ == "__main__":
    main()
