"""Arrays in memory as a table: the same pipeline, with no JVM."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from spark_enet.core.blocks import Block
from spark_enet.core.sampling import stream
from spark_enet.errors import InputError
from spark_enet.results.encoding import Features
from spark_enet.sources.base import Costs, Extent, Parts, RowCount, Sample, Scan, Scanned, T, merge_messages, run_task
from spark_enet.sources.validation import Columns, Roles


class ArraySource:
    """A matrix `x` (dense or scipy sparse) and labels `y`, with optional weights and cross-validation folds.

    `partitions` gives the number of rows in each partition; by default there is one. An estimator's column params
    play no part, as the arrays already say which is which.
    """

    def __init__(
        self,
        x: Any,
        y: Any,
        weights: Any = None,
        *,
        names: Sequence[str] | None = None,
        folds: Any = None,
        partitions: Sequence[int] | None = None,
    ) -> None:
        try:
            x = sparse.csr_matrix(x, dtype=float) if sparse.issparse(x) else np.asarray(x, dtype=float)
            vectors = [None if v is None else np.ascontiguousarray(v, dtype=float) for v in (weights, folds)]
            self.rows = Block(x, np.ascontiguousarray(y, dtype=float), *vectors)
        except (TypeError, ValueError) as error:
            raise InputError(f"ArraySource takes arrays of numbers: {error}") from None
        if x.ndim != 2 or any(v is not None and v.shape != x.shape[:1] for v in (self.rows.y, *vectors)):
            raise InputError(f"x must be a matrix and y, weights and folds have a value a row; x has shape {x.shape}.")
        if sparse.issparse(x):
            x.sum_duplicates()
        self.features = Features.plain([f"x{j}" for j in range(x.shape[1])] if names is None else names)
        if self.features.width != x.shape[1]:
            raise InputError(f"There are {self.features.width} names for the {x.shape[1]} columns of x.")
        self.bounds = np.cumsum([0, *([len(self.rows)] if partitions is None else partitions)])
        if self.bounds[-1] != len(self.rows) or (np.diff(self.bounds) < 0).any():
            raise InputError(f"partitions must be row counts that add up to the {len(self.rows):,} rows of x.")

    def bind(self, *, skip_invalid: bool = False, folds: int = 0) -> BoundArrays:
        rows = self.rows if folds else replace(self.rows, fold=None)
        weight, fold = None if rows.w is None else "weights", None if rows.fold is None else "folds"
        roles = Roles(self.features.columns, False, "y", weight, (), fold, folds, skip_invalid)
        return BoundArrays(Columns(roles, self.features), rows, self.bounds.tolist())


@dataclass(frozen=True)
class BoundArrays:
    columns: Columns
    rows: Block
    bounds: list[int]
    costs = Costs(read=0.5, send=0.0, cores=1)
    levels_seconds = None

    def extent(self) -> Extent:
        return Extent(len(self.rows), self.rows.stored)

    def parts(self) -> Parts:
        return Parts(len(self.bounds) - 1, np.diff(self.bounds).tolist())

    def count(self) -> RowCount:
        return RowCount(len(self.rows), scanned=False)

    def scan(self, job: Scan[T], stage: str, sample: Sample | None = None) -> Scanned[T]:
        def messages() -> Iterator[Any]:
            for partition, (start, stop) in enumerate(zip(self.bounds, self.bounds[1:], strict=False)):
                if sample and not sample.chance(partition):
                    continue
                rows = self.rows.take(slice(start, stop))
                if sample is not None:
                    chosen = stream(sample.seed, "sample", partition).random(len(rows)) < sample.chance(partition)
                    rows = rows.take(np.flatnonzero(chosen))
                yield from run_task(job, partition, rows.split(), self.columns)

        return merge_messages(job, messages())
