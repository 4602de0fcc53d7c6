"""Scans of Parquet files whose footers are known."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import chain
from math import ceil
from typing import Any

from pyspark.sql import SparkSession

from spark_enet.core.data.matrices import Density
from spark_enet.errors import Damaged, Unreadable
from spark_enet.runtime.handles import classic_context
from spark_enet.runtime.session import cores, names_its_jobs, runs_on_this_machine
from spark_enet.sources.base import (
    Parts,
    Portion,
    Reading,
    RowCount,
    Scan,
    ScanResult,
    Summed,
    T,
    merge_messages,
    run_task,
)
from spark_enet.sources.columns.validation import Columns
from spark_enet.sources.parquet.query_reader import QueryReader
from spark_enet.sources.parquet.reader import ParquetReader, count_rows
from spark_enet.sources.parquet.row_groups import Piece
from spark_enet.sources.parquet.splits import SPLIT_MB, Footer, bytes_in, rows_in, shares, task_count
from spark_enet.sources.spark.runner import run_splits
from spark_enet.sources.spark.worker import SplitTask
from spark_enet.store.stamps import stamps_of

DRIVER_BYTES, DRIVER_THREADS = 640 << 20, 4  # row groups that hold no more than this are not worth a job
_AT_REST = "Run it when the table is at rest."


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
    split_mb: float = SPLIT_MB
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
        partitions, tasks = len(self.reader.splits), len(self._shares(self.reader, 0))
        return Parts(len(rows), None if self.reader.filters else rows, partitions, tasks, stored_rows=sum(rows))

    def count(self) -> RowCount:
        if not self.reader.filters:
            return RowCount(sum(sum(footer.rows) for footer in self.footers), scanned=False)
        counting = replace(self, reader=replace(self.reader, count_only=True))
        return RowCount(counting.scan(Summed(count_rows), "count").result or 0, scanned=True)

    def scan(self, job: Scan[T], stage: str, sample: Portion | None = None) -> ScanResult[T]:
        """A sample of some parts only guides later scans, so the files are not looked at again after it."""
        try:
            scanned = self._scan(job, stage, sample)
        except (Damaged, Unreadable):
            self._require_unchanged(all_read=False)
            self._require_sparks_sizes()
            raise
        if sample is None or sample.parts is None:
            self._require_unchanged(all_read=True)
        return scanned

    def _scan(self, job: Scan[T], stage: str, sample: Portion | None) -> ScanResult[T]:
        if sample is None:
            return self._nearby(self.reader, job, stage) if self.prefers_driver else self._run(self.reader, job, stage)
        if sample.parts is None:
            splits = [[replace(piece, fraction=sample.fraction) for piece in split] for split in self.reader.splits]
            return self._run(replace(self.reader, splits=splits, seed=sample.seed), job, stage)
        return self._nearby(replace(self._only(sample.parts), seed=sample.seed), job, stage)

    def _require_unchanged(self, *, all_read: bool) -> None:
        """In a store the tasks go by the driver's footers, which would mislead them in a replaced file."""
        storage, known = self.reader.storage, {each.piece.path: each.stamp for each in self.footers if each.stamp}
        for (path, before), now in zip(known.items(), stamps_of(storage, list(known)), strict=True):
            if now != before and not (now is None and all_read):
                what = "deleted" if now is None else "written again"
                raise Damaged(f"{storage.shown(path)} was {what} during the fit. {_AT_REST}")

    def _require_sparks_sizes(self) -> None:
        """On a disk. If only the tasks see another size, they have other files, and Spark may find the right ones."""
        listed = {each.piece.path: each.piece.size for each in self.footers if each.piece.size and not each.stamp}
        for (path, size), now in zip(listed.items(), stamps_of(self.reader.storage, list(listed)), strict=True):
            if now is not None and now.size != size:
                raise Damaged(f"{path} was written again during the fit. {_AT_REST}")

    def _shares(self, reader: ParquetReader, task_bytes: int) -> Sequence[Sequence[int]]:
        """The splits that each task reads."""
        sizes = [bytes_in(pieces, reader.row_bytes) for pieces in reader.splits]
        count = task_count(
            sum(sizes), self.split_mb, self.cores, task_bytes, may_grow=not runs_on_this_machine(self.spark)
        )
        return shares(sizes, count)

    def _run(self, reader: ParquetReader, job: Scan[T], stage: str) -> ScanResult[T]:
        task = SplitTask(job, reader.rows_of, self._shares(reader, job.task_bytes), reader.columns)
        return run_splits(self.spark, task, stage)

    def _nearby(self, reader: ParquetReader, job: Scan[T], stage: str) -> ScanResult[T]:
        nbytes = reader.row_bytes * sum(map(rows_in, reader.splits))
        # A Connect client may be far from the files. And only a job can be cancelled by its group or its tag.
        near = classic_context(self.spark) is not None and not names_its_jobs(self.spark)
        return _here(reader, job) if nbytes <= (DRIVER_BYTES if near else 0) else self._run(reader, job, stage)

    def _only(self, parts: Mapping[int, float]) -> ParquetReader:
        """A split for each part, which reads that share of its rows."""
        groups = self._groups()
        chosen = [(*groups[part], fraction) for part, fraction in parts.items()]
        splits = [[replace(piece, row_groups=(group,), fraction=fraction)] for piece, group, _, fraction in chosen]
        return replace(self.reader, splits=splits)


@dataclass(frozen=True)
class BoundPartitions(BoundParquet):
    """For a query that draws random rows. Its parts are its splits, since each needs a whole partition's sort."""

    reader: QueryReader

    def parts(self) -> Parts:
        return replace(super().parts(), count=len(self.reader.splits), rows=None)

    def scan(self, job: Scan[T], stage: str, sample: Portion | None = None) -> ScanResult[T]:
        scanned = super().scan(job, stage, sample)
        if self.reader.known is not None:
            self.reader.known.update(scanned.tally.learnt)
        return scanned

    def _shares(self, reader: ParquetReader, task_bytes: int) -> Sequence[Sequence[int]]:
        """A task for each partition; or whole rounds of tasks, if the partitions are cut."""
        sizes = [bytes_in(pieces, reader.row_bytes) for pieces in reader.splits]
        return shares(sizes, self.cores * ceil(len(self.reader.partitions) / self.cores))

    def _only(self, parts: Mapping[int, float]) -> ParquetReader:
        reader = self.reader
        splits = [[replace(piece, fraction=share) for piece in reader.splits[part]] for part, share in parts.items()]
        return replace(reader, splits=splits, places=[reader.places[part] for part in parts])


def _here(reader: ParquetReader, job: Scan[T]) -> ScanResult[T]:
    """The same scan, in the driver's threads."""

    def task(splits: Sequence[int]) -> list[Any]:
        return list(run_task(job, reader.rows_of(splits), reader.columns))

    sizes = [bytes_in(pieces, reader.row_bytes) for pieces in reader.splits]
    with ThreadPoolExecutor(DRIVER_THREADS) as pool:
        return merge_messages(job, chain.from_iterable(pool.map(task, shares(sizes, DRIVER_THREADS))))
