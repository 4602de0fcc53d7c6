"""Reading row groups with pyarrow, inside a Spark task."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from spark_enet.core.data.blocks import Block, block_rows, resized
from spark_enet.core.data.matrices import Array
from spark_enet.core.streams import stream
from spark_enet.errors import Unreadable, first_line
from spark_enet.sources.columns import arrow, schema
from spark_enet.sources.columns.coding import Raw
from spark_enet.sources.columns.validation import Columns
from spark_enet.sources.parquet.deletions import Deletions
from spark_enet.sources.parquet.filters import Condition
from spark_enet.sources.parquet.page_checksums import PYARROW_VERIFIES, verify

WHOLE_GROUP_BYTES = 160 << 20  # a column at a time is twice as fast as batches of rows, but holds the row group
BATCH_BYTES = 32 << 20
READ_BUFFER_BYTES = 32 << 20  # shared among the columns, so that a huge row group is streamed
_DELTA_TEXT = {"DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"}
_PASSING = re.compile("AWS Error|curl|HDFS|google::|Azure|[Tt]ime(d )?out|[Cc]onnection")
# Spark checksums the pages that it writes, and its INT96 timestamps span more years than nanoseconds can.
_AS_SPARK_READS = {
    "coerce_int96_timestamp_unit": "us",
    **({"page_checksum_verification": True} if PYARROW_VERIFIES else {}),
}


def kind_of(data_type: pa.DataType) -> str:
    kinds = pa.types
    if kinds.is_dictionary(data_type):
        return kind_of(data_type.value_type)
    numeric = (kinds.is_integer, kinds.is_floating, kinds.is_decimal, kinds.is_boolean, kinds.is_null)
    if any(test(data_type) for test in numeric):
        return schema.NUMBER
    if any(test(data_type) for test in (kinds.is_list, kinds.is_large_list, kinds.is_fixed_size_list)):
        return schema.ARRAY if kind_of(data_type.value_type) == schema.NUMBER else schema.OTHER
    if kinds.is_struct(data_type) and [field.name for field in data_type] == ["type", "size", "indices", "values"]:
        return schema.VECTOR
    return schema.TEXT if kinds.is_string(data_type) or kinds.is_large_string(data_type) else schema.OTHER


@contextmanager
def opened(
    filesystem: fs.FileSystem,
    path: str,
    buffer_size: int = 0,
    dictionaries: Sequence[str] = (),
    size: int | None = None,
) -> Iterator[pq.ParquetFile]:
    """A `size` is what Spark has listed. Spark can then read the file itself, so no fault is worth a retry."""
    try:
        with filesystem.open_input_file(path) as file:
            if size not in (None, file.size()):
                raise Unreadable(f"{path} has {file.size():,} bytes, where Spark listed {size:,}")
            options = {"buffer_size": buffer_size, "pre_buffer": False, **_AS_SPARK_READS}
            parquet = pq.ParquetFile(file, **options)
            if dictionaries := _readable_as_dictionaries(parquet.metadata, dictionaries):
                parquet = pq.ParquetFile(file, metadata=parquet.metadata, read_dictionary=dictionaries, **options)
            yield parquet
    except FileNotFoundError:
        raise Unreadable(
            f"{path} was listed on the driver but cannot be found now. The table changed during the fit, or the "
            "executors do not share that filesystem."
        ) from None
    except (pa.ArrowException, OSError) as error:
        passing = getattr(error, "errno", None) or isinstance(error, MemoryError) or _PASSING.search(str(error))
        if passing and size is None:
            raise  # Spark retries the task
        raise Unreadable(f"{path} is not a readable Parquet file: {first_line(error)}") from None


def _readable_as_dictionaries(metadata: pq.FileMetaData, names: Sequence[str]) -> list[str]:
    """pyarrow cannot give a dictionary of text that is in a delta encoding, as Parquet's second version writes it."""
    if not names:
        return []
    groups = [metadata.row_group(at) for at in range(metadata.num_row_groups)]
    leaves = {metadata.schema.column(at).path: at for at in range(metadata.num_columns)}
    return [
        name
        for name in names
        if name in leaves and all(_DELTA_TEXT.isdisjoint(group.column(leaves[name]).encodings) for group in groups)
    ]


def whole(column: pa.ChunkedArray) -> pa.Array:
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


@dataclass(frozen=True)
class Piece:
    """Row groups of one file. `respelled` holds the names that the file has under other names, or lacks.

    `lengths` are those of all its row groups. Each row that is not `deleted` is read with the chance `fraction`.
    """

    path: str
    row_groups: tuple[int, ...]
    partition: Mapping[str, pa.Scalar]
    respelled: Mapping[str, str | None]
    lengths: tuple[int, ...]
    size: int | None = None
    deleted: Deletions | None = None
    fraction: float = 1.0


@dataclass(frozen=True)
class RowGroup:
    """One of an open file."""

    file: pq.ParquetFile
    number: int
    filesystem: fs.FileSystem
    path: str

    @cached_property
    def leaves(self) -> dict[str, list[int]]:
        """Where each column, or the members of one, lie among the chunks."""
        found: dict[str, list[int]] = {}
        for at, leaf in enumerate(self.file.schema):
            parts = leaf.path.split(".")
            for end in range(1, len(parts) + 1):  # a name may hold dots
                found.setdefault(".".join(parts[:end]), []).append(at)
        return found

    @cached_property
    def metadata(self) -> pq.RowGroupMetaData:
        return self.file.metadata.row_group(self.number)

    def column(self, name: str) -> pa.Array:
        self._verify([name])
        values = whole(self.file.read_row_group(self.number, [name], use_threads=False)[name])
        self._require(len(values))
        return values

    def batches(self, names: Sequence[str], row_bytes: int) -> Iterator[tuple[int, pa.RecordBatch]]:
        """Each with the position of its first row."""
        self._verify(names)
        start, rows = 0, max(BATCH_BYTES // (row_bytes + 64), 1)
        for batch in self.file.iter_batches(rows, [self.number], names, use_threads=False):
            yield start, batch
            start += batch.num_rows
        self._require(start)

    def chunks(self, names: Sequence[str]) -> list[pq.ColumnChunkMetaData]:
        """Of these columns, and of their members."""
        return [self.metadata.column(at) for name in names for at in self.leaves.get(name, ())]

    def _require(self, found: int) -> None:
        if found != self.metadata.num_rows:  # no checksum covers the footer, or a page's header
            raise pa.ArrowInvalid(f"a row group of {self.metadata.num_rows:,} rows gave {found:,}")

    def _verify(self, names: Sequence[str]) -> None:
        if not PYARROW_VERIFIES:
            with self.filesystem.open_input_file(self.path) as file:
                for chunk in self.chunks(names):
                    verify(file, chunk)


@dataclass(frozen=True)
class ParquetReader:
    """Task number i reads `splits[i]`. Rows are dropped unless they meet the `condition`."""

    filesystem: fs.FileSystem
    splits: Sequence[Sequence[Piece]]
    columns: Columns
    row_bytes: int
    condition: Condition | None = None
    trim: bool = False
    seed: int = 0
    count_only: bool = False  # read the filter's columns alone, and give blocks without features

    @property
    def filters(self) -> bool:
        return self.condition is not None

    def __call__(self, batches: Iterable[pa.RecordBatch]) -> Iterator[Block]:
        """The batches are read at once, since Spark does not reuse a worker that has left some unread."""
        splits = [number for batch in batches for number in batch.column(0).to_pylist()]
        return (block for split in splits for block in self.split_blocks(split))

    def split_blocks(self, split: int) -> Iterator[Block]:
        """All the rows of one task."""
        rng = stream(self.seed, "sample", split)
        tables, roles = (table for piece in self.splits[split] for table in self.read(piece, rng)), self.columns.roles
        if self.count_only or not roles.categorical:
            return resized(block for table in tables for block in self._blocks(table))
        numbers, categories = [*roles.numbers, *roles.scalars], roles.categories
        pieces = (
            Raw([arrow.floats(table[name]) for name in numbers], [table[name] for name in categories])
            for table in tables
        )
        return self.columns.coded(pieces, trim=self.trim)

    @contextmanager
    def row_groups(self, piece: Piece, columns: int, dictionaries: Sequence[str]) -> Iterator[list[RowGroup]]:
        """Open the piece's file, to read that many columns; some of them as `dictionaries`."""
        buffer_size = max(READ_BUFFER_BYTES // max(columns, 32), 4096)
        with opened(self.filesystem, piece.path, buffer_size, dictionaries, piece.size) as file:
            if tuple(file.metadata.row_group(at).num_rows for at in range(file.num_row_groups)) != piece.lengths:
                raise Unreadable(f"{piece.path} has changed since the driver read its footer, or is another file here.")
            yield [RowGroup(file, number, self.filesystem, piece.path) for number in piece.row_groups]

    def read(self, piece: Piece, rng: np.random.Generator) -> Iterator[dict[str, pa.Array]]:
        """The wanted columns of the rows that count, a row group or a batch at a time."""
        roles, types = self.columns.roles, {f.name: f.type for f in (self.condition.fields if self.condition else ())}
        wanted = dict.fromkeys([*types, *(() if self.count_only else (*roles.features, *roles.scalars))])
        spelling = {name: piece.respelled.get(name, name) for name in wanted if name not in piece.partition}
        stored = [name for name in dict.fromkeys(spelling.values()) if name is not None]
        levels = [own for name, own in spelling.items() if own and name in roles.categorical and name not in types]
        masks = piece.deleted and piece.deleted.kept(piece.lengths)
        with self.row_groups(piece, len(stored), levels) as groups:
            for group in groups:
                kept = masks[group.number] if masks else None
                for rows, read in self._batches(group, stored, piece.fraction, rng, kept):
                    # As in Spark, a column that a file lacks is null there.
                    table = {name: read[own] for name, own in spelling.items() if own and read[own].type != pa.null()}
                    table |= {name: pa.nulls(rows, types.get(name)) for name in spelling if name not in table}
                    table |= {name: pa.repeat(value, rows) for name, value in piece.partition.items() if name in wanted}
                    if rows and self._filter(table, rows):
                        yield table
                    table.clear()  # let go of this row group before the next is read
                    read.clear()

    def _filter(self, table: dict[str, pa.Array], rows: int) -> int:
        """In place. Gives the number of rows left."""
        if self.condition is None:
            return rows
        kept = pa.table(table).filter(self.condition.expression)
        table.update({name: whole(kept[name]) for name in table})
        return kept.num_rows

    def holds_whole(self, group: RowGroup, fraction: float = 1.0) -> bool:
        """Whether that share of a row group's plain columns may be in memory at once."""
        return group.metadata.num_rows * max((self.row_bytes - 8) * fraction, 32) <= WHOLE_GROUP_BYTES

    def _batches(
        self, group: RowGroup, names: list[str], fraction: float, rng: np.random.Generator, kept: Array | None
    ) -> Iterator[tuple[int, dict[str, pa.Array]]]:
        """A row group's sampled rows, and how many they are."""

        def choose(start: int, count: int) -> pa.Array | None:
            chosen = None if kept is None else kept[start : start + count]
            if fraction < 1:
                chosen = (rng.random(count) < fraction) & (True if chosen is None else chosen)
            return None if chosen is None else pa.array(np.flatnonzero(chosen))

        def taken(values: pa.Array, chosen: pa.Array | None) -> pa.Array:
            return values if chosen is None else values.take(chosen)

        if not self.columns.roles.vector and self.holds_whole(group, fraction):
            chosen = choose(0, group.metadata.num_rows)
            if rows := group.metadata.num_rows if chosen is None else len(chosen):
                yield rows, {name: taken(group.column(name), chosen) for name in names}
            return
        for start, batch in group.batches(names, self.row_bytes):
            batch = taken(batch, choose(start, batch.num_rows))
            yield batch.num_rows, dict(zip(batch.schema.names, batch.columns, strict=True))

    def _blocks(self, table: Mapping[str, pa.Array]) -> Iterator[Block]:
        """For a table without categorical columns."""
        roles = self.columns.roles
        if self.count_only:
            yield only_counted(len(next(iter(table.values()))))
            return
        scalars = [arrow.floats(table[name]) for name in roles.scalars]
        if roles.vector:
            x = arrow.matrix_of(table[roles.features[0]], self.columns)
            yield self.columns.block(x, arrow.column_matrix(scalars, slice(None)))
            return
        columns, step = [arrow.floats(table[name]) for name in roles.features], block_rows(len(roles.features))
        for start in range(0, len(scalars[0]), step):
            yield self.columns.packed(arrow.column_matrix([*columns, *scalars], slice(start, start + step)))


def only_counted(rows: int) -> Block:
    return Block(np.zeros((rows, 0)), np.zeros(rows))


class CountRows:
    """The scan that counts rows."""

    task_bytes = 0

    def run(self, partition: int, blocks: Iterator[Block]) -> Iterator[int]:
        yield sum(map(len, blocks))

    def merge(self, parts: Iterable[int]) -> int:
        return sum(parts)
