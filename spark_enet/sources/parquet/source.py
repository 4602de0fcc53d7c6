"""Parquet files as a source: Spark schedules the tasks, and each reads its own row groups with pyarrow."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import fs
from pyspark.sql import SparkSession

from spark_enet.errors import InputError, first_line
from spark_enet.results.encoding import Features
from spark_enet.runtime.session import time_zone
from spark_enet.sources.base import Reading
from spark_enet.sources.columns.roles import Roles
from spark_enet.sources.parquet.file_table import SPARK_SCHEMA, SPLIT_MB, FileTable, Listed, by_name
from spark_enet.sources.parquet.filters import Condition, conditions, typed_partition
from spark_enet.sources.parquet.reader import opened
from spark_enet.sources.parquet.scan import BoundParquet
from spark_enet.store.direct import for_arrow, list_by_arrow
from spark_enet.store.tables import Listing

_INT96 = b"INT96"


def table_schema(file: pq.ParquetFile) -> pa.Schema:
    """All that a table takes from its first file. Spark's INT96 timestamps hold UTC, and are marked."""
    stored = file.schema_arrow
    marked = {column.name for column in file.schema if column.physical_type == "INT96"}
    fields = [field.with_metadata({_INT96: b""}) if field.name in marked else field for field in stored]
    return pa.schema(fields, {key: value for key, value in (stored.metadata or {}).items() if key == SPARK_SCHEMA})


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
        split_mb: float = SPLIT_MB,
        trim: bool = False,
    ) -> None:
        self.spark, self.split_mb, self.trim = spark, split_mb, trim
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
        return self.listed(roles).bound(features)

    def listed(self, roles: Roles, remembered: Callable[[str], pa.Schema | None] = lambda path: None) -> Listed:
        """The first file is not opened if its `table_schema` is `remembered`."""
        listing = self._list()
        if (stored := remembered(listing.files[0].path)) is None:
            with opened(self.filesystem, listing.files[0].path) as file:
                stored = table_schema(file)
        instants = {
            field.name for field in stored if getattr(field.type, "tz", None) or _INT96 in (field.metadata or {})
        }
        try:
            partitions, fields, condition = self._typed(listing, stored, instants, dates=True)
        except InputError:
            if not isinstance(self.filter, pc.Expression):
                raise
            partitions, fields, condition = self._typed(listing, stored, instants, dates=False)  # it may compare text
        paths = [file.path for file in listing.files]
        table = FileTable(self.spark, self.filesystem, paths, partitions, Reading("direct"), self.split_mb, self.trim)
        return table.listed(self.place, pa.schema(fields, stored.metadata), condition, by_name, roles)

    def _typed(
        self, listing: Listing, stored: pa.Schema, instants: set[str], *, dates: bool
    ) -> tuple[dict[str, pa.Array], list[pa.Field], Condition | None]:
        """As in Spark, a partition's value stands in for any stored column of its name."""
        partitions = {key: typed_partition(texts, dates=dates) for key, texts in listing.partitions.items()}
        fields = [field for field in stored if field.name.lower() not in map(str.lower, partitions)]
        fields += [pa.field(key, values.type) for key, values in partitions.items()]
        if self.filter is None:
            return partitions, fields, None
        return partitions, fields, Condition.of(self.filter, fields, instants - set(partitions), time_zone(self.spark))
