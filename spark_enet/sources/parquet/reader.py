"""Reading row groups with pyarrow, inside a Spark task."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from spark_enet.core.data.blocks import Block, block_rows, resized
from spark_enet.core.data.matrices import Array
from spark_enet.core.streams import stream
from spark_enet.sources.base import TaskRows
from spark_enet.sources.columns import arrow, schema
from spark_enet.sources.columns.coding import Raw
from spark_enet.sources.columns.validation import Columns
from spark_enet.sources.parquet.origins import Origins
from spark_enet.sources.parquet.row_groups import Piece, RowGroup, TaskFiles
from spark_enet.sources.query.conditions import Condition
from spark_enet.store.arrow import ArrowStore

WHOLE_GROUP_BYTES = 160 << 20  # a column at a time is twice as fast as batches of rows, but holds the row group


def kind_of(data_type: pa.DataType) -> str:
    kinds = pa.types
    if kinds.is_dictionary(data_type):
        return kind_of(data_type.value_type)
    numeric = (kinds.is_integer, kinds.is_floating, kinds.is_decimal, kinds.is_boolean, kinds.is_null)
    if any(test(data_type) for test in numeric) or kinds.is_duration(data_type):  # which is stored as a whole number
        return schema.NUMBER
    if any(test(data_type) for test in (kinds.is_list, kinds.is_large_list, kinds.is_fixed_size_list)):
        return schema.ARRAY if kind_of(data_type.value_type) == schema.NUMBER else schema.OTHER
    if kinds.is_struct(data_type) and [field.name for field in data_type] == ["type", "size", "indices", "values"]:
        return schema.VECTOR
    return schema.TEXT if kinds.is_string(data_type) or kinds.is_large_string(data_type) else schema.OTHER


@dataclass(frozen=True)
class ParquetReader:
    """A task reads some of the `splits`, each as a partition. Rows are dropped unless they meet the `condition`."""

    storage: ArrowStore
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

    def rows_of(self, splits: Sequence[int]) -> TaskRows:
        """All the rows of a task that reads these splits."""

        def partitions() -> Iterator[tuple[int, Iterator[Block]]]:
            with self.files_of(splits) as files:
                yield from ((split, self.blocks(split, files)) for split in splits)

        return TaskRows(partitions())

    def files_of(self, splits: Sequence[int]) -> closing[TaskFiles]:
        steps = [step for split in splits for step in self._steps(self.splits[split])]
        return closing(TaskFiles(self.storage, steps, self._stored_names))

    def _steps(self, pieces: Sequence[Piece]) -> list[list[tuple[Piece, int]]]:
        """The row groups that are needed at one time: each by itself."""
        return [[(piece, group)] for piece in pieces for group in piece.row_groups]

    def blocks(self, split: int, files: TaskFiles) -> Iterator[Block]:
        origins = Origins()
        blocks = self._noted_blocks(split, files, origins)
        return origins.marked(blocks) if self.columns.roles.hashes_folds else blocks

    def _noted_blocks(self, split: int, files: TaskFiles, origins: Origins) -> Iterator[Block]:
        rng, roles = stream(self.seed, "sample", split), self.columns.roles
        tables = (table for piece in self.splits[split] for table in self.read(piece, files, rng, origins))
        if self.count_only or not roles.categorical:
            return resized(block for table in tables for block in self._blocks(table))
        numbers, categories = [*roles.numbers, *roles.scalars], roles.categories
        pieces = (
            Raw([arrow.floats(table[name]) for name in numbers], [table[name] for name in categories])
            for table in tables
        )
        return self.columns.coded(pieces, trim=self.trim)

    @property
    def _filter_types(self) -> dict[str, pa.DataType]:
        return self.condition.types if self.condition else {}

    @property
    def _wanted(self) -> dict[str, None]:
        roles = self.columns.roles
        return dict.fromkeys([*self._filter_types, *(() if self.count_only else (*roles.features, *roles.scalars))])

    def _spelling(self, piece: Piece) -> dict[str, str | None]:
        """The file's name for each wanted column that is no partition."""
        return {name: piece.respelled.get(name, name) for name in self._wanted if name not in piece.partition}

    def _stored_names(self, piece: Piece) -> list[str]:
        return [name for name in dict.fromkeys(self._spelling(piece).values()) if name is not None]

    def read(
        self, piece: Piece, files: TaskFiles, rng: np.random.Generator, origins: Origins
    ) -> Iterator[dict[str, pa.Array]]:
        """The wanted columns of the rows that count, a row group or a batch at a time."""
        roles, types, wanted = self.columns.roles, self._filter_types, self._wanted
        spelling, stored = self._spelling(piece), self._stored_names(piece)
        levels = [own for name, own in spelling.items() if own and name in roles.categorical and name not in types]
        masks = piece.deleted and piece.deleted.kept(piece.lengths)
        with files.row_groups(piece, levels) as groups:
            for group in groups:
                kept = masks[group.number] if masks else None
                for rows, read in self._batches(group, stored, piece.fraction, rng, kept):
                    # As in Spark, a column that a file lacks is null there.
                    table = {name: read[own] for name, own in spelling.items() if own and read[own].type != pa.null()}
                    table |= {name: pa.nulls(rows, types.get(name)) for name in spelling if name not in table}
                    table |= {name: pa.repeat(value, rows) for name, value in piece.partition.items() if name in wanted}
                    if rows and (left := self._filter(table, rows)):
                        origins.note(piece.path, group.number, left)
                        yield table
                    table.clear()  # let go of this row group before the next is read
                    read.clear()

    def _filter(self, table: dict[str, pa.Array], rows: int) -> int:
        """In place. Gives the number of rows left."""
        if self.condition is None:
            return rows
        kept = pa.array(self.condition.holds(table, rows))
        table.update({name: values.filter(kept) for name, values in table.items()})
        return int(kept.true_count)

    def holds_whole(self, group: RowGroup, fraction: float = 1.0) -> bool:
        """Whether that share of a row group's plain columns may be in memory at once."""
        return group.rows * max((self.row_bytes - 8) * fraction, 32) <= WHOLE_GROUP_BYTES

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
            chosen = choose(0, group.rows)
            if rows := group.rows if chosen is None else len(chosen):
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


def count_rows(blocks: Iterable[Block]) -> int:
    return sum(map(len, blocks))
