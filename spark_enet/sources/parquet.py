"""Parquet files as a source: Spark schedules the tasks, and each reads its own row groups with pyarrow."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
from pyarrow import fs
from pyspark.sql import SparkSession

from spark_enet.errors import InputError, first_line
from spark_enet.limits import check_width
from spark_enet.results.encoding import Features
from spark_enet.sources import schema
from spark_enet.sources.base import FIRST_ROWS, density_of
from spark_enet.sources.parquet_filter import Condition, conditions, typed_partition
from spark_enet.sources.parquet_reader import ParquetReader, Piece, kind_of, opened
from spark_enet.sources.parquet_scan import BoundParquet, Footer, split
from spark_enet.sources.validation import Columns, Roles
from spark_enet.store.direct import for_arrow, list_by_arrow
from spark_enet.store.tables import Listing

_SPARK_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"


class ParquetSource:
    """A Parquet file or folder, to pass to `fit` or `evaluate` in place of a DataFrame.

    `filter` keeps some rows: tuples such as `[("year", ">=", 2020)]`, which mean what they would in Spark SQL, or a
    pyarrow expression. `filesystem` is any pyarrow filesystem; by default the path means what it does to Spark. A task
    reads about `split_mb` of float64 values, and at least a row group. The files are listed anew for each fit. With
    `trim`, blanks round a level are no part of it and an empty one is missing, as on the command line.
    """

    def __init__(
        self,
        spark: SparkSession,
        path: str | os.PathLike[str],
        *,
        filter: Any = None,
        filesystem: fs.FileSystem | None = None,
        split_mb: float = 512,
        trim: bool = False,
    ) -> None:
        self.spark, self.split_bytes, self.trim = spark, split_mb * 2**20, trim
        self.filter = conditions(filter)
        self.place = for_arrow(spark, os.fspath(path), filesystem)
        self.filesystem, self.root = self.place.filesystem, self.place.path
        self._list()

    def __repr__(self) -> str:
        return f"ParquetSource({self.root!r})"

    def _list(self) -> Listing:
        try:
            return list_by_arrow(self.place)
        except OSError as error:
            raise InputError(f"Cannot list {self.root}: {first_line(error)}") from None

    def bind(self, roles: Roles, features: Features | None = None) -> BoundParquet:
        listing = self._list()
        with opened(self.filesystem, listing.files[0].path) as file:
            stored = file.schema_arrow
            instants = {column.name for column in file.schema if column.physical_type == "INT96"}
        instants |= {field.name for field in stored if getattr(field.type, "tz", None)}
        try:
            listing, fields, condition = self._typed(listing, stored, instants, dates=True)
        except InputError:
            if not isinstance(self.filter, pc.Expression):
                raise
            listing, fields, condition = self._typed(listing, stored, instants, dates=False)  # it may compare text
        table = _schema(pa.schema(fields, stored.metadata))
        roles = table.resolve(roles)
        for name in roles.categorical:
            _require_levels(table.require(name, "categoricalCols", *_ANY), "")
        filter_columns = [] if condition is None else [field.name for field in condition.fields]
        wanted = [table.require(name, "column", *_ANY) for name in {*roles.features, *roles.scalars, *filter_columns}]
        in_files = [field for field in wanted if field.name not in listing.partitions]
        with ThreadPoolExecutor(16) as pool:
            files = self._prune(listing, fields, condition)
            footers = list(pool.map(lambda index: self._footer(listing, index, in_files, stored, roles), files))
        first: list[Any] = []
        if roles.vector:
            field = table.require(roles.features[0], "featuresCol", schema.VECTOR, schema.ARRAY)
            first = self._first_rows(footers, field.name)
        if features is None and roles.vector:
            if not first:
                raise InputError(
                    f"The table is empty, or column {field.name!r} is null throughout: there are no rows to fit."
                )
            width = field.declared_width() or (
                len(first[0]) if isinstance(first[0], list) else first[0]["size"] or len(first[0]["values"])
            )
            check_width(width, sparse=field.kind == schema.VECTOR)
            features = Features.packed(field.name, width, field.attribute_names())
        columns = Columns(roles, features or Features.plain(roles.features))
        density = density_of(columns, [None if isinstance(row, list) else row["indices"] for row in first])
        rows = max(sum(sum(footer.rows) for footer in footers), 1)
        row_bytes = 8 * int(
            max(density.stored, min(sum(footer.values for footer in footers) / rows, columns.features.width)) + 1
        )
        by_row = condition if set(filter_columns) - set(listing.partitions) else None
        reader = ParquetReader(
            self.filesystem, split(footers, row_bytes, self.split_bytes), columns, by_row, row_bytes, self.trim
        )
        return BoundParquet(self.spark, reader, footers, density)

    def _typed(
        self, listing: Listing, stored: pa.Schema, instants: set[str], *, dates: bool
    ) -> tuple[Listing, list[pa.Field], Condition | None]:
        """As in Spark, a partition's value stands in for any stored column of its name."""
        partitions = {key: typed_partition(texts, dates=dates) for key, texts in listing.partitions.items()}
        fields = [field for field in stored if field.name.lower() not in map(str.lower, partitions)]
        fields += [pa.field(key, values.type) for key, values in partitions.items()]
        zone = "UTC"
        if self.filter is not None:
            with suppress(Exception):
                zone = self.spark.conf.get("spark.sql.session.timeZone") or zone
        condition = None if self.filter is None else Condition.of(self.filter, fields, instants - set(partitions), zone)
        return replace(listing, partitions=partitions), fields, condition

    def _prune(self, listing: Listing, fields: Sequence[pa.Field], condition: Condition | None) -> list[int]:
        """The files whose partition values do not rule the filter out."""
        everything = range(len(listing.files))
        if condition is None:
            return list(everything)
        if all(field.name in listing.partitions for field in condition.fields):
            files = pa.table([pa.array(everything), *listing.partitions.values()], ["/", *listing.partitions])
            return files.filter(condition.expression)["/"].to_pylist()
        guarantees = [pc.scalar(True)] * len(everything)
        for key, values in listing.partitions.items():
            if pa.types.is_floating(values.type):  # a NaN does not equal itself
                continue
            known = [pc.field(key) == value if value.is_valid else pc.field(key).is_null() for value in values]
            guarantees = [guarantee & more for guarantee, more in zip(guarantees, known, strict=True)]
        paths, parquet = [file.path for file in listing.files], ds.ParquetFileFormat()
        dataset = ds.FileSystemDataset.from_paths(paths, pa.schema(fields), parquet, self.filesystem, guarantees)
        kept = {fragment.path for fragment in dataset.get_fragments(condition.expression)}
        return [index for index in everything if listing.files[index].path in kept]

    def _footer(
        self, listing: Listing, index: int, wanted: Sequence[schema.Field], first: pa.Schema, roles: Roles
    ) -> Footer:
        path, respelled = listing.files[index].path, {}
        with opened(self.filesystem, path) as file:
            stored = file.schema_arrow
            groups = [file.metadata.row_group(group) for group in range(file.num_row_groups)]
            lists = tuple(f"{field.name}." for field in wanted if field.kind in (schema.VECTOR, schema.ARRAY))
            leaves = [at for at, leaf in enumerate(file.schema) if leaf.path.startswith(lists)] if lists else []
        rows = [group.num_rows for group in groups]
        values = max((sum(group.column(at).num_values for group in groups) for at in leaves), default=0)
        if not stored.equals(first):
            own = _schema(stored)
            for field in wanted:
                found = own.find(field.name)
                if found is not None and found.kind != field.kind and found.type_name != "null":
                    raise InputError(
                        f"Column {field.name!r} has type {found.type_name} in {path}, but {field.type_name} in "
                        f"{listing.files[0].path}. Rewrite the file with the table's types."
                    )
                if found is not None and field.name in roles.categorical:
                    _require_levels(found, f" in {path}")
                if found is None or found.name != field.name:
                    respelled[field.name] = None if found is None else found.name
        partition = {key: values[index] for key, values in listing.partitions.items()}
        return Footer(Piece(path, tuple(range(len(rows))), partition, respelled), rows, values)

    def _first_rows(self, footers: Sequence[Footer], name: str) -> list[Any]:
        """Of a vector or array column."""
        for piece in (footer.piece for footer in footers):
            if (stored := piece.respelled.get(name, name)) is not None:
                with opened(self.filesystem, piece.path) as file:
                    for batch in file.iter_batches(FIRST_ROWS, columns=[stored]):
                        if rows := batch.column(0).drop_null().to_pylist():
                            return rows
        return []


def _require_levels(field: schema.Field, where: str) -> None:
    """Java and Python do not write every fraction alike, and a level must be found again by its text."""
    if re.search("float|double|decimal", field.type_name):
        raise InputError(
            f"Column {field.name!r} (categoricalCols) has type {field.type_name}{where}, and ParquetSource takes "
            "levels from "
            "text, integers and booleans. Fit spark.read.parquet(path) instead."
        )


_ANY = (schema.NUMBER, schema.TEXT, schema.VECTOR, schema.ARRAY, schema.OTHER)


def _schema(stored: pa.Schema) -> schema.Schema:
    from_spark = json.loads((stored.metadata or {}).get(_SPARK_SCHEMA, "{}")).get("fields", [])
    metadata = {field["name"]: field.get("metadata", {}) for field in from_spark}
    return schema.Schema(
        schema.Field(field.name, kind_of(field.type), str(field.type), metadata.get(field.name, {})) for field in stored
    )
