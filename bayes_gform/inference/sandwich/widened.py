"""Widens the posterior of a model whose people vary more than it says, once any sampler has drawn from it.

Draws are stretched about their mean, and never narrowed, so a contrast can be up to a fifth wider than the sandwich's.
What ``(1 | id)`` and smooths allow for is not counted twice.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_gform.cohort.cohort import Cohort
from bayes_gform.families.latent.joined import Joined, members_of
from bayes_gform.families.regression import Regression
from bayes_gform.formulas.nodes import var
from bayes_gform.inference.blocks import build_blocks
from bayes_gform.inference.posterior import Posterior
from bayes_gform.inference.problem import Problem
from bayes_gform.inference.sandwich.coordinates import Coefficients, Coordinates, centre_of_draws
from bayes_gform.inference.sandwich.excess import variance_ratios
from bayes_gform.inference.sandwich.person_scores import PersonScores
from bayes_gform.inference.sandwich.units import Units, widening
from bayes_gform.runtime import limits
from bayes_gform.runtime.errors import first_few
from bayes_gform.runtime.findings import Finding
from bayes_gform.runtime.workers import stop_if_cancelled


@dataclass(frozen=True)
class Widening:
    """``stretch`` is symmetric, and multiplies the white coordinates of some strata of one regression, end to end.

    It is the root of the widened covariance in those coordinates, so a draw z moves by (stretch - I)(z - its centre).
    """

    strata: tuple[Coordinates, ...]
    stretch: np.ndarray

    @property
    def places(self) -> list[tuple[str, int]]:
        return [place for stratum in self.strata for place in stratum.places]

    @property
    def _growth(self) -> np.ndarray:
        return self.stretch - np.eye(len(self.stretch))

    def on_own_scale(self) -> np.ndarray:
        """The matrix that stretches the coefficients' departures from the mode, in the order of ``places``."""
        from scipy.linalg import block_diag

        to_white = []
        for stratum in self.strata:
            to_unconstrained = np.linalg.inv(stratum.to_own * stratum.prior.stretch(stratum.mode))
            to_white.append(stratum.root.T @ to_unconstrained[stratum.free])
        return np.eye(len(self.places)) + self._from_white() @ self._growth @ block_diag(*to_white)

    def factors(self) -> dict[str, float]:
        """On each coefficient's standard error, by label."""
        from_white = self._from_white()
        plain = np.linalg.norm(from_white, axis=1)
        wide = np.linalg.norm(from_white @ self.stretch, axis=1)
        labels = [label for stratum in self.strata for label in stratum.labels]
        return {label: after / before for label, before, after in zip(labels, plain, wide, strict=True) if before > 0}

    def _from_white(self) -> np.ndarray:
        from scipy.linalg import block_diag

        return block_diag(*(stratum.to_own @ stratum.from_white for stratum in self.strata))

    def moves(self, coefficients: Coefficients, group_of_draw: np.ndarray) -> np.ndarray:
        """What to add to each draw, in the order of ``places``. Each group of draws keeps its own centre.

        The stretching is of unconstrained coordinates, so no draw leaves the range of its prior.
        """
        draws = [stratum.unconstrained(coefficients) for stratum in self.strata]
        white_moves = self._white(draws, group_of_draw) @ self._growth
        ends = np.cumsum([len(stratum.free) for stratum in self.strata])
        by_stratum = np.split(white_moves, ends[:-1], axis=1)
        moves = []
        for stratum, before, white_move in zip(self.strata, draws, by_stratum, strict=True):
            after = before.copy()
            after[:, stratum.free] += white_move @ np.linalg.inv(stratum.root)
            standardised_move = stratum.prior.constrain(after) - stratum.prior.constrain(before)
            moves.append(standardised_move @ stratum.to_own.T)
        return np.hstack(moves)

    def is_lacking_in(self, coefficients: Coefficients) -> bool:
        """Whether draws are nearer to the model's own width than to the sandwich's, where those differ most."""
        draws = [stratum.unconstrained(coefficients) for stratum in self.strata]
        factors, directions = np.linalg.eigh(self.stretch)
        white = self._white(draws, group_of_draw=np.zeros(len(draws[0])))
        # Along the direction that is stretched most, the model's own width is 1. The root is halfway on the log scale.
        width = np.std(white @ directions[:, -1])
        return bool(width < np.sqrt(factors[-1]))

    def _white(self, draws: Sequence[np.ndarray], group_of_draw: np.ndarray) -> np.ndarray:
        """The departures of each stratum's unconstrained draws from their centre."""
        white = []
        for stratum, x in zip(self.strata, draws, strict=True):
            centre = centre_of_draws(x, stratum.free, stratum.prior.assumed, group_of_draw)
            white.append((x[:, stratum.free] - centre) @ stratum.root)
        return np.hstack(white)


def widened(problem: Problem, regressions: Sequence[Regression], posterior: Posterior) -> Posterior:
    """The posterior, with a note on each regression that is widened. A point has no draws to move."""
    coefficients = {key: values.copy() for key, values in posterior.coefficients().items()}
    group_of_draw = posterior.set_of_draw
    if problem.imputes:
        # Values that a model imputed share its fault, so their variation is too small as well. Others' need not be.
        group_of_draw = np.zeros_like(group_of_draw)
    notes = []
    for regression in regressions:
        factors: dict[str, float] = {}
        for needed in widenings(problem, regression, posterior):
            factors |= needed.factors()
            if posterior.is_point:
                continue
            moves = needed.moves(coefficients, group_of_draw)
            for (key, place), move in zip(needed.places, moves.T, strict=True):
                coefficients[key][:, place] += move
        if factors:
            notes.append(_note(regression, factors))
    parameters = {
        key: replace(parameter, values=coefficients[key].reshape(parameter.values.shape))
        for key, parameter in posterior.parameters.items()
    }
    return replace(posterior, parameters=parameters, widened=tuple(notes))


def narrow_draws_warnings(problem: Problem, posterior: Posterior) -> list[Finding]:
    """For draws that were made elsewhere, or by an earlier release. They are taken as they are."""
    if posterior.is_point:
        return []
    coefficients = posterior.coefficients()
    narrow = [
        f"'{regression.name}'"
        for regression in problem.regressions
        if any(needed.is_lacking_in(coefficients) for needed in widenings(problem, regression, posterior))
    ]
    if not narrow:
        return []
    message = (
        f"People vary more than the model for {first_few(narrow)} says, and these draws do not allow for it, so the "
        "intervals are too narrow. Study.fit widens them to the robust (sandwich) variance, with any sampler."
    )
    return [Finding.warning("rough-sandwich", message)]


def _note(regression: Regression, factors: Mapping[str, float]) -> str:
    widest = max(factors, key=lambda label: factors[label])
    median = np.median(list(factors.values()))
    return (
        f"People vary more than the model for '{regression.name}' says, so its intervals are widened to the robust "
        f"(sandwich) variance over people. Standard errors grow by a factor of {median:.2f} "
        f"at the median, and {factors[widest]:.2f} at most, for {widest}."
    )


def widenings(problem: Problem, regression: Regression, posterior: Posterior) -> Iterator[Widening]:
    """Nothing where the model's own variance is enough, or where weights or clusters give the sandwich anyway."""
    if posterior.method == "prior" or Units.of(problem.cohort) is not None:
        return
    if not any(_can_be_too_narrow(member, problem.cohort) for member in members_of(regression)):
        return
    stop_if_cancelled()
    cohort = problem.cohort
    if problem.imputes:
        regression, cohort = _on_recorded_rows(regression, cohort, problem.given[0])
    coefficients = posterior.coefficients()
    strata = [PersonScores.of(block, coefficients, posterior.method) for block in build_blocks(regression, cohort)]
    for together in _sharing_people([stratum for stratum in strata if stratum is not None]):
        stretch = _stretch(together)
        if stretch is not None:
            yield Widening(tuple(stratum.coordinates for stratum in together), stretch)


def _can_be_too_narrow(regression: Regression, cohort: Cohort) -> bool:
    """The chances of a state that a person has only once fix its variance."""
    if not regression.is_of_a_covariate:
        return False
    if regression.likelihood.is_count or not regression.likelihood.can_separate:
        return True
    person = cohort.history.person[cohort.history.holds(regression.rows)]
    return bool((np.diff(person) == 0).any())


def _on_recorded_rows(regression: Regression, completed: Cohort, given: Cohort) -> tuple[Regression, Cohort]:
    """Imputed responses follow the model, so they would hide a part of the excess."""
    columns = {}
    members = []
    for member in members_of(regression):
        name = f"<recorded> {member.name}"
        columns[name] = given.history.holds(member.rows).astype(float)
        members.append(replace(member, rows=member.rows & var(name)))
    recorded = replace(regression, members=tuple(members)) if isinstance(regression, Joined) else members[0]
    return recorded, completed.with_columns(columns)


def _sharing_people(strata: Sequence[PersonScores]) -> list[Sequence[PersonScores]]:
    """Strata that have people in common, as those of time do, err together. So they are compared as one model."""
    if len(strata) > 1:
        appearances = np.concatenate([stratum.people for stratum in strata])
        people = len(np.unique(appearances))
        size = sum(len(stratum.information) for stratum in strata)
        fits_in_memory = size <= limits.COLUMNS and people * size <= limits.KEPT_VALUES / 4
        if people < len(appearances) and fits_in_memory:
            return [strata]
    return [[stratum] for stratum in strata]


def _stretch(strata: Sequence[PersonScores]) -> np.ndarray | None:
    """Terms and scalars are compared apart. Else skewed residuals would widen a mean whose variance is right."""
    from scipy.linalg import block_diag

    people = np.unique(np.concatenate([stratum.people for stratum in strata]))
    information = block_diag(*(stratum.information for stratum in strata))
    scores = np.zeros((len(people), len(information)))
    rows = np.zeros(len(people))
    start = 0
    for stratum in strata:
        present = np.searchsorted(people, stratum.people)
        scores[present, start : start + len(stratum.information)] = stratum.scores
        rows[present] += stratum.rows
        start += len(stratum.information)
    is_scalar = np.concatenate([stratum.coordinates.is_scalar for stratum in strata])
    identity = np.eye(len(information))
    stretch = identity.copy()
    for chosen in (is_scalar, ~is_scalar):
        if chosen.any():
            square = np.ix_(chosen, chosen)
            ratios, directions = variance_ratios(scores[:, chosen], information[square], widening(rows))
            stretch[square] += (directions * (np.sqrt(ratios) - 1)) @ directions.T
    if np.array_equal(stretch, identity):
        return None
    return stretch
