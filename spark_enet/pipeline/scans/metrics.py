"""The scan that measures models' predictions. One reading of a block serves them all."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spark_enet.core.data.blocks import Block, stack
from spark_enet.core.data.folds import WHOLE, Subset
from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import combine
from spark_enet.core.families.family import Family
from spark_enet.core.model.parameters import Parameters
from spark_enet.sources.base import T

BATCH_VALUES = 1 << 20  # linear predictors that are measured at once, since merging two histograms takes time

Measure = Callable[[Block, Family, Array], T]  # see `core.metrics`


@dataclass(frozen=True)
class Judged:
    """A model, what to measure of it, and on which rows."""

    model: Parameters
    measure: Measure[Any]
    subset: Subset = WHOLE


@dataclass(frozen=True)
class SumMetrics:
    """It gives each model's sums, or None if its subset has no rows."""

    judged: Sequence[Judged]
    family: Family
    task_bytes = 0

    def run(self, blocks: Iterable[Block]) -> Iterator[list[Any]]:
        yield self.merge(map(self._measured, self._predictors(blocks)))

    def merge(self, parts: Iterable[list[Any]]) -> list[Any]:
        total = [None] * len(self.judged)
        for part in parts:
            total = [combine(pair) for pair in zip(total, part, strict=True)]
        return total

    def _predictors(self, blocks: Iterable[Block]) -> Iterator[Block]:
        """Long blocks, whose features are each model's x @ coefficients."""
        coefficients = np.column_stack([each.model.coefficients for each in self.judged])
        held: list[Block] = []
        for block in blocks:
            held.append(block.with_features(block.x @ coefficients))
            if sum(each.x.size for each in held) >= BATCH_VALUES:
                yield stack(held)
                held = []
        if held:
            yield stack(held)

    def _measured(self, predictors: Block) -> list[Any]:
        subsets = {subset: subset.of(predictors) for subset in {each.subset for each in self.judged}}
        found = []
        for at, each in enumerate(self.judged):
            rows = subsets[each.subset]
            eta = rows.x[:, at] + each.model.intercept + (0.0 if rows.offset is None else rows.offset)
            found.append(each.measure(rows, self.family, eta) if len(rows) else None)
        return found
