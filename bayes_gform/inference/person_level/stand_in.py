"""A cheap stand-in for a large summed likelihood. The sampler runs on it, and its draws are corrected afterwards.

Summing out a variable mostly weakens each model's slopes, so the models' plain likelihoods, stretched to the true
curvature, have nearly the true shape. The effects and prevalences can range far more widely than those coefficients,
so what changes with them is interpolated by polynomials. Where people hardly differ, the log of their spread has a
flat tail and then a wall, which no polynomial follows. The likelihood is then nearly quadratic in their variance.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from bayes_gform.families.likelihood import Likelihood, Rows, SubsampledLikelihood
from bayes_gform.inference.mode import find_mode
from bayes_gform.inference.newton import positive_definite
from bayes_gform.inference.person_level.objective import SummedOut
from bayes_gform.inference.person_level.summing import NODES, Histories
from bayes_gform.inference.regression_blocks import Block

_LEAST_COST = 20_000
_MOST_PARAMETERS = 5
_DEGREE = 4
_REACH = 4.0
"""In posterior standard deviations of a parameter. Beyond this the true likelihood is used."""
_PROBES = 32
_MOST_ERROR = 0.2
"""The standard deviation of the error in the log likelihood, beyond which the correction would be refused."""
_SMALL_ERROR = 0.03
_LEAST_VARIANCE = 1e-8
_FEWER_NODES, _UNSEEN_ERROR = (3, 5, 9), 0.01
"""The correction takes fewer nodes if that changes the draws' weights by no more than this share."""


class WithStandIn(SummedOut):
    """``members`` have the first coordinates, and the variables' own parameters the rest."""

    def __init__(
        self,
        likelihood: Likelihood,
        rows: Rows,
        histories: Histories,
        members: Sequence[tuple[Block, slice]],
    ) -> None:
        super().__init__(likelihood, rows, histories)
        self.members = members

    def subsample(self, centre: np.ndarray, root: np.ndarray, rng: np.random.Generator) -> SubsampledLikelihood | None:
        if self.cost < _LEAST_COST or len(centre) - self.members[-1][1].stop > _MOST_PARAMETERS:
            return None
        self.settle(centre)
        spreads = self.histories.spreads
        with np.errstate(all="ignore"):
            tried = []
            for as_variances in [[], spreads] if spreads else [[]]:
                stand_in = _StandIn(self, _Variances(as_variances), centre, root @ root.T, rng)
                probes = stand_in.probes(rng)
                true = self.values(probes)
                error = np.nan_to_num((true - stand_in.values(probes)).std(), nan=np.inf)
                tried.append((error, stand_in, probes, true))
                if error < _SMALL_ERROR:
                    break
            error, stand_in, probes, true = min(tried, key=lambda attempt: attempt[0])
            if not error < _MOST_ERROR:
                return None
            fewer = (each for each in _FEWER_NODES if self.histories.has_normal)
            nodes = next((each for each in fewer if (true - self.values(probes, each)).std() < _UNSEEN_ERROR), NODES)
        return SubsampledLikelihood(
            stand_in.density, lambda points: self.values(points, nodes) - stand_in.values(points), stand_in.share
        )


def _stretch(start: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The least distorting A for which A' start A is the target."""
    root = np.linalg.cholesky(positive_definite(start))
    values, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, target).T))
    return np.linalg.solve(root.T, (vectors * np.sqrt(np.abs(values))) @ vectors.T @ root.T)


class _Shape:
    """The members' plain likelihoods as a function of a move, with the given curvature and no value or slope at 0."""

    def __init__(
        self,
        members: Sequence[tuple[Block, slice]],
        centre: np.ndarray,
        of_posterior: np.ndarray,
        of_likelihood: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self._parts, self._quadratic, rows = [], of_likelihood.copy(), np.zeros(2)
        for member, span in (each for each in members if len(each[0].source)):
            prior, objective = member.prior, member.objective
            mode = find_mode(objective, prior, prior.unconstrain(centre[span]), np.ones(member.size, dtype=bool))
            at = prior.constrain(mode.x)
            own = objective.with_information(at)[2]
            whole = positive_definite(own + of_posterior[span, span] - of_likelihood[span, span])
            stretch, root = _stretch(whole, of_posterior[span, span]), np.linalg.cholesky(whole)
            few = objective.subsample(at, root, rng)
            self._parts.append((span, at, stretch, few.density if few else objective.near(at, root)))
            self._quadratic[span, span] -= stretch.T @ own @ stretch
            rows += len(member.source) * np.array([few.share if few else 1, 1])
        self.share, self._at_zero = rows[0] / rows[1], (0.0, np.zeros(len(of_likelihood)))
        self._at_zero = self(np.zeros(len(of_likelihood)))

    def __call__(self, move: np.ndarray) -> tuple[float, np.ndarray]:
        pull = self._quadratic @ move
        value, gradient = -self._at_zero[0] - move @ (self._at_zero[1] + pull / 2), -self._at_zero[1] - pull
        for span, at, stretch, density in self._parts:
            own, slope = density(at + stretch @ move[span])
            value += own
            gradient[span] += slope @ stretch
        return float(value), gradient


class _Variances:
    """Coordinates in which the log spreads s at some ``places`` are replaced by the variances, exp(2 s)."""

    def __init__(self, places: list[int]) -> None:
        self.places = places

    def of(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The point, and each of its coordinates' derivative by its coefficient."""
        point = coefficients.copy()
        slopes = np.ones(len(point))
        for place in self.places:
            point[place] = np.exp(2 * coefficients[place])
            slopes[place] = 2 * point[place]
        return point, slopes

    def possible(self, points: np.ndarray) -> np.ndarray:
        possible = points.copy()
        possible[..., self.places] = np.maximum(points[..., self.places], _LEAST_VARIANCE)
        return possible

    def coefficients(self, points: np.ndarray) -> np.ndarray:
        coefficients = self.possible(points)
        coefficients[..., self.places] = np.log(coefficients[..., self.places]) / 2
        return coefficients


class _StandIn:
    """In terms of z, the whitened parameters, and of the coefficients' move from the line on which they follow z."""

    def __init__(
        self,
        exact: WithStandIn,
        variances: _Variances,
        mode: np.ndarray,
        information: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self._variances = variances
        centre, slopes = variances.of(mode)
        information = information / np.outer(slopes, slopes)
        self._exact, self._centre, self._size = exact, centre, (size := exact.members[-1][1].stop)
        covariance, self._information = np.linalg.inv(information), information[:size, :size]
        self._whiten = np.linalg.inv(np.linalg.cholesky(covariance[size:, size:]))
        self._line, count = covariance[:, size:] @ self._whiten.T, len(centre) - size
        curvature = exact.curvature(mode)[:size, :size]
        self._shape = _Shape(exact.members, centre, self._information, curvature, rng)
        self.share = self._shape.share
        bends = [
            exact.curvature(near)[:size, :size] - curvature for near in variances.coefficients(centre + self._line.T)
        ]
        self._bends = np.reshape(bends, (count, size, size))
        powers = [each for each in itertools.product(range(_DEGREE + 1), repeat=count) if sum(each) <= _DEGREE]
        self._powers = np.array(powers, dtype=int)
        self._lowered = np.maximum(self._powers - np.eye(count, dtype=int)[:, None], 0)
        points = np.clip(1.7 * rng.standard_normal((6 * len(powers) - 5, count)), -_REACH, _REACH)
        points = (variances.possible(centre + points @ self._line.T) - centre)[:, size:] @ self._whiten.T
        on_line = variances.coefficients(centre + points @ self._line.T)
        found = [np.append(*exact.evaluate(coefficients))[: size + 1] for coefficients in on_line]
        # The value on the line, and then the gradient there.
        self._polynomials = np.linalg.pinv((points[:, None] ** self._powers).prod(axis=2)) @ found

    def density(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        point, slopes = self._variances.of(coefficients)
        away, size = point - self._centre, self._size
        z = self._whiten @ away[size:]
        if np.abs(z).max(initial=0) > _REACH:
            return self._exact.evaluate(coefficients)
        move = away[:size] - self._line[:size] @ z
        value, by_move = self._shape(move)
        if not len(z):
            return value + self._polynomials[0, 0] + self._polynomials[0, 1:] @ move, by_move + self._polynomials[0, 1:]
        terms, bent = (z**self._powers).prod(axis=1), self._bends @ move
        weights = self._polynomials[:, 0] + self._polynomials[:, 1:] @ move
        by_move += terms @ self._polynomials[:, 1:] - z @ bent
        by_z = ((z**self._lowered).prod(axis=2) * self._powers.T) @ weights - bent @ move / 2
        by_parameters = (by_z - by_move @ self._line[:size]) @ self._whiten
        return float(value + terms @ weights - z @ bent @ move / 2), np.concatenate([by_move, by_parameters]) * slopes

    def values(self, points: np.ndarray) -> np.ndarray:
        return np.array([self.density(each)[0] for each in points])

    def probes(self, rng: np.random.Generator) -> np.ndarray:
        """Roughly draws from the posterior, whose ridge bends away from the line."""
        z = rng.standard_normal((_PROBES, self._line.shape[1]))
        z = (self._variances.possible(self._centre + z @ self._line.T) - self._centre)[:, self._size :] @ self._whiten.T
        pulls = (z[:, None] ** self._powers[1:]).prod(axis=2) @ self._polynomials[1:, 1:]
        pulls += rng.standard_normal((_PROBES, self._size)) @ np.linalg.cholesky(self._information).T
        points = self._centre + z @ self._line.T
        points[:, : self._size] += np.linalg.solve(self._information, pulls.T).T
        return self._variances.coefficients(points)
