"""Coordinates in which a block's posterior is close to a standard normal, so that NUTS needs few steps."""

import numpy as np

from bayes_gform.families.likelihood import Density
from bayes_gform.inference.blocks import Block
from bayes_gform.inference.mode import with_marginals, without_shrinkage
from bayes_gform.inference.newton import positive_definite
from bayes_gform.inference.nuts import transport
from bayes_gform.inference.points import Point
from bayes_gform.priors.block_prior import Shrinkage


def _is_left_to_a_heavy_tail(block: Block, point: Point) -> bool:
    covered = {label for label, covers in zip(block.labels, point.prior.heavy_tails.covers, strict=True) if covers}
    return any(point.prior.marginals or covered.intersection(each.terms or covered) for each in point.findings)


def _split(
    rest: np.ndarray, linear: np.ndarray, shrunk: np.ndarray, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Under the quadratic -x'Hx / 2 + c'x, integrate out the kept coefficients that are not shrunk.

    Gives the matrix and offset that take the shrunk ones, followed by standard normal numbers, to all of x; and the H
    and c that are left for the shrunk ones.
    """
    others = np.setdiff1d(np.flatnonzero(kept), shrunk)
    inverse_root = np.linalg.inv(np.linalg.cholesky(positive_definite(rest[np.ix_(others, others)]))).T
    cross, pull = inverse_root.T @ rest[np.ix_(others, shrunk)], inverse_root.T @ linear[others]
    spreading, offset = np.zeros((len(kept), int(kept.sum()))), np.zeros(len(kept))
    spreading[shrunk, np.arange(len(shrunk))] = 1
    spreading[others], offset[others] = np.hstack([-inverse_root @ cross, inverse_root]), inverse_root @ pull
    return spreading, offset, rest[np.ix_(shrunk, shrunk)] - cross.T @ cross, linear[shrunk] - cross.T @ pull


def _largest_group(shrinkage: Shrinkage) -> np.ndarray:
    """Marks the most members that have the same prior, which is then the same after any rotation of them."""
    priors = np.column_stack([shrinkage.incidence, shrinkage.floor])
    _, group, sizes = np.unique(priors, axis=0, return_inverse=True, return_counts=True)
    return np.asarray(group.ravel() == sizes.argmax())


def _turned(
    spreading: np.ndarray, offset: np.ndarray, information: np.ndarray, linear: np.ndarray, count: int
) -> tuple[np.ndarray, ...]:
    """What ``_split`` gives, with the first ``count`` coefficients turned to the eigenvectors of their part of H.

    In place of H come those eigenvalues, and its other rows.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(information[:count, :count])
    spreading, rest, linear = spreading.copy(), information[count:].copy(), linear.copy()
    for array in (spreading, rest, linear):
        array[..., :count] = array[..., :count] @ eigenvectors
    return spreading, offset, np.maximum(eigenvalues, 0), rest, linear


class Whitened:
    """A block's exact posterior, after a change of variables chosen from the curvature at its mode.

    A position holds one number for each coefficient that was not dropped, and then one for each learned scale.
    Given ``subsampling``, a random stream, a large likelihood is replaced by its ``subsample``: draws from that density
    must then be corrected.
    """

    def __init__(self, block: Block, point: Point, subsampling: np.random.Generator | None = None) -> None:
        self.prior, self.mode, self.kept = point.prior, point.mode, ~point.dropped
        information = point.mode.information * np.outer(self.kept, self.kept) + np.diag(point.dropped * 1.0)
        information = positive_definite(information)
        root = np.linalg.cholesky(information)
        # Where the data leave a term to a heavy-tailed prior, the posterior reaches so far that a subsample's quadratic
        # cuts off the tail, and no weight can restore what was never drawn.
        if _is_left_to_a_heavy_tail(block, point):
            subsampling = None
        self.subsample = None
        if subsampling:
            # A coefficient with a stated prior is a function of its coordinate, and has a precision of its own.
            root_of_coefficients = root / self.prior.stretch(point.mode.x)[:, None]
            self.subsample = block.objective.subsample(point.coefficients, root_of_coefficients, subsampling)
        near = self.subsample.density if self.subsample else block.objective.near(point.coefficients, root)
        self.likelihood: Density = with_marginals(near, self.prior)
        self.priors = self.prior.mean, self.prior.precision, *self.prior.heavy_tails.arrays
        self.width = int(self.kept.sum())
        self.size = self.width + len(point.mode.log_scales)
        self.inverse_root = np.ascontiguousarray(np.triu(np.linalg.inv(root).T)[:, self.kept])
        if (shrinkage := self.prior.shrinkage) is not None:
            is_turned = _largest_group(shrinkage)
            order = np.argsort(~is_turned, kind="stable")
            split = _split(*without_shrinkage(point.mode, shrinkage), shrinkage.members[order], self.kept)
            self.split = _turned(*split, count=int(is_turned.sum()))
            self.scales = (
                np.ascontiguousarray(shrinkage.incidence[order]),
                shrinkage.floor[order],
                point.mode.log_scales,
            )

    def density(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        prior = self.prior
        if prior.shrinkage is None:
            x = transport.shift(self.mode.x, self.inverse_root, position)
            value, gradient = self.likelihood(x)
            return transport.pull_back(value, gradient, x, self.priors, self.inverse_root)
        x, state = transport.forward(*self.split, *self.scales, position)
        value, gradient = self.likelihood(x)
        top = self.priors, self.split[0], prior.shrinkage.df, prior.shrinkage.widths
        return transport.backward(value, gradient, x, state, *top, *self.scales, position)

    def roughness(self) -> float:
        """How far the gradient strays from a standard normal's, relatively, at the worst of some points in the tails.

        It is large where a few rows put a steep wall beside the mode, as when events are few.
        """
        probes = np.zeros((16, self.size))
        probes[:, : self.width] = 1.5 * np.random.default_rng(0).standard_normal((16, self.width))
        with np.errstate(all="ignore"):
            errors = [
                np.linalg.norm((self.density(probe)[1] + probe)[: self.width]) / np.linalg.norm(probe)
                for probe in (*probes, *-probes)
            ]
        return float(np.nan_to_num(errors, nan=np.inf).max())

    def coordinates(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The unconstrained coordinates and the log scales at each position, along the last axis."""
        log_scales = self.mode.log_scales + positions[..., self.width :]
        if self.prior.shrinkage is None:
            return self.mode.x + positions @ self.inverse_root.T, log_scales
        flat = np.ascontiguousarray(positions).reshape(-1, self.size)
        x = [transport.forward(*self.split, *self.scales, position)[0] for position in flat]
        return np.reshape(x, (*positions.shape[:-1], -1)), log_scales
