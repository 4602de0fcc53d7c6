"""How well scores tell two classes apart: at one threshold, and at all of them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.matrices import Array
from spark_enet.core.families.family import Family
from spark_enet.core.metrics.histogram import ScoreHistogram, ratio


def f_measure(precision: Array, recall: Array, beta: float = 1.0) -> Array:
    return ratio((1 + beta**2) * precision * recall, beta**2 * precision + recall)


@dataclass(frozen=True)
class Confusion:
    """`weights[i, j]` is that of the rows whose label is i and whose prediction is j. A rate has an entry a class."""

    weights: Array

    @classmethod
    def of(cls, cut: float, rows: Block, family: Family, eta: Array) -> Confusion:
        """A row is predicted to be 1 if its eta is above the `cut`."""
        cells = 2 * rows.y.astype(np.intp) + (eta > cut)
        return cls(np.bincount(cells, rows.w, 4).reshape(2, 2).astype(float))

    def __add__(self, other: Confusion) -> Confusion:
        return Confusion(self.weights + other.weights)

    @property
    def shares(self) -> Array:
        """Of each label in the whole weight."""
        return self.weights.sum(axis=1) / self.weights.sum()

    def weighted(self, values: Array) -> float:
        """The mean of a rate over the labels that occur."""
        occurs = self.shares > 0
        return float(self.shares[occurs] @ values[occurs])

    @property
    def accuracy(self) -> float:
        return float(self.weights.trace() / self.weights.sum())

    @property
    def recall(self) -> Array:
        return ratio(self.weights.diagonal(), self.weights.sum(axis=1))

    @property
    def precision(self) -> Array:
        return ratio(self.weights.diagonal(), self.weights.sum(axis=0))

    @property
    def false_positive_rate(self) -> Array:
        """The share of the other class that is taken for this one. It is NaN if there is no other."""
        other = self.weights[::-1]
        with np.errstate(invalid="ignore"):
            return other.diagonal() / other.sum(axis=1)

    @property
    def area_under_roc(self) -> float:
        """With the predicted classes for scores."""
        scores = np.array([0.0, 1.0])
        return ScoreHistogram(scores, scores, self.weights, np.stack([scores, scores])).area_under_roc

    def f_measure(self, beta: float) -> Array:
        return f_measure(self.precision, self.recall, beta)


def log_loss_sums(least: float, rows: Block, family: Family, eta: Array) -> Array:
    """The weighted sum of -log p, and the weight. The label's probability p is kept `least` away from 0 and 1."""
    probability = np.clip(family.link.inverse(np.where(rows.y > 0, eta, -eta)), least, 1 - least)
    return np.array([-rows.weights @ np.log(probability), rows.weights.sum()])


@dataclass(frozen=True)
class Classification:
    """Both, from one scan."""

    confusion: Confusion
    histogram: ScoreHistogram

    @classmethod
    def of(cls, cut: float, rows: Block, family: Family, eta: Array) -> Classification:
        return cls(Confusion.of(cut, rows, family, eta), ScoreHistogram.of(rows, family, eta))

    def __add__(self, other: Classification) -> Classification:
        return Classification(self.confusion + other.confusion, self.histogram + other.histogram)
