"""The likelihood of a death's record, with its true cause summed out."""

from dataclasses import dataclass

import numpy as np

from bayes_gform.families.likelihood import Likelihood, expit, log_expit, log_softmax

START_OF_A_RATE = 0.75
"""The prior quantile at which a learned rate starts. Vague priors' medians lie on the forbidden line Se + Sp = 1."""


def recorded_order(true: int, causes: int) -> list[int]:
    """The labels that a true cause may be given, the right one first."""
    return [true, *(cause for cause in range(causes) if cause != true)]


def confusion_matrix(shares: np.ndarray) -> np.ndarray:
    """P(recorded | true), from each true cause's shares along the last axis.

    Each share is the probability of the next label in ``recorded_order``, given none of the earlier ones. Independent
    beta priors on the shares make a Dirichlet prior on the row; with two causes they are sensitivity and specificity.
    """
    causes = shares.shape[-2]
    ones = np.ones((*shares.shape[:-1], 1))
    in_order = np.concatenate([shares, ones], axis=-1) * np.concatenate(
        [ones, np.cumprod(1 - shares, axis=-1)], axis=-1
    )
    places = np.array([np.argsort(recorded_order(true, causes)) for true in range(causes)])
    return in_order[..., np.arange(causes)[:, None], places]


@dataclass(frozen=True)
class RecordedCause(Likelihood):
    """The responses are the recorded and the validated cause, as indices, or -1 where there is none.

    The predictors are the log odds of each cause but the first; then, with ``selection``, the log odds of a missing
    cause and each cause's log odds ratio; then, with ``confusion``, the logits of each true cause's shares.
    """

    causes: int
    selection: bool
    confusion: bool
    can_separate = True

    def _split(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        selection_ends = self.causes - 1 + (self.causes + 1) * self.selection
        return eta[: self.causes - 1], eta[self.causes - 1 : selection_ends], eta[selection_ends:]

    def matrix(self, eta: np.ndarray) -> np.ndarray:
        if not self.confusion or not eta.shape[1]:
            return np.eye(self.causes)
        return confusion_matrix(expit(self._split(eta)[2][:, 0]).reshape(self.causes, -1))

    def joint(self, eta: np.ndarray, responses: np.ndarray) -> np.ndarray:
        """The probability of each true cause together with the record, as causes by rows."""
        cause, selection, _ = self._split(eta)
        recorded, validated = responses.astype(int)
        joint = np.exp(log_softmax(cause)) * np.where(recorded < 0, 1.0, self.matrix(eta)[:, recorded])
        if self.selection:
            joint *= np.exp(log_expit((selection[0] + selection[1:]) * np.where(recorded < 0, 1, -1)))
        return joint * ((validated < 0) | (validated == np.arange(self.causes)[:, None]))

    def by_row(self, eta: np.ndarray, responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cause, selection, shares = self._split(eta)
        recorded = responses[0].astype(int)
        joint = self.joint(eta, responses)
        total = joint.sum(axis=0)
        # Each derivative is that of the complete data, averaged over the true cause's posterior.
        posterior = joint / total
        slopes = [(posterior - np.exp(log_softmax(cause)))[1:]]
        if self.selection:
            by_cause = posterior * ((recorded < 0) - expit(selection[0] + selection[1:]))
            slopes += [by_cause.sum(axis=0, keepdims=True), by_cause]
        if self.confusion:
            chances, number = expit(shares[:, :1]).reshape(self.causes, -1, 1), np.arange(self.causes - 1)[:, None]
            for true in range(self.causes):
                place = np.where(recorded < 0, -1, np.argsort(recorded_order(true, self.causes))[recorded])
                slopes.append(posterior[true] * ((place == number) - chances[true] * (place >= number)))
            if self.causes == 2 and chances.sum() <= 1:
                # Below this line the labels are swapped, and fit the records equally well.
                total = np.zeros_like(total)
        return np.log(total), np.concatenate(slopes)
