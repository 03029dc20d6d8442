"""A study together with its data: checked, and ready to fit."""

from collections.abc import Sequence
from dataclasses import dataclass

from bayes_gform.cohort.build import Source, build_cohorts
from bayes_gform.cohort.cohort import Cohort
from bayes_gform.cohort.completion import fill_known, impute_once, needs_imputing
from bayes_gform.cohort.gates import build_gates
from bayes_gform.errors import raise_together
from bayes_gform.families.base import Family
from bayes_gform.families.binding import bind_models, data_faults
from bayes_gform.families.regression import Predictor, Regression
from bayes_gform.study.spec import StudySpec
from bayes_gform.workers import generator


@dataclass(frozen=True)
class Problem:
    """``given`` holds the cohort as it came, or each set imputed elsewhere. ``cohort`` is the first complete set.

    Knots and levels come from ``cohort``, so a coefficient means the same in every set and bootstrap replicate.
    """

    study: StudySpec
    seed: int
    given: tuple[Cohort, ...]
    cohort: Cohort
    families: tuple[Family, ...]
    imputes: bool

    @classmethod
    def prepare(cls, study: StudySpec, source: Source | Sequence[Source] | None, seed: int) -> "Problem":
        given = tuple(fill_known(study, cohort) for cohort in build_cohorts(study, source))
        imputes = len(given) == 1 and needs_imputing(study, given[0])
        for other in given[1:] or given[: int(imputes)]:
            raise_together(data_faults(other, build_gates(study, other)))
        cohort = impute_once(study, given[0], generator(seed, "imputation", 0)) if imputes else given[0]
        return cls(study, seed, given, cohort, bind_models(study, cohort), imputes)

    def restated(self, study: StudySpec) -> "Problem":
        """The same data and imputations under a study whose models differ."""
        return Problem(
            study, self.seed, self.given, self.cohort, bind_models(study, self.cohort, self.families), self.imputes
        )

    @property
    def sets(self) -> int:
        return self.study.missing.sets if self.imputes else len(self.given)

    def completed(self, index: int) -> Cohort:
        """One complete set. Imputed sets are drawn again from the seed, not kept."""
        if index == 0 or not self.imputes:
            return self.given[index] if index else self.cohort
        return impute_once(self.study, self.given[0], generator(self.seed, "imputation", index))

    @property
    def regressions(self) -> list[Regression]:
        return [regression for family in self.families for regression in family.regressions]

    @property
    def predictors(self) -> dict[str, Predictor]:
        """Those that have coefficients, by key."""
        return {each.key: each for regression in self.regressions for each in regression.predictors if each.columns}

    @property
    def notes(self) -> list[str]:
        return [*self.cohort.notes, *(note for family in self.families for note in family.notes)]

    @property
    def warnings(self) -> list[str]:
        return [warning for family in self.families for warning in family.warnings]

    def family(self, name: str) -> Family:
        return next(family for family in self.families if family.name == name)
