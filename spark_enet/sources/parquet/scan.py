"""Scans of Parquet files whose footers are known: which task reads which row groups."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

from pyspark.sql import SparkSession

from spark_enet.core.data.matrices import Density
from spark_enet.runtime.private import classic_context
from spark_enet.runtime.session import cores
from spark_enet.sources.base import Parts, Reading, RowCount, Sample, Scan, Scanned, T, merge_messages, run_task
from spark_enet.sources.columns.validation import Columns
from spark_enet.sources.parquet.query_reader import QueryReader
from spark_enet.sources.parquet.reader import CountRows, ParquetReader, Piece
from spark_enet.sources.spark.runner import run_splits

LEAST_TASKS = 4
OPEN_COST_BYTES = 1 << 20
DRIVER_BYTES, DRIVER_THREADS = 640 << 20, 4  # row groups that hold no more than this are not worth a job


@dataclass(frozen=True)
class Footer:
    """What the driver knows of a file."""

    piece: Piece
    rows: list[int]  # of each row group
    values: int  # of a vector or array column
    midpoints: Sequence[int] = ()  # of each row group in the file's bytes, which decide the task that Spark gives it to
    note: Any = None


def split(
    footers: Sequence[Footer], row_bytes: int, most_bytes: float, *, whole_files: bool = False
) -> list[list[Piece]]:
    """Tasks of about equal size. They depend on the files alone, so a seed gives one model on any cluster.

    With `whole_files`, only a file that is larger than a task is shared among several.
    """
    total = sum(OPEN_COST_BYTES + row_bytes * sum(footer.rows) for footer in footers)
    tasks = LEAST_TASKS * -(-total // (LEAST_TASKS * most_bytes))
    splits: dict[int, list[Piece]] = {}
    position = 0
    for footer in footers:
        position += OPEN_COST_BYTES
        size = row_bytes * sum(footer.rows)
        stays_whole, file_middle = whole_files and size <= total / tasks, position + size / 2
        groups: dict[int, list[int]] = {}
        for group, rows in enumerate(footer.rows):
            if rows:
                middle = file_middle if stays_whole else position + rows * row_bytes / 2
                groups.setdefault(int(middle * tasks / total), []).append(group)
                position += rows * row_bytes
        for task, numbers in groups.items():
            splits.setdefault(task, []).append(replace(footer.piece, row_groups=tuple(numbers)))
    return list(splits.values()) or [[]]


@dataclass(frozen=True)
class BoundParquet:
    """The `Source` of Parquet files. Its parts are row groups.

    A few parts are read on the driver. So is the whole table, if it is as small and the source `prefers_driver`.
    """

    spark: SparkSession
    reader: ParquetReader
    footers: Sequence[Footer]
    density: Density
    how: Reading
    prefers_driver: bool = False
    can_prune_columns = True

    @property
    def columns(self) -> Columns:
        return self.reader.columns

    @property
    def cores(self) -> int:
        return cores(self.spark)

    def _groups(self) -> list[tuple[Piece, int, int]]:
        return [(each.piece, group, rows) for each in self.footers for group, rows in enumerate(each.rows) if rows]

    def reading(self, columns: Columns) -> "BoundParquet":
        return replace(self, reader=replace(self.reader, columns=columns))

    def parts(self) -> Parts:
        rows = [rows for _, _, rows in self._groups()]
        return Parts(len(rows), None if self.reader.filters else rows, len(self.reader.splits), stored_rows=sum(rows))

    def count(self) -> RowCount:
        if not self.reader.filters:
            return RowCount(sum(sum(footer.rows) for footer in self.footers), scanned=False)
        counting = replace(self, reader=replace(self.reader, count_only=True))
        return RowCount(counting.scan(CountRows(), "count").result, scanned=True)

    def scan(self, job: Scan[T], stage: str, sample: Sample | None = None) -> Scanned[T]:
        if sample is None and self.prefers_driver:
            return self._nearby(self.reader, job, stage)
        if sample is None:
            return run_splits(self.spark, self.reader, job, stage)
        if sample.parts is None:
            splits = [[replace(piece, fraction=sample.fraction) for piece in split] for split in self.reader.splits]
            return run_splits(self.spark, replace(self.reader, splits=splits, seed=sample.seed), job, stage)
        return self._nearby(replace(self._only(sample.parts), seed=sample.seed), job, stage)

    def _nearby(self, reader: ParquetReader, job: Scan[T], stage: str) -> Scanned[T]:
        nbytes = reader.row_bytes * sum(map(rows_in, reader.splits))
        near = classic_context(self.spark) is not None  # a Connect client may be far from the files
        if nbytes <= (DRIVER_BYTES if near else 0):
            return _here(reader, job)
        return run_splits(self.spark, reader, job, stage)

    def _only(self, parts: Mapping[int, float]) -> ParquetReader:
        """A task for each part, which reads that share of its rows."""
        groups = self._groups()
        chosen = [(*groups[part], fraction) for part, fraction in parts.items()]
        splits = [[replace(piece, row_groups=(group,), fraction=fraction)] for piece, group, _, fraction in chosen]
        return replace(self.reader, splits=splits)


@dataclass(frozen=True)
class BoundPartitions(BoundParquet):
    """For a query that draws random rows. Its parts are Spark's partitions, as no less can be read by itself."""

    reader: QueryReader

    def parts(self) -> Parts:
        return replace(super().parts(), count=len(self.reader.splits), rows=None)

    def _only(self, parts: Mapping[int, float]) -> ParquetReader:
        reader = self.reader
        splits = [[replace(piece, fraction=share) for piece in reader.splits[part]] for part, share in parts.items()]
        return replace(reader, splits=splits, partitions=[reader.partitions[part] for part in parts])


def rows_in(pieces: Sequence[Piece]) -> int:
    return sum(piece.lengths[group] for piece in pieces for group in piece.row_groups)


def _here(reader: ParquetReader, job: Scan[T]) -> Scanned[T]:
    """The same tasks, in the driver's threads."""

    def task(split: int) -> list[Any]:
        return list(run_task(job, split, reader.split_blocks(split), reader.columns))

    with ThreadPoolExecutor(DRIVER_THREADS) as pool:
        return merge_messages(job, chain.from_iterable(pool.map(task, range(len(reader.splits)))))
