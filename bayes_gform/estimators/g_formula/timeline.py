"""The times that are simulated, kept and reported."""

import itertools
from dataclasses import dataclass

import numpy as np

from bayes_gform.cohort.cohort import Cohort
from bayes_gform.cohort.horizon import extended_grid, last_step
from bayes_gform.cohort.intervals import interval_limits
from bayes_gform.cohort.trials import trial_clock
from bayes_gform.formulas.rounding import tie
from bayes_gform.runtime.errors import StudyError, first_few
from bayes_gform.study.spec import StudySpec

MOST_KEPT_TIMES = 150
WHOLE = "all"


@dataclass(frozen=True)
class Timeline:
    """Each interval has a time, a start and a width. ``kept`` and ``reported`` index them.

    ``periods`` maps each label to its range of intervals. With trials, all of it counts from a trial's start.
    """

    times: np.ndarray
    starts: np.ndarray
    widths: np.ndarray
    kept: np.ndarray
    reported: np.ndarray
    periods: dict[str, tuple[int, int]]

    @classmethod
    def of(cls, study: StudySpec, cohort: Cohort) -> "Timeline":
        times, limits = _clock(study, cohort)
        steps = len(times)
        kept = reported = np.arange(steps)
        if study.report.times is not None:
            wanted = _on_grid(study.report.times, times)
            if absent := [f"{time:g}" for time in wanted if time not in times]:
                raise StudyError(
                    f"[report] times holds {first_few(absent)}, which is not among the simulated times: "
                    f"{first_few([f'{time:g}' for time in times], 4)}, up to {times[-1]:g}."
                )
            reported = np.searchsorted(times, wanted)
            if any(model.at for model in study.models):
                reported = np.union1d(reported, [steps - 1])
            # On a long grid, draws at every time would fill the memory and the saved file to no purpose.
            kept = np.union1d(reported, np.linspace(0, steps - 1, min(steps, MOST_KEPT_TIMES)).round().astype(int))
        origin = min(times[0], 0)
        if cohort.enters_late and study.trials is None:
            origin = limits[min(cohort.interval[cohort.history.baseline_rows].min(), steps)]
        return cls(times, limits[:-1], np.diff(limits), kept, reported, _periods(study, times, origin))

    @property
    def reported_steps(self) -> int:
        """The intervals up to the last reported time."""
        return int(self.reported.max()) + 1


def _clock(study: StudySpec, cohort: Cohort) -> tuple[np.ndarray, np.ndarray]:
    """The times of the simulated intervals; and each one's beginning, and then the last's end."""
    if study.trials is not None:
        return trial_clock(study, cohort)
    steps = last_step(study, cohort) + 1
    return extended_grid(study, cohort)[:steps], interval_limits(study, cohort)[: steps + 1]


def _on_grid(written: tuple[float, ...], times: np.ndarray) -> np.ndarray:
    """A time that is within rounding error of one of the grid's is that one."""
    return tie(times[[np.abs(times - time).argmin() for time in written]], np.array(written))


def _periods(study: StudySpec, times: np.ndarray, origin: float) -> dict[str, tuple[int, int]]:
    periods = {WHOLE: (0, len(times))}
    if study.report.hazard_ratio is not None:
        cuts = study.report.hazard_ratio.cuts
        ends = [0, *np.searchsorted(times, _on_grid(cuts, times), side="right").tolist(), len(times)]
        if np.any(np.diff(ends) == 0):
            raise StudyError(
                f"The hazard ratio's cuts leave a period with no time in it. "
                f"Times run from {times[0]:g} to {times[-1]:g}."
            )
        labels = [f"{low:g}-{high:g}" for low, high in itertools.pairwise([origin, *cuts, times[-1]])]
        periods |= zip(labels, itertools.pairwise(ends), strict=True)
    return periods
