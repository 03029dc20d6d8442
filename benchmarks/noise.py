"""Holds the default simulation to brute force on the same draws: the intervals' width and ends, and the mcse.

In a small simulated study, every estimate and difference of the outcomes at the last reported time is compared, in each
group, and every hazard ratio. That would take hours for the gallery. So given a run's results, it takes an outcome's
noisiest difference, and simulates by brute force only the draws that could decide its ends.
"""

import argparse
import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import bayes_gform as bg
from bayes_gform.parallel.workers import Workers, serial_algebra
from bayes_gform.results.summary import SOURCES, Layers
from bayes_gform.simulation.draws import DrawSource, Simulated, headline, headline_quantities, simulate_many
from bayes_gform.simulation.noise.control_variate import with_control_variate
from bayes_gform.simulation.noise.effort import effort_for
from bayes_gform.simulation.runner import Runner
from bayes_gform.simulation.simulator import Curves, Simulator
from benchmarks.measuring import machine
from benchmarks.replication import markdown

ENDS = 0.025, 0.975
TAIL = 0.07
FINE_BINS = 2**16
"""Two regimes' quantiles can lie only a few of the usual bins apart."""
BRUTE_NOISE = 0.03
"""The share of the posterior's variance that brute force may add. That widens its own intervals by 1.5%."""


def rare_study(people: int = 800) -> tuple[bg.Study, pd.DataFrame]:
    """Simulated: some 25 deaths, threshold regimes, a quantile, a share, hazard ratios, and a group of about 130."""
    rng, rows = np.random.default_rng(0), []
    frail, alive = 1.0 * (rng.random(people) < 0.16), np.ones(people, dtype=bool)
    x, a = rng.normal(size=people), np.zeros(people)
    for t in range(4):
        x = rng.normal(0.7 * x - 0.6 * a + 0.3 * frail)
        a = np.maximum(a, rng.random(people) < expit(x - 1.5))
        death = rng.random(people) < expit(0.6 * x - 0.6 * a + frail - 5.2)
        rows.append(pd.DataFrame({"id": range(people), "t": t, "frail": frail, "x": x, "a": a, "death": death})[alive])
        alive &= ~death
    study = bg.Study(
        data=bg.Data(id="id", time="t"),
        models=[
            bg.Model(formula="x ~ lag(x) + lag(a) + frail", family="normal"),
            bg.Model(formula="a ~ x", family="binary", absorbing=True),
            bg.Model(formula="death ~ a + x + frail", family="event"),
        ],
        regimes=[bg.Regime(name=f"above_{level}", initiate="a", when=f"x > {level}") for level in (0, 2)],
        measures=[bg.Measure(name="upper", quantile="x", q=0.75), bg.Measure(name="high", mean="x > 1")],
        report={"groups": {"frail": "frail"}},
        reference="above_2",
    )
    return study, pd.concat(rows).sort_values(["id", "t"])


def figures(own: np.ndarray, right: np.ndarray, mcse: np.ndarray, gaps: np.ndarray, rows: Any) -> dict[str, str]:
    """From arrays by draw and estimate. Brute force is in those ``rows``, and ``gaps`` are errors like its own."""
    ends, right_ends = np.quantile(own, ENDS, axis=0), np.quantile(right, ENDS, axis=0)
    # Brute force's own noise widens its intervals. Where that matters, the fair comparison gives ours as much.
    blurred = np.array([own, own])
    blurred[:, rows] += [gaps, -gaps]
    blurred_ends = np.quantile(np.concatenate(blurred), ENDS, axis=0)
    width, sd, brute_noise = right_ends[1] - right_ends[0], right.std(axis=0), np.mean(gaps**2, axis=0)
    error = np.sqrt(np.maximum(np.mean((own - right)[rows] ** 2, axis=0) - brute_noise, 0))

    def span(values: np.ndarray, form: str) -> str:
        return " to ".join(dict.fromkeys(format(each, form) for each in (values.min(), values.max())))

    return {
        "estimates": str(len(sd)),
        "width against brute force": span((ends[1] - ends[0]) / width - 1, "+.1%"),
        "furthest end, in widths": f"{np.max(np.abs(ends - right_ends) / width):.3f}",
        "both, with equal noise": span((blurred_ends[1] - blurred_ends[0]) / width - 1, "+.1%")
        + f"; {np.max(np.abs(blurred_ends - right_ends) / width):.3f}",
        "mean error / sd": span(np.mean((own - right)[rows], axis=0) / sd, "+.2f"),
        "mcse / sd": span(mcse / sd, ".2f"),
        "measured error / sd": span(error / sd, ".2f"),
        "brute force's noise / sd": f"{np.max(np.sqrt(brute_noise) / sd):.2f}",
    }


def compare_all(source: DrawSource, quick: Simulated, paths: int, workers: Workers) -> dict[str, str]:
    """Those estimates that brute force itself cannot resolve with so many paths are counted, and left out."""

    def flat(curves: Curves) -> np.ndarray:
        return np.hstack(
            [headline(source.simulator, curves.values), curves.hazard_ratios.reshape(len(curves.values), -1)]
        )

    first, second = (flat(simulate_many(source, range(len(source)), paths // 2, workers, n)) for n in (0, 1))
    right, gaps, mcse = (first + second) / 2, (first - second) / 2, np.sqrt(np.mean(flat(quick.noise) ** 2, axis=0))
    varies = right.std(axis=0) > 1e-12
    kept = varies & (np.mean(gaps**2, axis=0) < 2 * BRUTE_NOISE * right.var(axis=0))
    found = figures(flat(quick.curves)[:, kept], right[:, kept], mcse[kept], gaps[:, kept], slice(None))
    return found | {"estimates": f"{kept.sum()} of {varies.sum()}"}


def where_they_part(source: DrawSource, workers: Workers) -> Callable[[list[int], int, int], Curves]:
    """Plain simulation of two regimes. If they part in few people, those have 8 times the paths at 1/8 the weight."""
    effort = effort_for(source, source.draw(0), 1, 8, workers)
    people = np.repeat(np.arange(len(effort)), effort)

    @functools.cache
    def runners_of(imputed_set: int) -> list[Runner]:
        runners = source.simulator.runners(imputed_set)
        whole = runners[0].population
        part = whole.part(people, (whole.weights / effort)[people], whole.members[:, people])
        return [runner.on(part) for runner in runners]

    def curves(settings: tuple[int, int], index: int) -> Curves:
        draw = source.draw(index, settings[1])
        draw = dataclasses.replace(draw, weights=(draw.weights / effort)[people])
        return source.simulator.curves(runners_of(int(source.set_of_draw[index])), draw, settings[0])

    return lambda draws, paths, repeat: Curves.stack(list(workers.map(curves, (paths, repeat), draws)))


def compare_tails(
    source: DrawSource, layers: Layers, variables: list[str], most_paths: int, workers: Workers
) -> list[dict[str, str]]:
    """Some outcomes' differences under one regime: that in which any of them is noisiest."""
    simulator = source.simulator
    names = [quantity.variable for quantity in simulator.quantities]
    places = [names.index(each) for each in variables] or [headline_quantities(simulator)[0]]
    last = np.searchsorted(simulator.timeline.kept, simulator.timeline.reported[-1])

    def differences(values: np.ndarray, reference: int) -> np.ndarray:
        """By draw, outcome and regime."""
        of_everyone = values[:, places][..., 0, last]
        return of_everyone - of_everyone[..., [reference]]

    own, noisy, base = (differences(layers.arrays[each], simulator.reference) for each in SOURCES[:3])
    mcse = np.sqrt(np.mean((noisy - base) ** 2, axis=0))
    regime = int((mcse / (own.std(axis=0) + 1e-300)).max(axis=0).argmax())
    pair = [(*simulator.strategies, *simulator.mediations)[each] for each in (simulator.reference, regime)]
    source = dataclasses.replace(source, simulator=Simulator(simulator.problem, pair, pair[0].name))
    for runner in (each for number in set(source.set_of_draw.tolist()) for each in source.simulator.runners(number)):
        runner.bins = FINE_BINS
    own, count = own[..., regime], int(TAIL * len(source))
    ranked = np.argsort(own, axis=0)
    rows = np.unique([ranked[:count], ranked[-count:]])

    simulate = where_they_part(source, workers)

    def halves(draws: np.ndarray, paths: int) -> list[np.ndarray]:
        return [differences(simulate(draws.tolist(), paths, n).values, 0)[..., 1] for n in (0, 1)]

    share = np.max(np.mean(np.subtract(*halves(rows[::10], 1)) ** 2, axis=0) / 4 / own.var(axis=0))
    first, second = halves(rows, min(math.ceil(share / BRUTE_NOISE), most_paths // 2))
    right, gaps = own.copy(), (first - second) / 2
    right[rows] = (first + second) / 2
    return [
        figures(own[:, [at]], right[:, [at]], mcse[[at], regime], gaps[:, [at]], rows)
        | {"estimates": f"{names[place]}: {pair[1].name} - {pair[0].name}"}
        for at, place in enumerate(places)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", nargs="?", type=Path, help="the folder of a default run; or else a simulated study")
    parser.add_argument("outcomes", nargs="*", help="of that run; by default its first")
    parser.add_argument("--paths", type=int, default=40, help="in brute force, the most for each person")
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bg.GformWarning)
    workers, (study, frame) = Workers(arguments.jobs), rare_study()
    fit = bg.load_fit(arguments.results) if arguments.results else study.fit(frame, jobs=workers.jobs, progress=False)
    source = fit._source(fit._simulator)
    with serial_algebra():
        if arguments.results:
            record = bg.load(arguments.results)._record
            paths = record.about["paths"]
            rows = compare_tails(source, Layers.of(record), arguments.outcomes, arguments.paths, workers)
        else:
            quick = with_control_variate(source, workers, False)
            paths, rows = quick.paths, [compare_all(source, quick, arguments.paths, workers)]
    print(machine(), f"{paths:,} paths a draw", markdown(rows), sep="\n")


if __name__ == "__main__":
    main()
