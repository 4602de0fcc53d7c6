"""Where most labels lie. Unlike the mean and the standard deviation, no outlier can move this far."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments

FAR = 1000.0  # spreads from the median. Sums that such labels dominate have lost three digits of the others.
LARGEST_LABEL = 1e120  # a robust fit counts a larger label as this one, whose square can still be added up
SAMPLE_SIZE = 256
_GOLDEN_RATIO = (5**0.5 - 1) / 2  # its multiples spread evenly, and follow no period that the rows may have


def _quantiles(values: Array, weights: Array, shares: Array | float) -> Array:
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    return values[order[np.searchsorted(below, shares * below[-1])]]


@dataclass(frozen=True)
class LabelSample:
    """A few hundred weighted labels that are distributed about as all the rows' are. Samples add up."""

    labels: Array
    weights: Array

    @classmethod
    def all_of(cls, rows: Block) -> LabelSample:
        return cls(rows.y.copy(), rows.weights.copy())

    @classmethod
    def of(cls, block: Block) -> LabelSample:
        if len(block) <= SAMPLE_SIZE:
            return cls.all_of(block)
        rows = (np.arange(SAMPLE_SIZE) * _GOLDEN_RATIO % 1 * len(block)).astype(int)
        weights = np.ones(SAMPLE_SIZE) if block.w is None else block.w[rows]
        return cls(block.y[rows], weights * (len(block) / SAMPLE_SIZE))

    def __add__(self, other: LabelSample) -> LabelSample:
        labels = np.concatenate([self.labels, other.labels])
        weights = np.concatenate([self.weights, other.weights])
        if len(labels) <= 4 * SAMPLE_SIZE:
            return LabelSample(labels, weights)
        shares = (np.arange(SAMPLE_SIZE) + 0.5) / SAMPLE_SIZE
        return LabelSample(_quantiles(labels, weights, shares), np.full(SAMPLE_SIZE, weights.sum() / SAMPLE_SIZE))


@dataclass(frozen=True)
class TypicalLabels:
    """The labels' median, and a `spread` that is about their median distance from it."""

    median: float
    spread: float

    @classmethod
    def of(cls, sample: LabelSample) -> TypicalLabels:
        """Most labels may equal the median, so only the others count for the spread.

        Outliers may be half of those, so it is twice their lower quartile.
        """
        labels, weights = sample.labels, sample.weights
        median = float(_quantiles(labels, weights, 0.5))
        distances = np.abs(labels - median)
        if not (differ := distances > 0).any():
            return cls(median, abs(median) or 1.0)
        return cls(median, 2 * float(_quantiles(distances[differ], weights[differ], 0.25)))

    @property
    def fence(self) -> tuple[float, float]:
        """A label beyond these limits is far."""
        return self.median - FAR * self.spread, self.median + FAR * self.spread

    def are_swamped_in(self, moments: Moments) -> bool:
        """Whether far labels dominate the label's mean and variance."""
        return bool(np.hypot(moments.mean[-1] - self.median, np.sqrt(moments.variance[-1])) > FAR * self.spread)

    def for_scaling(self, moments: Moments) -> Moments:
        """Moments to standardize by: where they are swamped, the median and the spread stand in for the label's."""
        if not self.are_swamped_in(moments):
            return moments
        mean = np.append(moments.mean[:-1], self.median)
        return replace(moments, mean=mean, variance=np.append(moments.variance[:-1], self.spread**2))
