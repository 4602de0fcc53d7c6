"""Adding blocks up into the moments of each fold."""

from __future__ import annotations

from typing import Any

import numpy as np

from spark_enet.core.data.accumulators import Accumulator
from spark_enet.core.data.blocks import GRAM_BLOCK_ROWS, Block
from spark_enet.core.data.centered import AnyCentered, rough_center
from spark_enet.core.data.folds import FoldMoments, Folds
from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments
from spark_enet.core.gram.forms import AnyAccumulator, Precision, covariance_accumulator


class FoldAccumulator:
    """Adds blocks up into FoldMoments: Gram matrices of that `precision`, or else products with `probes`.

    Each fold is centred on its own first rows. About a shared center, a column that is constant in a fold would be
    left with a variance of rounding errors, which standardizing turns into a feature.
    """

    def __init__(
        self, probes: Array | None, folds: Folds | None, *, precision: Precision = "float64", sparse: bool = False
    ) -> None:
        """Gram matrices are sparse where that is quicker, or if `sparse`."""
        self.probes, self.precision, self.sparse = probes, precision, sparse
        self.sums: list[Any] = [None] * (folds.count if folds else 1)

    def add(self, block: Block, centered: AnyCentered | None = None, projected: Array | None = None) -> None:
        """The caller may have the block about a center that suits the whole table, and its products with the probes."""
        if centered is not None and len(self.sums) == 1:
            self.sums[0] = self.sums[0] or Accumulator(centered.center, self.probes)
            return self.sums[0].add(block, centered, projected)
        for fold in range(len(self.sums)):
            if len(rows := block if len(self.sums) == 1 else block.take(np.flatnonzero(block.fold == fold))):
                self.sums[fold] = self.sums[fold] or self._start(rows)
                self.sums[fold].add(rows)

    def _start(self, first: Block) -> AnyAccumulator:
        if self.probes is None:
            return covariance_accumulator(first, precision=self.precision, sparse=self.sparse)
        return Accumulator(rough_center(first), self.probes)

    def finish(self) -> FoldMoments:
        return FoldMoments([None if sums is None else sums.finish() for sums in self.sums])


def fold_covariances(rows: Block, folds: Folds | None, *, by_qr: bool = False, sparse: bool = False) -> FoldMoments:
    """The covariances of rows that are in memory."""
    sums = FoldAccumulator(None, folds, precision="qr" if by_qr else "float64", sparse=sparse)
    for block in rows.split(GRAM_BLOCK_ROWS * len(sums.sums)):
        sums.add(block)
    return sums.finish()


def covariance_of(rows: Block, *, by_qr: bool = False) -> Moments:
    return fold_covariances(rows, None, by_qr=by_qr).present()[0]
