"""Whether the sampler and the simulation were precise enough, in plain words."""

import numpy as np
import pandas as pd

from bayes_gform.errors import first_few
from bayes_gform.inference.convergence import convergence
from bayes_gform.inference.samplers import convergence_limits
from bayes_gform.results.record import Record

PARETO_K_LIMIT = 0.7


def sampler_warnings(blocks: pd.DataFrame) -> list[str]:
    """From the table of blocks that a fit's record holds."""
    warnings = []
    for model, rows in blocks.groupby("model", sort=False):
        most_r_hat, least_size = convergence_limits(int(rows["judged_draws"].max()))
        start = f"In the model for '{model}',"
        if (k := rows["pareto_k"].max()) > PARETO_K_LIMIT:
            warnings.append(
                f"{start} the Laplace approximation cannot be trusted: Pareto k is {k:.2f}, and should be under "
                f"{PARETO_K_LIMIT}. Use --method nuts."
            )
        if (r_hat := rows["r_hat"].max()) > most_r_hat:
            warnings.append(
                f"{start} the chains disagree: R-hat is {r_hat:.3f}, and should be at most {most_r_hat:.2f}. "
                "Do not rely on the intervals yet. Take more draws, simplify the model, or use firmer priors."
            )
        elif (size := rows["ess"].min()) < least_size:
            warnings.append(
                f"{start} the draws are worth only {size:.0f} independent ones, so the intervals' ends are imprecise. "
                "Take more draws."
            )
        if divergences := int(rows["divergences"].sum()):
            warnings.append(
                f"{start} the sampler diverged {divergences} time{'s' * (divergences > 1)}, so it may have missed part "
                "of the posterior. Firmer priors or fewer terms usually mend this."
            )
    return warnings


def risk_convergence(record: Record) -> tuple[pd.DataFrame, list[str]]:
    """R-hat and effective size of each risk at the last reported time."""
    risks = record.measure("risk").sel(group="all", time=record.about["times"][-1]).stack(row=("variable", "regime"))
    r_hat, size = convergence(risks.values)
    table = pd.DataFrame(
        {"variable": risks["variable"].values, "regime": risks["regime"].values, "r_hat": r_hat, "ess_bulk": size}
    )
    # Imputed sets differ by design, so their pooled draws are not one converged chain: each was judged on its own.
    if record.about["method"] != "nuts" or record.about["cohort"]["imputed_sets"] > 1:
        return table.iloc[:0], []
    most_r_hat, least_size = convergence_limits(record.about["chains"] * record.about["draws"])
    poor = table[(table["r_hat"] > most_r_hat) | (table["ess_bulk"] < least_size)]
    if poor.empty:
        return table, []
    named = first_few([f"{row.variable} under {row.regime}" for row in poor.itertuples()], 3)
    return table, [
        f"The draws of some risks have not settled ({named}): R-hat is up to {poor['r_hat'].max():.3f}, and they are "
        f"worth as few as {poor['ess_bulk'].min():.0f} independent ones. Take more draws."
    ]


def noise_warnings(record: Record, estimates: pd.DataFrame, contrasts: pd.DataFrame) -> list[str]:
    """Given the tables at the last reported time. Says so when simulation noise widens an outcome's interval by over 5%."""
    if record.is_point:
        return []
    rows = pd.concat([estimates, contrasts[contrasts["contrast"] == "difference"]])
    rows = rows[((rows["measure"] != "mean") | rows["variable"].isin(_outcomes(record))) & (rows["sd"] > 1e-12)]
    share = np.minimum((rows["mcse"] / rows["sd"]).to_numpy(dtype=float), 0.9)
    if not len(share) or (widening := 1 / np.sqrt(1 - share.max() ** 2) - 1) <= 0.05:
        return []
    worst = rows.iloc[share.argmax()]
    return [
        f"Simulation noise widens some intervals by about {widening:.0%} ({worst['variable']} under {worst['regime']}). "
        f"They err on the wide side. Raise --simulations above {record.about['paths']:,} to narrow them."
    ]


def _outcomes(record: Record) -> list[str]:
    at_end = [
        described["name"]
        for described, model in zip(record.about["models"], record.study["model"], strict=True)
        if "at" in model
    ]
    return [*at_end, *(measure["name"] for measure in record.study.get("measure", []))]
