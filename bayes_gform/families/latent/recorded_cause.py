"""The likelihood of a death's record, with its true cause summed out."""

from dataclasses import dataclass

import numpy as np

from bayes_gform.families.in_pymc import Custom, Observed, Stock, Tensor
from bayes_gform.families.likelihood import Likelihood, Objective, RowByRow, Rows
from bayes_gform.runtime.links import expit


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

    def by_row(self, eta: np.ndarray, responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._records(eta, responses)[:2]

    def in_pymc(self, eta: list[Tensor], responses: np.ndarray) -> Observed:
        """A record's value is its label's index, or one more than the last for a missing cause.

        Where the true cause is known too, its index plus 1 counts as so many further rounds of those values.
        """
        import pytensor.tensor as pt

        causes, (recorded, validated) = self.causes, responses.astype(int)
        true = pt.special.softmax(pt.stack([0 * eta[0], *eta[: causes - 1]], axis=-1), axis=-1)
        labelled = self._labelling(eta[-causes * (causes - 1) :]) if self.confusion else pt.eye(causes, dtype="float64")
        # Without a model of missingness, whether a cause is recorded is taken as given.
        missing = pt.as_tensor(np.repeat(recorded[:, None] < 0, causes, axis=1) * 1.0)
        if self.selection:
            missing = pt.sigmoid(pt.stack([eta[causes - 1] + ratio for ratio in eta[causes : 2 * causes]], axis=-1))
        joint = pt.concatenate([(1 - missing)[..., None] * labelled, missing[..., None]], axis=-1) * true[..., None]
        chances, known = joint.sum(axis=1), validated[:, None] >= 0
        if known.any():
            chances = pt.concatenate([chances * ~known, joint.reshape((len(known), -1)) * known], axis=-1)
        values = np.where(recorded < 0, causes, recorded) + (validated + 1) * (causes + 1)
        # Rounding can take a record that is certain just past 1.
        record = Stock("Categorical", values, {"p": pt.minimum(chances, 1)})
        if not (self.confusion and causes == 2):
            return record

        def log_density(value: Tensor, chances: Tensor, agreement: Tensor) -> Tensor:
            # At or below 1 the labels are swapped, and fit the records equally well.
            return pt.switch(agreement > 1, record.log_density(value, chances), -np.inf)

        inputs = [record.inputs[0], labelled[:, 0, 0] + labelled[:, 1, 1]]
        return Custom(
            "RecordedCause", values, inputs, lambda p, _, size: record.draw(p, size), log_density, "(k),()->()"
        )

    def _labelling(self, logits: list[Tensor]) -> Tensor:
        """``confusion_matrix`` in PyTensor, for each row."""
        import pytensor.tensor as pt

        shares, rows = iter(pt.sigmoid(logit) for logit in logits), []
        for true in range(self.causes):
            *earlier, last = recorded_order(true, self.causes)
            row, left = {}, 1.0
            for label, share in zip(earlier, shares, strict=False):
                row[label], left = left * share, left * (1 - share)
            rows.append(pt.stack([(row | {last: left})[label] for label in range(self.causes)], axis=-1))
        return pt.stack(rows, axis=1)

    def matrix(self, eta: np.ndarray) -> np.ndarray:
        """By row, true cause and recorded label."""
        shape = eta.shape[1], self.causes, self.causes - 1
        shares = expit(eta[-self.causes * (self.causes - 1) :]).T.reshape(shape) if self.confusion else np.ones(shape)
        return confusion_matrix(shares)

    def joint(self, eta: np.ndarray, responses: np.ndarray) -> np.ndarray:
        """The probability of each true cause together with the record, as causes by rows."""
        return self._records(eta, responses)[2]

    def summed(self, rows: Rows) -> Objective:
        return _FusedRecords(self, rows)

    def _records(self, eta: np.ndarray, responses: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        from bayes_gform.families.kernels.cause_kernels import records

        arrays = (np.ascontiguousarray(each, dtype=float) for each in (eta, responses))
        return records(*arrays, self.causes, self.selection, self.confusion)


class _FusedRecords(RowByRow):
    def __init__(self, likelihood: RecordedCause, rows: Rows) -> None:
        from bayes_gform.families.kernels.cause_kernels import summed

        super().__init__(likelihood, rows)
        owners = np.repeat(np.arange(len(rows.designs)), [len(design) for design in rows.designs])
        arrays = (np.concatenate(rows.designs), owners, rows.offsets, rows.responses, rows.weights)
        self._summed = summed
        self._data = (*map(np.ascontiguousarray, arrays), likelihood.causes, likelihood.selection, likelihood.confusion)

    def evaluate(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        return self._summed(np.ascontiguousarray(coefficients), *self._data)
