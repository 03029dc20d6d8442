"""Puts a predictor's columns on a common scale, and its priors on the coefficients of those columns."""

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from bayes_gform.formulas.nodes import Node
from bayes_gform.formulas.terms import Term
from bayes_gform.priors.block_prior import INTERCEPT_SD
from bayes_gform.priors.builder import PriorBuilder
from bayes_gform.priors.defaults import INDICATOR_SCALE, Design, varies
from bayes_gform.priors.level_means import covariance_of_effects
from bayes_gform.priors.orthogonal import orthonormaliser
from bayes_gform.priors.predictor import Predictor
from bayes_gform.priors.products import is_indicator
from bayes_gform.priors.shapes import covariance_root, learn_shapes
from bayes_gform.priors.stated import prior_of
from bayes_gform.runtime.errors import StudyError
from bayes_gform.study.priors import Prior


@dataclass(frozen=True)
class Standardised:
    """``design`` and ``offset`` replace the raw columns. Own-scale coefficients are ``to_own @ x + shift``."""

    design: np.ndarray
    offset: float
    to_own: np.ndarray
    shift: np.ndarray
    constant: np.ndarray


def standardise(
    predictor: Predictor,
    raw: np.ndarray,
    factors: Mapping[Node, np.ndarray],
    weights: np.ndarray,
    priors: PriorBuilder,
    start: int,
    unit_error: float,
) -> Standardised:
    """``raw`` is columns by rows, and is overwritten. The predictor's coordinates begin at ``start`` in ``priors``.

    ``factors`` has the values of the predictor's ``factors``. ``unit_error`` is roughly the standard error of a
    standardised slope, which sets the horseshoe's global scale.
    """
    width = len(raw)
    priors.droppable[start : start + width] = predictor.role == "coefficient"
    priors.assumed[start : start + width] = predictor.role == "assumption"
    if predictor.scalar_priors or not width:
        unit = predictor.response_sd
        for index, scalar_prior in enumerate(predictor.scalar_priors):
            priors.state(start + index, scalar_prior, predictor.link, unit)
            # No row bears on the probability of a group in which nobody was traced.
            priors.assumed[start + index] |= predictor.role == "nuisance" and not raw[index].any()
        return Standardised(raw, 0.0, unit * np.eye(width), np.zeros(width), np.zeros(width, dtype=bool))
    shares = weights / (weights.sum() or 1)
    shapes = [term for term in predictor.terms if term.is_shape]
    if not shapes:
        return _Scaling(predictor, raw, factors, shares, priors, start).run(unit_error)
    # The curves and pairs of flexible() come last, and are standardised already.
    lines = replace(predictor, terms=predictor.terms[: -len(shapes)])
    count = len(lines.columns)
    of_lines = _Scaling(lines, raw[:count], factors, shares, priors, start).run(unit_error)
    learn_shapes(shapes, priors, start + count, predictor.response_sd)
    to_own = np.zeros((width, width))
    to_own[:count, :count] = of_lines.to_own
    part = slice(0, count)
    for term in shapes:
        part = slice(part.stop, part.stop + len(term.columns))
        to_own[part, part] = predictor.response_sd * covariance_root(term)
        raw[part] = to_own[part, part].T @ raw[part]
    rest = 0, width - count
    return Standardised(raw, of_lines.offset, to_own, np.pad(of_lines.shift, rest), np.pad(of_lines.constant, rest))


class _Scaling:
    def __init__(
        self,
        predictor: Predictor,
        raw: np.ndarray,
        factors: Mapping[Node, np.ndarray],
        shares: np.ndarray,
        priors: PriorBuilder,
        start: int,
    ) -> None:
        self.predictor, self.priors, self.start = predictor, priors, start
        self.stated = [prior_of(predictor, term, column) for term in predictor.terms for column in term.columns]
        ends = itertools.accumulate((len(term.columns) for term in predictor.terms), initial=0)
        self.parts = [
            (term, slice(*pair)) for term, pair in zip(predictor.terms, itertools.pairwise(ends), strict=True)
        ]
        self.learned = np.zeros(len(raw), dtype=bool)
        for term, part in self.parts:
            if term.kind == "smooth":
                self.learned[part.start + 1 : part.stop] = True
            elif term.kind == "site":
                self.learned[part] = [prior is None for prior in self.stated[part]]
        self.is_default = np.array([prior is None for prior in self.stated]) & ~self.learned
        self.has_intercept = predictor.terms[0].kind == "intercept"
        self.centred = self.has_intercept and (self.stated[0] is None or self.stated[0].kind in ("flat", "scaled"))
        self.constants = np.arange(int(self.centred)) if self.has_intercept else self._whole_category(raw)
        self.constant = ~varies(raw) if raw.size else np.zeros(len(raw), dtype=bool)
        self.constant[0] &= not self.has_intercept
        nodes, spans_constant = [column.node for column in predictor.columns], self.has_intercept or len(self.constants)
        self.design = Design(nodes, raw, shares, factors, self.is_default, bool(spans_constant))
        self.horseshoes = defaultdict[Prior, dict[int, str]](dict)

    def _whole_category(self, raw: np.ndarray) -> np.ndarray:
        """The levels that stand in for an intercept, as in ``0 + C(time)``."""
        for term, part in self.parts:
            is_category = all(is_indicator(column.node) for column in term.columns)
            if is_category and self.is_default[part].all() and np.all(raw[part].sum(axis=0) == 1):
                return np.arange(part.start, part.stop)
        return np.arange(0)

    def run(self, unit_error: float) -> Standardised:
        design, predictor = self.design, self.predictor
        if self.centred and design.columns.size:
            design.centre(self.constant)
        if self.is_default.sum() - self.has_intercept > 1:
            design.find_dependence()
        # Lower terms first, so that a higher one is freed of columns that are already well conditioned.
        by_degree = sorted(self.parts, key=lambda each: max((d.total() for d in design.degrees[each[1]]), default=0))
        transforms = {part.start: self._scale(term, part) for term, part in by_degree if term.columns}
        for term, part in (each for each in self.parts if each[0].columns):
            self._state(term, part, np.diag(transforms[part.start]))
        for prior, members in self.horseshoes.items():
            self.priors.horseshoe(prior, members, unit_error)
        offset = predictor.response_mean * self.centred
        if self.centred and self.is_default[0] and predictor.intercept is not None:
            offset += predictor.intercept.centre
        shift = offset * (np.arange(len(design.columns)) == 0)
        return Standardised(design.columns, offset, design.to_own, shift, self.constant)

    def _scale(self, term: Term, part: slice) -> np.ndarray:
        """Transforms a term's columns, and gives them the default prior where they have no other."""
        design, unit = self.design, self.predictor.response_sd
        defaults = np.flatnonzero(self.is_default[part])
        if term.level_means is not None and self.learned[part].all():
            # Independent coefficients on these columns give the sites' effects that covariance.
            transform = np.linalg.cholesky(covariance_of_effects(term.level_means))
        elif term.kind in ("intercept", "site") or part.start in self.constants:
            transform = np.eye(len(term.columns))
        else:
            has_residuals = len(defaults) and (term.kind != "spline" or len(defaults) == len(term.columns))
            for index in (np.arange(len(term.columns)) if term.kind == "smooth" else defaults) if has_residuals else ():
                design.take_residual(part.start + index, len(term.columns) == 1, self.constants)
            # Without an intercept, the priors that a study states are scaled by the root mean square.
            columns = design.columns[part]
            is_centred = self.has_intercept or len(defaults)
            covariance = design.covariance(columns) if is_centred else (columns * design.shares) @ columns.T
            transform = _transform(term, covariance, self.stated[part])
            if len(defaults):
                own = transform[np.ix_(defaults, defaults)]
                precision = own.T @ self._default_precision(term, part.start + defaults) @ own
                self._default(part, defaults, (precision + precision.T) / 2)
        design.transform(part, transform * unit)
        return transform * unit

    def _default_precision(self, term: Term, indices: np.ndarray) -> np.ndarray:
        if term.level_means is None or len(indices) != term.levels - 1 or len(indices) != len(term.columns):
            return self.design.default_precision(indices.tolist())
        # A coefficient is its level's effect less the reference level's. Two effects differ by INDICATOR_SCALE.
        contrasts = np.column_stack([-np.ones(len(indices)), np.eye(len(indices))])
        covariance = covariance_of_effects(term.level_means) * INDICATOR_SCALE**2 / 2
        return np.linalg.inv(contrasts @ covariance @ contrasts.T)

    def _default(self, part: slice, columns: np.ndarray, precision: np.ndarray) -> None:
        term = self.predictor.level_of or self.predictor.key, part.start
        self.priors.default(term, (self.start + part.start + columns).tolist(), precision)

    def _state(self, term: Term, part: slice, units: np.ndarray) -> None:
        priors, first, intercept = self.priors, self.start + part.start, self.predictor.intercept
        if learned := (first + np.flatnonzero(self.learned[part])).tolist():
            which = term.columns[0].label.removesuffix("[1]") if term.kind == "smooth" else term.label
            priors.learn_scale(f"spread of {which}", learned, self.predictor.response_sd)
        for index, (column, prior, unit) in enumerate(zip(term.columns, self.stated[part], units, strict=True), first):
            is_intercept = priors.is_intercept[index] = term.kind == "intercept"
            if index in learned:
                continue
            if prior is None:
                if is_intercept and intercept is not None:
                    self._default(part, np.arange(1), np.array([[intercept.scale**-2]]))
                elif is_intercept or part.start in self.constants:
                    priors.precision[index] = INTERCEPT_SD**-2
            elif prior.kind == "scaled":
                priors.precision[index] = (INTERCEPT_SD if is_intercept else prior.arguments[0]) ** -2
            elif prior.kind != "horseshoe":
                priors.state(index, prior, "identity", unit)
            elif is_intercept:
                raise StudyError("A horseshoe cannot go on the intercept. Use a normal prior.")
            else:
                self.horseshoes[prior][index] = column.label


def _transform(term: Term, covariance: np.ndarray, stated: list[Prior | None]) -> np.ndarray:
    """From standardised coefficients to a term's own. It is diagonal wherever a prior was stated on the own scale."""
    if term.kind == "spline" and all(prior is None or prior.kind in ("horseshoe", "scaled") for prior in stated):
        return orthonormaliser(covariance)[0]
    variances = np.diag(covariance)
    transform = np.diag(1 / np.sqrt(np.where(variances > 0, variances, 1)))
    if term.roughness is not None:
        # Independent coefficients on these columns give the roughness penalty. They are then freed of their straight
        # line, and scaled so that the learned spread is the typical distance of the curve from that line.
        wiggles = np.vstack([np.zeros(len(term.roughness)), np.linalg.inv(np.linalg.cholesky(term.roughness)).T])
        whole = np.trace(wiggles.T @ covariance @ wiggles)
        wiggles[0] = -covariance[0] @ wiggles * transform[0, 0] ** 2
        transform[:, 1:] = wiggles / math.sqrt(max(np.trace(wiggles.T @ covariance @ wiggles), 1e-4 * whole) or 1)
    return transform
