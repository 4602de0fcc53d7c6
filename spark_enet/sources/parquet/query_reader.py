"""Reading Parquet files through a DataFrame's own steps, inside a Spark task."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_enet.core.data.blocks import Block, resized
from spark_enet.core.data.matrices import Array
from spark_enet.core.streams import stream
from spark_enet.errors import Unreadable
from spark_enet.sources.base import TaskRows
from spark_enet.sources.columns import schema
from spark_enet.sources.parquet.origins import Origins
from spark_enet.sources.parquet.reader import ParquetReader, kind_of, only_counted
from spark_enet.sources.parquet.row_groups import Piece, RowGroup, TaskFiles, blaming, whole
from spark_enet.sources.query.ordering import require_room
from spark_enet.sources.query.remembered import Remembered, recalled, remembered
from spark_enet.sources.query.running import Outcomes, Run
from spark_enet.sources.query.tree import NUMBERS, VECTOR, Query, Stored

PARTITION_MEMORY = 64 << 20  # for the columns that are kept while a partition's random rows are found
# Before these, Spark may shift a date or a time to another calendar, or refuse it.
FIRST_DAY, FIRST_MICROSECOND = -141_427, -2_208_988_800_000_000  # 1582-10-15 and 1900-01-01


def is_stored_as(found: pa.DataType, kind: str) -> bool:
    """Whether pyarrow reads a file's column of that type just as Spark reads one of this kind."""
    types = pa.types
    if types.is_dictionary(found):
        return kind == "string" and is_stored_as(found.value_type, kind)
    if kind == VECTOR:
        return kind_of(found) == schema.VECTOR and found["values"].type.value_type == pa.float64()
    if kind.startswith("array of "):
        return kind_of(found) == schema.ARRAY and is_stored_as(found.value_type, kind.removeprefix("array of "))
    if types.is_decimal(found):
        return kind == f"decimal({found.precision},{found.scale})"
    if types.is_timestamp(found):
        return kind in ("timestamp", "timestamp_ntz") and found.unit in ("ms", "us")
    others = {"string": (pa.string(), pa.large_string()), "binary": (pa.binary(),), "date": (pa.date32(),)}
    return found == NUMBERS.get(kind) or found in others.get(kind, ())


def _as_computed(column: Stored, values: pa.Array) -> pa.Array:
    """In the type that expressions and sorting take."""
    if not is_stored_as(values.type, column.kind):
        raise Unreadable(f"column {column.name!r} has a type that only Spark reads exactly")
    if values.type == pa.large_string():
        return values.cast(pa.string())
    if not pa.types.is_temporal(values.type):
        return values
    is_date = column.kind == "date"
    values = values.cast(pa.int32()) if is_date else values.cast(pa.timestamp("us", values.type.tz)).cast(pa.int64())
    if (pc.min(values).as_py() or 0) < (FIRST_DAY if is_date else FIRST_MICROSECOND):
        raise Unreadable(f"column {column.name!r} has dates so early that their calendar is in doubt")
    return values


@dataclass(frozen=True, kw_only=True)
class QueryReader(ParquetReader):
    """If the query draws random rows, each split is a run of row groups in one of Spark's own `partitions`.

    Its entry in `places` is that partition's number, and how many of its rows come before the split.

    The whole partition's random rows are found first, from as few columns as it takes. Then the split's row groups are
    read in turn. That first step is spared where an earlier scan has left its result in `known`.
    """

    query: Query
    stored: Mapping[int, Stored]
    partitions: Mapping[int, Sequence[Piece]] = field(default_factory=dict)
    places: Sequence[tuple[int, int]] = ()
    known: dict[int, Remembered] | None = None  # None if nothing is to be remembered
    learnt: dict[int, Remembered] = field(default_factory=dict)  # by one task
    _latest: dict[int, Outcomes] = field(default_factory=dict)  # a task's, of the partition that it is reading

    def rows_of(self, splits: Sequence[int]) -> TaskRows:
        reader = replace(self, learnt={}, _latest={})
        return replace(ParquetReader.rows_of(reader, splits), learnt=reader.learnt)

    def files_of(self, splits: Sequence[int]) -> closing[TaskFiles]:
        """Random rows are found from a whole partition, whose bytes are then kept for its row groups' turns."""
        if not self.query.is_random:
            return super().files_of(splits)
        partitions = map(self.partitions.__getitem__, dict.fromkeys(self.places[split][0] for split in splits))
        steps = [[(piece, group) for piece in pieces for group in piece.row_groups] for pieces in partitions]
        return closing(TaskFiles(self.storage, steps, self._stored_names))

    @property
    def filters(self) -> bool:
        return self.query.filters

    def _stored_names(self, piece: Piece) -> list[str]:
        names = (self.stored[number].name for number in self.query.computed_from)
        return [name for name in names if name not in piece.partition]

    def _noted_blocks(self, split: int, files: TaskFiles, origins: Origins) -> Iterator[Block]:
        columns, runs = self.columns, self._runs(split, files, origins)
        if self.count_only:
            return (only_counted(len(rows)) for _, rows in runs)
        if columns.roles.categorical:
            return columns.coded(run.raw(columns, rows) for run, rows in runs)
        return resized(block for run, rows in runs for block in run.blocks(columns, rows))

    def _runs(self, split: int, files: TaskFiles, origins: Origins) -> Iterator[tuple[Run, Array]]:
        """The query on each row group or batch, with the rows that are left."""
        outcomes = self._random_outcomes(split, files) if self.query.is_random else {}
        rng, start = stream(self.seed, "sample", split), 0
        for piece in self.splits[split]:
            for group, read, size in self._tables(piece, files):
                run = Run(self.query, read, size)
                run.finish({step: values[start : start + size] for step, values in outcomes.items()})
                if len(rows := run.rows(piece.fraction, rng)):
                    origins.note(piece.path, group, len(rows))
                    yield run, rows
                run.forget()  # before the next row group is read
                start += size

    def _texts(self, piece: Piece) -> list[str]:
        return [
            each.name for each in self.stored.values() if each.kind == "string" and each.name not in piece.partition
        ]

    def _tables(self, piece: Piece, files: TaskFiles) -> Iterator[tuple[int, Callable[[int], pa.Array], int]]:
        """A row group's columns are decoded as they are asked for, so one that a filter rules out costs little."""
        needed = [self.stored[number] for number in self.query.computed_from]
        names = self._stored_names(piece)
        has_lists = any(each.kind == VECTOR or each.kind.startswith("array") for each in needed)
        with files.row_groups(piece, self._texts(piece)) as groups:
            for group in groups:
                size = group.rows
                if not names or (self.holds_whole(group) and not has_lists):
                    yield group.number, partial(self._column, piece, group.column, size), size
                    continue
                for _, batch in group.batches(names, self.row_bytes):
                    yield group.number, partial(self._column, piece, batch.column, batch.num_rows), batch.num_rows

    def _column(self, piece: Piece, read: Callable[[str], pa.Array], size: int, number: int) -> pa.Array:
        column = self.stored[number]
        if column.name in piece.partition:
            value = piece.partition[column.name]
            if column.kind == "string" and value.is_valid:
                return pa.DictionaryArray.from_arrays(np.zeros(size, dtype=np.int32), pa.repeat(value, 1))
            return pa.repeat(value, size)
        with blaming(self.storage, piece.path):  # this is called outside the file's own context
            return _as_computed(column, read(column.name))

    def _random_outcomes(self, split: int, files: TaskFiles) -> Outcomes:
        """From the split's first row on."""
        partition, start = self.places[split]
        if partition not in self._latest:
            self._latest.clear()
            known = (self.known or {}).get(partition)
            self._latest[partition] = self._drawn(partition, files) if known is None else recalled(known)
        return {step: values[start:] for step, values in self._latest[partition].items()}

    def _drawn(self, partition: int, files: TaskFiles) -> Outcomes:
        with ExitStack() as stack:
            groups = [
                (piece, group)
                for piece in self.partitions[partition]
                for group in stack.enter_context(files.row_groups(piece, self._texts(piece)))
            ]
            size = sum(group.rows for _, group in groups)
            read = partial(self._whole_column, files, groups)
            run = Run(self.query, read, size, max(PARTITION_MEMORY // (8 * size), 1))
            outcomes = run.random_outcomes(partition)
            run.forget()
        if self.known is not None and (found := remembered(self.query, outcomes)) is not None:
            self.learnt[partition] = found
        return outcomes

    def _whole_column(self, files: TaskFiles, groups: Sequence[tuple[Piece, RowGroup]], number: int) -> pa.Array:
        chunks = [chunk for _, group in groups for chunk in group.chunks([self.stored[number].name])]
        nbytes = sum(max(chunk.total_uncompressed_size, 8 * chunk.num_values) for chunk in chunks)
        require_room(sum(group.rows for _, group in groups) if self.query.sorts else 0, nbytes)
        files.fetch(groups, self.stored[number].name)
        parts = [self._column(piece, group.column, group.rows, number) for piece, group in groups]
        if len({part.type for part in parts}) > 1:  # text that only some files give as a dictionary
            parts = [part.cast(pa.string()) if self.stored[number].kind == "string" else part for part in parts]
        return whole(pa.chunked_array(parts))
