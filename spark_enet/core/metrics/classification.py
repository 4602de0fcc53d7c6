"""How well scores tell two classes apart: at one threshold, and at all of them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.matrices import Array
from spark_enet.core.families.family import Family
from spark_enet.core.families.links import Link

MOST_SCORES = 16_384  # that a histogram tells apart. The area under ROC is then off by about 1e-7.


def _ratio(part: Array, whole: Array) -> Array:
    """Zero where the whole is, as in Spark."""
    return np.divide(part, whole, out=np.zeros(np.shape(part)), where=whole != 0)


def f_measure(precision: Array, recall: Array, beta: float = 1.0) -> Array:
    return _ratio((1 + beta**2) * precision * recall, beta**2 * precision + recall)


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
        return _ratio(self.weights.diagonal(), self.weights.sum(axis=1))

    @property
    def precision(self) -> Array:
        return _ratio(self.weights.diagonal(), self.weights.sum(axis=0))

    @property
    def false_positive_rate(self) -> Array:
        """The share of the other class that is taken for this one. It is NaN if there is no other."""
        other = self.weights[::-1]
        with np.errstate(invalid="ignore"):
            return other.diagonal() / other.sum(axis=1)

    @property
    def area_under_roc(self) -> float:
        """With the predicted classes for scores."""
        return ScoreHistogram(np.array([0.0, 1.0]), *self.weights).area_under_roc

    def f_measure(self, beta: float) -> Array:
        return f_measure(self.precision, self.recall, beta)


def log_loss_sums(least: float, rows: Block, family: Family, eta: Array) -> Array:
    """The weighted sum of -log p, and the weight. The label's probability p is kept `least` away from 0 and 1."""
    probability = np.clip(family.link.inverse(np.where(rows.y > 0, eta, -eta)), least, 1 - least)
    return np.array([-rows.weights @ np.log(probability), rows.weights.sum()])


@dataclass(frozen=True)
class ScoreHistogram:
    """The weight of each class at each of the ascending `scores`.

    While there are too many scores, one more of their last bits is `dropped`. That keeps their order, suits any scale,
    and gives the same histogram however the rows were cut into blocks.
    """

    scores: Array
    negatives: Array
    positives: Array
    dropped: int = 0

    @classmethod
    def of(cls, rows: Block, family: Family, eta: Array) -> ScoreHistogram:
        order, positives = np.argsort(eta), rows.weights * rows.y
        return cls(eta[order] + 0.0, (rows.weights - positives)[order], positives[order])._merged()

    def __add__(self, other: ScoreHistogram) -> ScoreHistogram:
        order = np.argsort(np.append(self.scores, other.scores), kind="stable")
        pairs = ((self.scores, other.scores), (self.negatives, other.negatives), (self.positives, other.positives))
        scores, negatives, positives = (np.append(*pair)[order] for pair in pairs)
        return ScoreHistogram(scores, negatives, positives, max(self.dropped, other.dropped))._merged()

    def _merged(self) -> ScoreHistogram:
        """With one entry for each run of scores that differ only in their dropped bits."""
        bits, dropped = self.scores.view(np.uint64), self.dropped
        changes = bits[1:] ^ bits[:-1]
        if len(changes) >= MOST_SCORES:
            dropped = max(dropped, int(np.partition(changes, -MOST_SCORES)[-MOST_SCORES]).bit_length())
        shift = np.uint64(dropped)
        starts = np.append(0, 1 + np.flatnonzero(changes >> shift))
        negatives, positives = (np.add.reduceat(each, starts) for each in (self.negatives, self.positives))
        return ScoreHistogram((bits[starts] >> shift << shift).view(float), negatives, positives, dropped)

    def means_by_group(self, link: Link, groups: int) -> tuple[Array, Array]:
        """The mean prediction and the mean label, in groups of about equal weight from the lowest scores up.

        The label need not be a class: `positives` is the weighted sum of any label, and `negatives` is the rest.
        """
        weights = self.negatives + self.positives
        group = np.floor(groups * (np.cumsum(weights) - weights / 2) / weights.sum())
        starts = np.unique(group, return_index=True)[1]
        totals, expected, observed = (
            np.add.reduceat(each, starts) for each in (weights, weights * link.inverse(self.scores), self.positives)
        )
        return expected / totals, observed / totals

    @property
    def area_under_roc(self) -> float:
        """The chance that a positive row scores above a negative one, with a tie as half."""
        curves = self.curves()
        x, y = (np.concatenate([[0.0], each, [1.0]]) for each in (curves.false_positive_rate, curves.recall))
        return float(np.diff(x) @ (y[1:] + y[:-1]) / 2)

    def curves(self, bins: int = 0) -> Curves:
        """As in Spark, scores are grouped evenly if there are at least twice as many as the `bins`."""
        count = len(self.scores)
        step = max(count // bins, 1) if bins else 1
        ends = np.minimum(np.arange(step, count + step, step), count) - 1
        false, true = (np.cumsum(each[::-1])[ends] for each in (self.negatives, self.positives))
        return Curves(
            self.scores[::-1][ends], _ratio(false, false[-1]), _ratio(true, true[-1]), _ratio(true, true + false)
        )


@dataclass(frozen=True)
class Curves:
    """The rates if each of the descending `scores` were the least to be predicted 1."""

    scores: Array
    false_positive_rate: Array
    recall: Array
    precision: Array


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
