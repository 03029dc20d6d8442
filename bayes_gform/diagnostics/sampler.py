"""Whether the sampler and the simulation were precise enough, in plain words."""

import itertools

import numpy as np
import pandas as pd

from bayes_gform.diagnostics.verdict import Verdict, final_outcomes, is_outcome
from bayes_gform.estimators.g_formula.draws import DrawSource
from bayes_gform.inference.convergence import chains_disagree, convergence, convergence_limits, convergence_over_sets
from bayes_gform.results import tables
from bayes_gform.results.contrasts import regime_contrasts
from bayes_gform.results.record import Record
from bayes_gform.runtime.errors import first_few
from bayes_gform.runtime.findings import Finding


def in_order_of_sets(values: np.ndarray, set_of_draw: np.ndarray) -> np.ndarray:
    """Draws by chain, draw and quantity, with each imputed set's together, so that their variation is counted."""
    return values.reshape(len(set_of_draw), -1)[np.argsort(set_of_draw, kind="stable")].reshape(values.shape)


def risk_convergence(record: Record, source: DrawSource | None = None) -> Verdict:
    """R-hat and effective size of each risk and outcome at the last reported time."""
    if record.fit.method != "nuts":
        return Verdict()
    names, values = final_outcomes(record)
    values = values.reshape(*values.shape[:2], -1)
    sets, draws = record.cohort.imputed_sets, record.fit.chains * record.fit.draws
    if source is None or sets == 1:
        r_hat, size = convergence(values)
    else:
        r_hat, size = convergence_over_sets(values := in_order_of_sets(values, source.set_of_draw), sets)
    rows = itertools.product(names, record.draws["regime"].values.tolist())
    table = pd.DataFrame(rows, columns=["variable", "regime"]).assign(r_hat=r_hat, ess_bulk=size)
    # Sets differ by design. What must not happen is that they drift, as those of one chain can.
    most_r_hat, least_size = convergence_limits(draws if sets == 1 else sets)
    is_apart, is_short = chains_disagree(values, most_r_hat), size < least_size
    poor = table[is_apart | is_short]
    if poor.empty or (sets > 1 and not (source and source.simulator.problem.imputation)):
        return Verdict({"risk_convergence": table})
    named = first_few([f"'{row.variable}' under '{row.regime}'" for row in poor.itertuples()], 3)
    remedy = "Take more draws." if sets == 1 else f"Set sets = {min(4 * sets, 1000)} under [missing]."
    faults = [f"R-hat is up to {r_hat[is_apart].max():.3f}"] if is_apart.any() else []
    faults += [f"they are worth as few as {size[is_short].min():.0f} independent ones"] if is_short.any() else []
    warning = Finding.warning(
        "not-converged", f"The draws of some estimates have not settled ({named}): {', and '.join(faults)}. {remedy}"
    )
    return Verdict({"risk_convergence": table}, [warning])


def simulation_noise(record: Record) -> Verdict:
    """Says so when the noise widens an outcome's interval at the last reported time by over 5%."""
    if record.is_point:
        return Verdict()
    if record.simulation.control_variate:
        return _doubtful_outcomes(record)
    last = record.simulation.times[-1:]
    contrasts = regime_contrasts(record, last)
    rows = pd.concat([tables.estimates(record, last), contrasts[contrasts["contrast"] == "difference"]])
    rows = rows[is_outcome(record, rows["measure"].tolist(), rows["variable"].tolist()) & (rows["sd"] > 1e-12)]
    share = np.minimum((rows["mcse"] / rows["sd"]).fillna(0).to_numpy(dtype=float), 0.9)
    if not len(share) or (widening := 1 / np.sqrt(1 - share.max() ** 2) - 1) <= 0.05:
        return Verdict()
    worst = rows.iloc[share.argmax()]
    warning = Finding.warning(
        "simulation-noise",
        f"Simulation noise widens some intervals by {'over' if share.max() == 0.9 else 'about'} {widening:.0%} "
        f"('{worst['variable']}' under '{worst['regime']}'). They err on the wide side. "
        f"Raise --simulations above {record.simulation.paths:,} to narrow them.",
    )
    return Verdict(warnings=[warning])


def _doubtful_outcomes(record: Record) -> Verdict:
    """The control variate takes the noise out of an interval's width, but too much of it still blurs the ends."""
    control_variate = record.simulation.control_variate
    if control_variate is None or not control_variate.doubtful:
        return Verdict()
    names = control_variate.doubtful
    warning = Finding.warning(
        "simulation-noise",
        f"Simulation noise leaves some intervals of {first_few([repr(name) for name in names], 3)} imprecise: those "
        "whose mcse is near their sd, as between regimes that differ little. To sharpen them, simulate plainly with "
        f"--simulations {100 * record.cohort.people} or more, which takes far longer.",
    )
    return Verdict(warnings=[warning])
