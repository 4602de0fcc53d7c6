"""What a task sums to measure fits on every row, in a `Summed` scan. One reading of a block serves all the fits."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.centered import AnyCentered, Centered
from spark_enet.core.data.folds import FoldMoments, Folds, Subset
from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments, combine
from spark_enet.core.gram.by_fold import FoldAccumulator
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


def sum_losses(requests: Sequence[LossRequest], center: Array, folds: Folds | None, blocks: Iterable[Block]) -> Totals:
    """Answer the requests. The rows' means come too, to show whether they are still the same rows."""
    losses = [LossAccumulator(request) for request in requests]
    distinct = {request.subsets for request in requests}
    means = FoldAccumulator(np.zeros((len(center), 0)), folds)
    for block in (each.mixed for each in blocks):
        centered = Centered.of(block, center)
        means.add(block, centered)
        needed = {subsets: _rows_for(subsets, block, centered) for subsets in distinct}
        for loss in losses:
            loss.add(*needed[loss.request.subsets])
    return Totals.of(means, losses)


def _rows_for(subsets: Sequence[Subset], block: Block, centered: AnyCentered) -> tuple[Block, AnyCentered]:
    """A fold's rows are taken out once for all its fits. If it has none here, its sums must still come out as zeros."""
    rows = subsets[0].of(block) if len(subsets) == 1 else block
    return (rows, Centered.of(rows, centered.center)) if 0 < len(rows) < len(block) else (block, centered)


def sum_products(vectors: Array, blocks: Iterable[Block]) -> Moments | None:
    """The rows' covariance times a few vectors: exact least-squares losses and gradients, in O(p) a row."""
    sums = FoldAccumulator(vectors, None)
    for block in blocks:
        sums.add(block)
    return sums.finish().total()
