"""The scans that measure models' predictions. One reading of a block serves them all."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from spark_enet.core.data.blocks import Block, stack
from spark_enet.core.data.folds import WHOLE, Subset
from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import combine
from spark_enet.core.families.family import Family, Gaussian
from spark_enet.core.metrics.histogram import BIN_BYTES, ScoreHistogram
from spark_enet.core.model.parameters import Parameters
from spark_enet.errors import InputChanged
from spark_enet.pipeline.scanner import Scanner
from spark_enet.sources.base import T

BATCH_VALUES = 4 << 20  # linear predictors that are measured at once, since merging two histograms takes time
BATCH_ROWS = 1 << 18  # and the most rows, since measuring takes a few dozen values for each
SCAN_BYTES = 128 << 20  # of the sums in one scan. A task holds them about three times over, and has 1 GB.
MOST_SCANS = 32  # for one area. Scores that are nested at every scale take about ten.

Measure = Callable[[Block, Family, Array], T]  # see `core.metrics`
FinerEdges = Callable[[ScoreHistogram], Array | None]


def measured_under(family: Family) -> Family:
    """Under the identity link a model is measured by its squared errors, whichever loss it was fitted by."""
    return Gaussian() if family.link.name == "identity" else family


@dataclass(frozen=True)
class Judged:
    """A model, what to measure of it, and on which rows. `nbytes` is the size of its sums, if they are large."""

    model: Parameters
    measure: Measure[Any]
    subset: Subset = WHOLE
    nbytes: int = 0


@dataclass(frozen=True)
class SumMetrics:
    """It gives each model's sums, or None if its subset has no rows."""

    judged: Sequence[Judged]
    family: Family
    sample_rows = 0

    @property
    def task_bytes(self) -> int:
        return sum(each.nbytes for each in self.judged)

    def run(self, blocks: Iterable[Block]) -> Iterator[list[Any]]:
        yield self.merge(map(self._measured, self._predictors(blocks)))

    def merge(self, parts: Iterable[list[Any]]) -> list[Any]:
        total = [None] * len(self.judged)
        for part in parts:
            for at, sums in enumerate(part):
                total[at] = combine([total[at], sums])
        return total

    def _positions(self, subset: Subset) -> list[int]:
        return [at for at, each in enumerate(self.judged) if each.subset == subset]

    def _predictors(self, blocks: Iterable[Block]) -> Iterator[tuple[Subset, Block]]:
        """Long blocks of one subset's rows, whose features are x @ coefficients for each of its models."""
        coefficients = {
            subset: np.column_stack([self.judged[at].model.coefficients for at in self._positions(subset)])
            for subset in dict.fromkeys(each.subset for each in self.judged)
        }
        enough = min(BATCH_VALUES // len(self.judged), BATCH_ROWS)
        held: dict[Subset, list[Block]] = {}
        for block in blocks:
            for subset, matrix in coefficients.items():
                if len(rows := subset.of(block.with_features(block.x @ matrix))):
                    held.setdefault(subset, []).append(rows)
                    if sum(map(len, held[subset])) >= enough:
                        yield subset, stack(held.pop(subset))
        yield from ((subset, stack(pieces)) for subset, pieces in held.items())

    def _measured(self, batch: tuple[Subset, Block]) -> list[Any]:
        subset, rows = batch
        found = [None] * len(self.judged)
        for column, at in enumerate(self._positions(subset)):
            each = self.judged[at]
            eta = rows.x[:, column] + each.model.intercept + (0.0 if rows.offset is None else rows.offset)
            found[at] = each.measure(rows, self.family, eta)
        return found


def sum_metrics(scanner: Scanner, judged: Sequence[Judged], stage: str) -> list[Any]:
    """Each model's sums, in as few scans as a task's memory allows."""
    family, largest = measured_under(scanner.family), max(each.nbytes for each in judged)
    count = max(SCAN_BYTES // largest, 1) if largest else len(judged)
    jobs = (SumMetrics(judged[start : start + count], family) for start in range(0, len(judged), count))
    return [sums for job in jobs for sums in scanner.scan(job, stage)]


def refined(
    histograms: Sequence[ScoreHistogram],
    judged: Sequence[Judged],
    finer_edges: FinerEdges,
    scan: Callable[[Sequence[Judged]], list[Any]],
) -> list[ScoreHistogram]:
    """The models' histograms. Those that ask for `finer_edges` are measured again, until none does."""
    found = list(histograms)
    for _ in range(MOST_SCANS):
        asked = {at: edges for at, each in enumerate(found) if (edges := finer_edges(each)) is not None}
        if not asked:
            return found
        again = scan([_with_edges(judged[at], edges) for at, edges in asked.items()])
        if any(each is None for each in again):
            break
        for at, each in zip(asked, again, strict=True):
            found[at] = each
    raise InputChanged(
        "The input changed between scans, and the area under a curve needs the same rows each time. Write it to a "
        "table, or checkpoint it."
    )


def _with_edges(judged: Judged, edges: Array) -> Judged:
    measure: Callable[..., ScoreHistogram] = judged.measure
    return replace(judged, measure=partial(measure, edges=edges), nbytes=BIN_BYTES * len(edges))
