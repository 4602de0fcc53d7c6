"""Files that share one set of sums, and the scan that forms such groups as it reads."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from spark_enet.core.data.folds import Folds
from spark_enet.pipeline.exact import as_found
from spark_enet.pipeline.sums.adding import Sums
from spark_enet.pipeline.sums.saved import encoded_bytes
from spark_enet.sources.base import Scan, TaskRows, merge_messages, run_task
from spark_enet.sources.parquet.reader import ParquetReader
from spark_enet.sources.parquet.row_groups import Piece, TaskFiles

FEWEST_ROWS = 10  # in a fold of a group; the sums of fewer would all but spell the rows out


@dataclass(frozen=True)
class Layout:
    """Which `files` share an entry of the store. A bundle of groups may also keep their own entries, its `parts`."""

    files: frozenset[str]
    is_bundle: bool = False
    parts: tuple[Layout, ...] = ()

    def walk(self) -> Iterator[Layout]:
        yield self
        yield from self.parts


@dataclass(frozen=True)
class Group:
    layout: Layout
    sums: Sums

    def __add__(self, other: Group) -> Group:
        mine, theirs = self.layout, other.layout
        layout = Layout(mine.files | theirs.files, mine.is_bundle or theirs.is_bundle, mine.parts + theirs.parts)
        return Group(layout, self.sums + other.sums)

    @cached_property
    def nbytes(self) -> int:
        return encoded_bytes(self.sums)

    @property
    def reveals_rows(self) -> bool:
        return any(moments.rows < FEWEST_ROWS for moments in self.sums.by_fold.present().values())


@dataclass(frozen=True)
class Sizing:
    """A group is large enough once its sums take at most a `share` of its files' bytes, and those are `least_bytes`."""

    file_bytes: Mapping[str, int]
    share: float
    least_bytes: float

    def needed(self, group: Group) -> float:
        return max(self.least_bytes, group.nbytes / self.share)

    def lacking(self, group: Group) -> float:
        """The bytes of files that it should still take in."""
        return self.needed(group) - sum(self.file_bytes[path] for path in group.layout.files)

    def is_small(self, group: Group) -> bool:
        return group.reveals_rows or (not group.layout.is_bundle and self.lacking(group) > 0)

    def joined(self, groups: Iterable[Group]) -> list[Group]:
        """A group that is too small takes in the next. Those that hold rows of the same file become one."""
        done: list[Group] = []
        seen: set[str] = set()
        for group in groups:
            if not seen.isdisjoint(files := group.layout.files):
                shared = [each for each in done if not files.isdisjoint(each.layout.files)]
                done = [each for each in done if files.isdisjoint(each.layout.files)]
                group = sum(shared, group)
            elif done and self.is_small(done[-1]) and (done[-1].reveals_rows or not group.layout.is_bundle):
                group = done.pop() + group
            done.append(group)
            seen |= files
        return done


@dataclass(frozen=True)
class SumByGroup:
    """Run the exact fit's `job` on each run of a task's files. A file must be read by itself, so this reads its own."""

    job: Scan[Any]
    folds: Folds | None
    reader: ParquetReader
    sizing: Sizing
    sample_rows = 0

    @property
    def task_bytes(self) -> int:
        return self.job.task_bytes

    def run(self, rows: TaskRows) -> Iterator[list[Group]]:
        splits = [split for split, _ in rows.partitions]
        pieces = [piece for split in splits for piece in self.reader.splits[split]]
        with self.reader.files_of(splits) as files:
            yield self.merge([group] for group in self._runs(pieces, files))

    def _runs(self, pieces: Sequence[Piece], files: TaskFiles) -> Iterator[Group]:
        """Each run is long enough for sums of the last one's size, which spares small files a matrix each."""
        run: list[Piece] = []
        needed = nbytes = 0.0
        for piece in pieces:
            run.append(piece)
            nbytes += self.sizing.file_bytes[piece.path]
            if nbytes >= needed or piece is pieces[-1]:
                yield (group := self._summed(run, files))
                run, needed, nbytes = [], self.sizing.needed(group), 0.0

    def _summed(self, pieces: Sequence[Piece], files: TaskFiles) -> Group:
        columns = replace(self.reader.columns, folds=self.folds)
        blocks = replace(self.reader, splits=[pieces]).blocks(0, files)
        scanned = merge_messages(self.job, run_task(self.job, TaskRows([(0, blocks)]), columns))
        sums = Sums.of(columns.roles, self.folds, as_found(scanned.result), scanned.tally)
        return Group(Layout(frozenset(piece.path for piece in pieces)), sums)

    def merge(self, parts: Iterable[list[Group]]) -> list[Group]:
        return self.sizing.joined(group for part in parts for group in part)
