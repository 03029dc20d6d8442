"""Whether each model's draws can be trusted, in plain words."""

import pandas as pd

from bayes_gform.inference.convergence import convergence_limits
from bayes_gform.runtime.findings import Finding

PARETO_K_LIMIT = 0.7


def sampler_warnings(blocks: pd.DataFrame) -> list[Finding]:
    """From the table of blocks that a fit's record holds."""
    warnings = []
    for model, rows in blocks.groupby("model", sort=False):
        _, least_size = convergence_limits(int(rows["judged_draws"].max()))
        start = f"In the model for '{model}',"
        k = rows["pareto_k"].max()
        disagreeing = rows[rows["r_hat"] > rows["r_hat_limit"]]
        size = rows["ess"].min()
        divergences = int(rows["divergences"].sum())
        if k > PARETO_K_LIMIT:
            warnings.append(
                Finding.warning(
                    "laplace-approximation",
                    f"{start} the Laplace approximation cannot be trusted: Pareto k is {k:.2f}, and should be under "
                    f"{PARETO_K_LIMIT}. Use --method nuts.",
                )
            )
        if len(disagreeing):
            r_hat, most_r_hat = disagreeing.loc[disagreeing["r_hat"].idxmax(), ["r_hat", "r_hat_limit"]]
            warnings.append(
                Finding.warning(
                    "not-converged",
                    f"{start} the chains disagree: R-hat is {r_hat:.3f}, and should be at most {most_r_hat:.3f}. "
                    "Do not rely on the intervals yet. Take more draws, simplify the model, or use firmer priors.",
                )
            )
        elif size < least_size:
            warnings.append(
                Finding.warning(
                    "few-draws",
                    f"{start} the draws are worth only {size:.0f} independent ones, so the intervals' ends are "
                    "imprecise. Take more draws.",
                )
            )
        if divergences:
            warnings.append(
                Finding.warning(
                    "divergences",
                    f"{start} the sampler diverged {divergences} time{'s' * (divergences > 1)}, so it may have missed "
                    "part of the posterior. Firmer priors or fewer terms usually mend this.",
                )
            )
    return warnings
