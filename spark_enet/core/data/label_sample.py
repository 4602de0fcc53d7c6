"""A small sample of the labels, from which a robust fit learns where most of them lie."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.matrices import Array

SAMPLE_SIZE = 256
_GOLDEN_RATIO = (5**0.5 - 1) / 2  # its multiples spread evenly, and follow no period that the rows may have


def weighted_quantiles(values: Array, weights: Array, shares: Array | float) -> Array:
    """For each share, the least value that has that share of the weight at or below it."""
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
        quantiles = weighted_quantiles(labels, weights, shares)
        return LabelSample(quantiles, np.full(SAMPLE_SIZE, weights.sum() / SAMPLE_SIZE))

    def quantile(self, share: float) -> float:
        return float(weighted_quantiles(self.labels, self.weights, share))
