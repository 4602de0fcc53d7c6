"""The scan of an exact fit, which adds up the whole covariance matrix."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from spark_enet.core.data.blocks import Block, stack
from spark_enet.core.data.folds import FoldMoments, Folds
from spark_enet.core.data.matrices import Array, csr, moved
from spark_enet.core.data.sparse_moments import SparseMoments
from spark_enet.core.gram.by_fold import FoldAccumulator, fold_covariances
from spark_enet.core.gram.forms import Precision

SPARSE_GRAM_BYTES = 32 << 20  # a guess at a task's
TINY_BYTES = 32 << 10  # a table this small reaches the driver as rows, which can be solved more accurately


@dataclass(frozen=True)
class PartialCovariances:
    """Covariance matrices, and rows that have not yet been added to them."""

    moments: FoldMoments
    rows: list[Block]

    def finish(self, folds: Folds | None, *, by_qr: bool = False, sparse: bool = False) -> FoldMoments:
        if not self.rows:
            return self.moments
        return self.moments + fold_covariances(stack(self.rows), folds, by_qr=by_qr, sparse=sparse)

    def moved(self, positions: Array, width: int) -> PartialCovariances:
        """Sparse ones, with the features at new `positions`; -1 drops one."""
        each = [part.moved(positions, width) if isinstance(part, SparseMoments) else None for part in self.moments.each]
        return PartialCovariances(
            FoldMoments(each), [replace(rows, x=moved(csr(rows.x), positions, width)) for rows in self.rows]
        )


@dataclass(frozen=True)
class Covariances:
    """The whole covariance matrix of each fold. Rows travel as they are for as long as that is smaller."""

    width: int
    folds: Folds | None = None
    precision: Precision = "float64"
    sparse: bool = False
    sample_rows = 0

    @property
    def task_bytes(self) -> int:
        one = 8 * (self.width + 1) ** 2
        return (min(one, SPARSE_GRAM_BYTES) if self.sparse else one) * (self.folds.count if self.folds else 1)

    def run(self, blocks: Iterable[Block]) -> Iterator[PartialCovariances]:
        yield self.merge(PartialCovariances(FoldMoments(), [block]) for block in blocks)

    def merge(self, parts: Iterable[PartialCovariances]) -> PartialCovariances:
        sums = FoldAccumulator(None, self.folds, precision=self.precision, sparse=self.sparse)
        moments, nbytes = FoldMoments(), 0
        held: list[Block] = []
        for part in parts:
            moments += part.moments
            held += part.rows
            nbytes += sum(block.nbytes for block in part.rows)
            if nbytes > max(TINY_BYTES, 0 if self.sparse else self.task_bytes // 2):
                while held:
                    sums.add(held.pop(0))
        return PartialCovariances(moments + sums.finish(), [stack(held)] if held else [])
