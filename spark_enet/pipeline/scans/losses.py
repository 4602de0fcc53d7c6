"""Scans that measure fits on every row. One reading of a block serves them all."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic

import numpy as np

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.centered import Centered
from spark_enet.core.data.folds import FoldMoments, Folds
from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments, combine
from spark_enet.core.gram.by_fold import FoldAccumulator
from spark_enet.core.metrics import M
from spark_enet.core.model.parameters import Parameters
from spark_enet.core.solvers.loss_sums import LossAccumulator, LossRequest, LossSums, add_each


@dataclass(frozen=True)
class Totals:
    """What a scan added up: moments by fold, and the sums for each subset of each of its requests, in order."""

    moments: FoldMoments
    losses: list[LossSums] | None = None

    @classmethod
    def of(cls, moments: FoldAccumulator, losses: Sequence[LossAccumulator]) -> Totals:
        """A task that saw no row has no losses."""
        return cls(moments.finish(), [sums for each in losses for sums in each.finish() or ()] or None)

    def __add__(self, other: Totals) -> Totals:
        return Totals(self.moments + other.moments, combine([self.losses, other.losses], add_each))


NO_TOTALS = Totals(FoldMoments())


@dataclass(frozen=True)
class SumLosses:
    """Answers the requests. The rows' means come too, to show whether they are still the same rows."""

    requests: Sequence[LossRequest]
    center: Array
    folds: Folds | None
    task_bytes: int

    def run(self, blocks: Iterable[Block]) -> Iterator[Totals]:
        losses = [LossAccumulator(request) for request in self.requests]
        means = FoldAccumulator(np.zeros((len(self.center), 0)), self.folds)
        for block in blocks:
            centered = Centered.of(block, self.center)
            means.add(block, centered)
            for loss in losses:
                loss.add(block, centered)
        yield Totals.of(means, losses)

    def merge(self, parts: Iterable[Totals]) -> Totals:
        return sum(parts, NO_TOTALS)


@dataclass(frozen=True)
class SumProducts:
    """The table's covariance times a few vectors: exact least-squares losses and gradients, in O(p) a row."""

    probes: Array
    task_bytes = 0

    def run(self, blocks: Iterable[Block]) -> Iterator[Moments | None]:
        sums = FoldAccumulator(self.probes, None)
        for block in blocks:
            sums.add(block)
        yield sums.finish().total()

    def merge(self, parts: Iterable[Moments | None]) -> Moments | None:
        return combine(parts)


@dataclass(frozen=True)
class SumMetric(Generic[M]):
    """A `metric` of the predictions x @ coefficients + intercept. The result is None if there are no rows."""

    metric: type[M]
    parameters: Parameters
    task_bytes = 0

    def run(self, blocks: Iterable[Block]) -> Iterator[M | None]:
        coefficients, intercept = self.parameters.coefficients, self.parameters.intercept
        yield self.merge(self.metric.of(block, block.x @ coefficients + intercept) for block in blocks)

    def merge(self, parts: Iterable[M | None]) -> M | None:
        return combine(parts)
