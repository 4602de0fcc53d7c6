"""The executors' work for a loss that is not quadratic: beside the scoring, or in a scan of its own."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from spark_enet.core.data.accumulators import Accumulator
from spark_enet.core.data.blocks import Block
from spark_enet.core.data.centered import AnyCentered, Centered
from spark_enet.core.data.folds import WHOLE, Subset
from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments, combine
from spark_enet.core.gram.by_fold import FoldAccumulator
from spark_enet.core.solvers.loss_sums import ExpansionPoint, LossAccumulator, LossSums, Measure

Measures = Mapping[int | None, Measure]  # at the pilot's fit of all rows, under None; and at that without each fold


@dataclass(frozen=True)
class Measured:
    """A loss's sums over subsets of the rows. Both sides of a fold are measured at the fit that never saw the fold."""

    sums: Mapping[Subset, LossSums]

    @classmethod
    def of(cls, measures: Measures, block: Block, centered: AnyCentered) -> Measured:
        sums: dict[Subset, LossSums] = {}
        for fold, measure in measures.items():
            subsets = [WHOLE] if fold is None else [Subset(fold), Subset(fold, held_out=True)]
            weightings = [block.weights * subset.holds(block) for subset in subsets]
            sums.update(
                zip(subsets, measure.sums(measure.row_terms(block, centered), centered, weightings), strict=True)
            )
        return cls(sums)

    def __add__(self, other: Measured) -> Measured:
        return Measured({subset: sums + other.sums[subset] for subset, sums in self.sums.items()})

    def expansions(self, measures: Measures) -> dict[Subset, ExpansionPoint]:
        """For each subset, the point at which its loss is now known exactly."""
        points = {}
        for subset, sums in self.sums.items():
            measure = measures[subset.fold]
            points[subset] = ExpansionPoint(measure.in_data_units, sums, measure.fence)
        return points


Remeasured = tuple[LossSums, Moments]


@dataclass(frozen=True)
class Remeasure:
    """A loss that is not quadratic, at one point, over a subset of the rows.

    Those rows' means come with it, to show whether they are still the same.
    """

    measure: Measure
    task_bytes: int
    subset: Subset

    def run(self, blocks: Iterable[Block]) -> Iterator[Remeasured | None]:
        loss, origin = LossAccumulator(self.measure), self.measure.origin
        means = Accumulator(origin, np.zeros((len(origin), 0)))
        for block in blocks:
            if len(rows := self.subset.of(block)):
                loss.add(rows, centered := Centered.of(rows, origin))
                means.add(rows, centered)
        sums, moments = loss.finish(), means.finish()
        yield None if sums is None or moments is None else (sums, moments)

    def merge(self, parts: Iterable[Remeasured | None]) -> Remeasured | None:
        return combine(parts, lambda one, other: (one[0] + other[0], one[1] + other[1]))


@dataclass(frozen=True)
class Probe:
    """The table's covariance times a few vectors: exact losses and gradients, in O(p) a row."""

    probes: Array
    task_bytes = 0

    def run(self, blocks: Iterable[Block]) -> Iterator[Moments | None]:
        sums = FoldAccumulator(self.probes, None)
        for block in blocks:
            sums.add(block)
        yield sums.finish().total()

    def merge(self, parts: Iterable[Moments | None]) -> Moments | None:
        return combine(parts)
