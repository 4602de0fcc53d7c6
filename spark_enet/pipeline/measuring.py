"""The executors' work for a loss that is not quadratic: beside the scoring, or in a scan of its own."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spark_enet.core.blocks import Block
from spark_enet.core.centered import AnyCentered
from spark_enet.core.folds import Folds, with_folds
from spark_enet.core.iterated import Measure, Totals

Measured = Sequence[Totals | None]  # by fold


def total(parts: Iterable[Totals | None]) -> Totals | None:
    found = None
    for part in filter(None, parts):
        found = part if found is None else found + part
    return found


class MeasureFolds:
    def __init__(self, measure: Measure | None, folds: Folds | None) -> None:
        self.sums = [measure.sums() for _ in range(folds.count if folds else 1)] if measure else []

    def add(self, block: Block, centered: AnyCentered) -> None:
        for fold, sums in enumerate(self.sums):
            sums.add(block if len(self.sums) == 1 else replace(block, w=block.weights * (block.fold == fold)), centered)

    def finish(self) -> Measured:
        return [sums.finish() for sums in self.sums]


@dataclass(frozen=True)
class Remeasure:
    """A loss that is not quadratic, at one guess, over the rows of the folds that are `kept`."""

    measure: Measure
    task_bytes: int = 0
    folds: Folds | None = None
    kept: tuple[int, ...] = ()

    def run(self, partition: int, blocks: Iterator[Block]) -> Iterator[Totals | None]:
        sums = self.measure.sums()
        for block in with_folds(blocks, self.folds):
            if len(rows := block if self.folds is None else block.take(np.flatnonzero(np.isin(block.fold, self.kept)))):  # type: ignore[arg-type]
                sums.add(rows)
        yield sums.finish()

    def merge(self, parts: Iterable[Totals | None]) -> Totals | None:
        return total(parts)
