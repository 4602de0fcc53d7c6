"""The executors' work for a loss that is not quadratic: beside the scoring, or in a scan of its own."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spark_enet.core.blocks import Block
from spark_enet.core.centered import AnyCentered, Centered
from spark_enet.core.folds import Folds, with_folds
from spark_enet.core.iterated import Measure, Totals
from spark_enet.core.moments import Accumulator, Moments, combine

Measured = Sequence[Totals | None]  # by fold


class MeasureFolds:
    def __init__(self, measure: Measure | None, folds: Folds | None) -> None:
        self.sums = [measure.sums() for _ in range(folds.count if folds else 1)] if measure else []

    def add(self, block: Block, centered: AnyCentered) -> None:
        for fold, sums in enumerate(self.sums):
            sums.add(block if len(self.sums) == 1 else replace(block, w=block.weights * (block.fold == fold)), centered)

    def finish(self) -> Measured:
        return [sums.finish() for sums in self.sums]


Remeasured = tuple[Totals, Moments]


@dataclass(frozen=True)
class Remeasure:
    """A loss that is not quadratic, at one guess, over the rows of the folds that are `kept`.

    Those rows' means come with it, to show whether they are still the same.
    """

    measure: Measure
    task_bytes: int = 0
    folds: Folds | None = None
    kept: tuple[int, ...] = ()

    def run(self, partition: int, blocks: Iterator[Block]) -> Iterator[Remeasured | None]:
        sums, origin = self.measure.sums(), self.measure.origin
        means = Accumulator(origin, np.zeros((len(origin), 0)))
        for block in with_folds(blocks, self.folds):
            if len(rows := block if self.folds is None else block.take(np.flatnonzero(np.isin(block.fold, self.kept)))):  # type: ignore[arg-type]
                sums.add(rows, centered := Centered.of(rows, origin))
                means.add(rows, centered)
        totals, moments = sums.finish(), means.finish()
        yield None if totals is None or moments is None else (totals, moments)

    def merge(self, parts: Iterable[Remeasured | None]) -> Remeasured | None:
        return combine(parts, lambda one, other: (one[0] + other[0], one[1] + other[1]))
