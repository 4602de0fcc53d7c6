"""Parquet files that make one table, however they were listed; and the source that reads them for a fit."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyspark.sql import SparkSession

from spark_enet.core.data.matrices import Density
from spark_enet.errors import InputError
from spark_enet.limits import check_width
from spark_enet.results.encoding import Features
from spark_enet.sources.base import FIRST_ROWS, Reading, density_of
from spark_enet.sources.columns import schema
from spark_enet.sources.columns.roles import Roles
from spark_enet.sources.columns.validation import Columns
from spark_enet.sources.parquet.deletions import Deletions
from spark_enet.sources.parquet.extents import Extent, Limit
from spark_enet.sources.parquet.reader import ParquetReader, kind_of
from spark_enet.sources.parquet.row_groups import Piece
from spark_enet.sources.parquet.scan import BoundParquet
from spark_enet.sources.parquet.splits import SPLIT_MB, Footer, split
from spark_enet.sources.parquet.stored_files import StoredFiles
from spark_enet.sources.query.conditions import Condition, Extents
from spark_enet.sources.query.tree import Call
from spark_enet.store.arrow import in_parallel
from spark_enet.store.paths import Place

SPARK_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"

# Given a file's path and schema, the columns of the table that it has under another name, or lacks.
Matcher = Callable[[str, pa.Schema], Mapping[str, str | None]]


def schema_of(stored: pa.Schema) -> schema.Schema:
    from_spark = json.loads((stored.metadata or {}).get(SPARK_SCHEMA, "{}")).get("fields", [])
    metadata = {each["name"]: each.get("metadata", {}) for each in from_spark}
    return schema.Schema(
        schema.Field(each.name, kind_of(each.type), str(each.type), metadata.get(each.name, {})) for each in stored
    )


def require_alike(found: schema.Field, wanted: schema.Field, path: str, *, is_level: bool) -> None:
    """Java and Python do not write every fraction alike, and a level must be found again by its text."""
    if found.kind != wanted.kind and found.type_name != "null":
        raise InputError(
            f"Column {wanted.name!r} has type {found.type_name} in {path}, but {wanted.type_name} in the table. "
            "Rewrite the file with the table's types."
        )
    if is_level and re.search("float|double|decimal", found.type_name):
        raise InputError(
            f"Column {wanted.name!r} (categoricalCols) has type {found.type_name} in {path}, and only Spark's reader "
            "takes levels from fractions. Fit a DataFrame of the table instead."
        )


@dataclass(frozen=True)
class FileTable:
    """`partitions` has each file's value for each key. A file must have the size that `sizes` gives, if any.

    `deletions` is asked only about the files that are read, and `deletion_ids` says which vector a file has now.
    `note` makes a footer's note, from the open file and its respelled columns.
    """

    spark: SparkSession
    store: StoredFiles
    paths: Sequence[str]
    partitions: Mapping[str, pa.Array]
    reading: Reading
    split_mb: float = SPLIT_MB
    trim: bool = False
    sizes: Mapping[str, int] = field(default_factory=dict)
    deletions: Callable[[Sequence[str]], Mapping[str, Deletions]] = lambda paths: {}
    deletion_ids: Mapping[str, Any] = field(default_factory=dict)
    note: Callable[[pq.ParquetFile, Mapping[str, str | None]], Any] = lambda file, respelled: None

    @property
    def how(self) -> Reading:
        return replace(self.reading, files_read=len(self.paths))

    def only(self, files: Sequence[int]) -> FileTable:
        partitions = {key: values.take(pa.array(files, pa.int64())) for key, values in self.partitions.items()}
        return replace(self, paths=[self.paths[at] for at in files], partitions=partitions)

    def pruned(self, condition: Condition | None, logged: Extents | None = None) -> FileTable:
        """Without the files whose partition values, or whose extents in a table's log, rule the filter out."""
        if condition is None or not self.paths:
            return self
        count = len(self.paths)
        kept = condition.may_hold(count, logged or (lambda limit: [None] * count), self.partitions)
        files, term = self.only(np.flatnonzero(kept).tolist()), condition.terms[0]
        is_mixed = condition.beyond(self.partitions) and condition.types.keys() & self.partitions.keys()
        if files.paths and is_mixed and isinstance(term, Call) and term.name == "pyarrow":
            return files._pruned_by_pyarrow(term.option[0], condition.schema)
        return files

    def _pruned_by_pyarrow(self, expression: pc.Expression, fields: pa.Schema) -> FileTable:
        """Only pyarrow can look into an expression of its own."""
        import pyarrow.dataset as ds  # it loads pandas, which would slow every start

        guarantees = [pc.scalar(True)] * len(self.paths)
        for key, values in self.partitions.items():
            if key not in fields.names or pa.types.is_floating(values.type):  # a NaN does not equal itself
                continue
            known = [pc.field(key) == value if value.is_valid else pc.field(key).is_null() for value in values]
            guarantees = [guarantee & more for guarantee, more in zip(guarantees, known, strict=True)]
        parquet = ds.ParquetFileFormat()
        filesystem = self.store.storage.filesystem
        dataset = ds.FileSystemDataset.from_paths(list(self.paths), fields, parquet, filesystem, guarantees)
        kept = {fragment.path for fragment in dataset.get_fragments(expression)}
        return self.only([index for index, path in enumerate(self.paths) if path in kept])

    def listed(
        self,
        root: Place,
        table: pa.Schema,
        condition: Condition | None,
        matcher: Callable[[Sequence[schema.Field], Roles], Matcher],
        roles: Roles,
    ) -> Listed:
        """For files that are `pruned`. `table` has the partition columns too.

        `matcher` is given the columns that are wanted from the files.
        """
        known, by_row = schema_of(table), condition and condition.beyond(self.partitions)
        roles = known.resolve(roles)
        names = [*roles.features, *roles.scalars, *(by_row.types if by_row else ())]
        wanted = {name: known.require(name, "column", *schema.KINDS) for name in names}
        for name in roles.categorical:
            require_alike(wanted[name], wanted[name], "the table", is_level=True)
        first = wanted[roles.features[0]]
        match = matcher([each for name, each in wanted.items() if name not in self.partitions], roles)

        def bind(files: FileTable, features: Features | None) -> BoundParquet:
            footers = files.footers(match, first.name if roles.vector else None, by_row)
            columns, density = files.described(footers, roles, features, first, first.name)
            size = row_bytes(footers, columns, density)
            splits = split(footers, size, self.split_mb)
            reader = ParquetReader(self.store.storage, splits, columns, size, by_row, self.trim)
            return BoundParquet(self.spark, reader, footers, density, files.how, self.split_mb)

        steps = [wanted, by_row and by_row.without_limits(), self.trim]
        selection = Selection([root], steps, by_row.limits if by_row else [])
        return Listed(self, roles, first, bind, lambda: selection)

    def described(
        self, footers: Sequence[Footer], roles: Roles, features: Features | None, first: schema.Field, stored_name: str
    ) -> tuple[Columns, Density]:
        """`first` is the first of the features' columns. If it holds vectors or arrays, its first rows are read."""
        rows = self._first_rows(footers, stored_name) if roles.vector else []
        if features is None and roles.vector:
            if not rows:
                raise InputError(
                    f"The table is empty, or column {first.name!r} is null throughout: there are no rows to fit."
                )
            width = first.declared_width() or (
                len(rows[0]) if isinstance(rows[0], list) else rows[0]["size"] or len(rows[0]["values"])
            )
            check_width(width, sparse=first.kind == schema.VECTOR)
            features = Features.packed(first.name, width, first.attribute_names())
        columns = Columns(roles, features or Features.plain(roles.features))
        return columns, density_of(columns, [None if isinstance(row, list) else row["indices"] for row in rows])

    def footers(
        self, match: Matcher, lists: str | None = None, condition: Condition | None = None, *, midpoints: bool = False
    ) -> list[Footer]:
        """`lists` is a vector or array column, whose values are counted. The first file goes alone, to fail early.

        A row group counts as having no rows if its minima and maxima show that none meets the `condition`.
        """
        deletions, store = self.deletions(self.paths), self.store
        stamps = store.stamps(self.paths) if store.storage.is_remote else {}

        def footer(index: int) -> Footer:
            path = self.paths[index]
            with store.opened(path, self.sizes.get(path)) as file:
                respelled = match(path, file.schema_arrow)
                groups = [file.metadata.row_group(group) for group in range(file.num_row_groups)]
                prefix = lists and f"{respelled.get(lists, lists)}."
                leaves = [at for at, leaf in enumerate(file.schema) if leaf.path.startswith(prefix)] if prefix else []
                note, ruled_out = self.note(file, respelled), _ruled_out(file, respelled, condition)
            rows = tuple(group.num_rows for group in groups)
            values = max((sum(group.column(at).num_values for group in groups) for at in leaves), default=0)
            partition, deleted = {key: each[index] for key, each in self.partitions.items()}, deletions.get(path)
            size = stamp.size if (stamp := stamps.get(path)) else self.sizes.get(path)
            piece = Piece(path, (), partition, respelled, rows, size, deleted, footer=store.footers.kept.get(path))
            counts = list(rows) if deleted is None else [int(kept.sum()) for kept in deleted.kept(rows)]
            counts = [0 if group in ruled_out else count for group, count in enumerate(counts)]
            return Footer(
                piece, counts, values, [_midpoint(group) for group in groups] if midpoints else (), note, stamp
            )

        first = [footer(0)] if self.paths else []
        return [*first, *in_parallel(footer, range(1, len(self.paths)))]

    def _first_rows(self, footers: Sequence[Footer], name: str) -> list[Any]:
        for piece in (footer.piece for footer in footers):
            if (stored := piece.respelled.get(name, name)) is not None:
                with self.store.opened(piece.path, buffer_size=1 << 20) as file:
                    for batch in file.iter_batches(FIRST_ROWS, columns=[stored]):
                        if rows := batch.column(0).drop_null().to_pylist():
                            return rows
        return []


@dataclass(frozen=True)
class Selection:
    """What a fit takes from the files under `roots`. The `steps` and the `limits` decide each file's rows and values.

    `steps` is for comparing alone: if it is equal in two runs, an unchanged file gives the same rows.
    """

    roots: Sequence[Place]
    steps: Any
    limits: Sequence[Limit]


@dataclass(frozen=True)
class Listed:
    """A table with its columns chosen, before any footer is read. `first` is the first of the features' columns.

    `bind` reads the footers of all the `files`, or of only some. Rows that are drawn at random have no selection.
    """

    files: FileTable
    roles: Roles
    first: schema.Field
    bind: Callable[[FileTable, Features | None], BoundParquet]
    selection: Callable[[], Selection | None]

    def bound(self, features: Features | None) -> BoundParquet:
        return self.bind(self.files, features)


def _ruled_out(file: pq.ParquetFile, respelled: Mapping[str, str | None], condition: Condition | None) -> set[int]:
    """The numbers of the row groups."""

    def extents(limit: Limit) -> list[Extent]:
        return limit.extents(file, respelled.get(limit.column, limit.column))

    return set(np.flatnonzero(~condition.may_hold(file.num_row_groups, extents)).tolist()) if condition else set()


def _midpoint(group: pq.RowGroupMetaData) -> int:
    """As parquet-java has it: the offset of the first page, plus half the compressed size."""
    chunks = [group.column(at) for at in range(group.num_columns)]
    offsets = [
        chunks[0].data_page_offset,
        *([chunks[0].dictionary_page_offset] if chunks[0].has_dictionary_page else []),
    ]
    return min(offsets) + sum(chunk.total_compressed_size for chunk in chunks) // 2


def row_bytes(footers: Sequence[Footer], columns: Columns, density: Density) -> int:
    """Of a row as float64. Vectors may be fuller than their first rows were."""
    in_lists = sum(footer.values for footer in footers) / max(sum(sum(footer.piece.lengths) for footer in footers), 1)
    return 8 * int(max(density.stored, min(in_lists, columns.features.width)) + 1)


def by_name(
    wanted: Sequence[schema.Field],
    roles: Roles | None,
    stored_names: Callable[[str, pa.Schema], Sequence[str | None]] | None = None,
) -> Matcher:
    """In any letter case, under their own names unless a file has `stored_names`. Types are checked for a fit's
    `roles`.
    """

    def match(path: str, stored: pa.Schema) -> dict[str, str | None]:
        own, respelled = schema_of(stored), {}
        names = stored_names(path, stored) if stored_names else [each.name for each in wanted]
        for each, name in zip(wanted, names, strict=True):
            if (found := None if name is None else own.find(name)) is not None and roles:
                require_alike(found, each, path, is_level=each.name in roles.categorical)
            if found is None or found.name != each.name:
                respelled[each.name] = None if found is None else found.name
        return respelled

    return once_a_schema(match)


def once_a_schema(match: Matcher) -> Matcher:
    """Most files have the schema of the one before, and then share its answer."""
    last: list[Any] = [None]

    def remembered(path: str, stored: pa.Schema) -> Mapping[str, str | None]:
        if (known := last[0]) is None or not stored.equals(known[0], check_metadata=True):
            known = last[0] = stored, match(path, stored)
        return known[1]

    return remembered
