"""Parquet files as a source: Spark schedules the tasks, and each reads its own row groups with pyarrow."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import fs
from pyspark.sql import DataFrame, SparkSession

from spark_enet.errors import InputError, Unreachable, first_line
from spark_enet.results.deprecated import ParquetSourceAliases
from spark_enet.results.encoding import Features
from spark_enet.runtime.session import time_zone
from spark_enet.sources.base import Reading
from spark_enet.sources.columns.roles import Roles
from spark_enet.sources.parquet.file_table import SPARK_SCHEMA, FileTable, Listed, by_name
from spark_enet.sources.parquet.filters import checked_filter, condition_of
from spark_enet.sources.parquet.footers import noted_times
from spark_enet.sources.parquet.scan import BoundParquet
from spark_enet.sources.parquet.splits import SPLIT_MB
from spark_enet.sources.parquet.stored_files import StoredFiles
from spark_enet.sources.parquet.through_spark import read_instead
from spark_enet.sources.parquet.written_values import typed_partition
from spark_enet.sources.query.conditions import Condition
from spark_enet.store.arrow import THREADS, in_parallel
from spark_enet.store.direct import for_arrow, list_by_arrow
from spark_enet.store.paths import Place
from spark_enet.store.stamps import Stamp
from spark_enet.store.tables import Listing, list_by_spark

_INT96 = b"INT96"

Remembered = Callable[[str, Stamp | None], pa.Schema | None]


def table_schema(file: pq.ParquetFile) -> pa.Schema:
    """All that a table takes from its first file. Spark's INT96 timestamps hold UTC, and are marked."""
    stored = file.schema_arrow
    marked = {column.name for column in file.schema if column.physical_type == "INT96"}
    times = noted_times(file)
    typed = (field.with_type(times.get(field.name, field.type)) for field in stored)
    fields = [field.with_metadata({_INT96: b""}) if field.name in marked else field for field in typed]
    return pa.schema(fields, {key: value for key, value in (stored.metadata or {}).items() if key == SPARK_SCHEMA})


def _first_schema(store: StoredFiles, paths: Sequence[str], *, reads_all: bool) -> pa.Schema:
    """If the fit `reads_all` the files, a store is asked for the next footers meanwhile."""

    def schema_in(path: str) -> pa.Schema:
        with store.opened(path) as file:
            return table_schema(file)

    return in_parallel(schema_in, paths[: THREADS if reads_all and store.storage.is_remote else 1])[0]


class ParquetSource(ParquetSourceAliases):
    """A Parquet file or folder, to pass to `fit` or `evaluate` in place of a DataFrame.

    `filter` keeps some rows: tuples such as `[("year", ">=", 2020)]`, which mean what they would in Spark SQL, or a
    pyarrow expression. `filesystem` is any pyarrow filesystem; by default the path means what it does to Spark. A task
    reads about `split_mb` of float64 values, and at least a row group. The files are listed anew for each fit. With
    `trim`, blanks round a level are no part of it and an empty one is missing, as on the command line.

    Where pyarrow cannot get at the files but Spark can, a fit goes through Spark, and its summary says why.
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
        self.filter = checked_filter(filter)
        self._location, self._own_filesystem = os.fspath(path), filesystem
        self._held: tuple[Listing, StoredFiles] | None = None  # see `listed_once`
        self._unreachable: Unreachable | None = None
        try:
            self.place = for_arrow(spark, self._location, filesystem)
            self.filesystem, self.root = self.place.storage.filesystem, self.place.key
            self._list()
        except Unreachable as reason:
            self._through_spark(reason)  # a wrong path is refused now
            self.place, self._unreachable = Place.of(spark, path), reason
            self.filesystem, self.root = None, self.place.path

    def __repr__(self) -> str:
        return f"ParquetSource({self.root!r})"

    def _list(self) -> tuple[Listing, StoredFiles]:
        if self._unreachable is not None:
            raise self._unreachable
        if self._held is not None:
            return self._held
        try:
            listing = list_by_arrow(self.place)
        except OSError as error:
            raise InputError(f"Cannot list {self.place}: {first_line(error)}") from None
        return listing, StoredFiles(self.place.storage, listing.entries)

    def _through_spark(self, reason: Unreachable) -> DataFrame:
        """A user's own filesystem may lead elsewhere than Spark's."""
        if self._own_filesystem is not None or self.spark is None:
            raise reason
        if (place := Place.of(self.spark, self._location).through_spark()) is None:
            raise reason

        def read() -> DataFrame:
            try:
                listing = list_by_spark(place)
            except InputError as error:
                raise InputError(f"{reason.cause}. Nor can Spark read it. {error}") from None
            if listing is None:
                raise InputError(f"There is no file or folder {place}.{place.hint()}")
            return self.spark.read.parquet(listing.pattern)

        return read_instead(reason, read, self.filter)

    def bind(self, roles: Roles, features: Features | None = None) -> BoundParquet:
        return self.listed(roles).bound(features)

    def listed(self, roles: Roles, remembered: Remembered | None = None) -> Listed:
        """The first file is not opened if its `table_schema` is `remembered`."""
        listing, store = self._list()
        paths = [file.key for file in listing.files]
        stored = remembered(paths[0], store.stamps(paths[:1])[paths[0]]) if remembered else None
        if stored is None:
            stored = _first_schema(store, paths, reads_all=remembered is None and self.filter is None)
        instants = {
            field.name for field in stored if getattr(field.type, "tz", None) or _INT96 in (field.metadata or {})
        }
        try:
            partitions, fields, condition = self._typed(listing, stored, instants, dates=True)
        except InputError:
            if not isinstance(self.filter, pc.Expression):
                raise
            partitions, fields, condition = self._typed(listing, stored, instants, dates=False)  # it may compare text
        table = FileTable(self.spark, store, paths, partitions, Reading("direct"), self.split_mb, self.trim)
        return table.pruned(condition).listed(self.place, pa.schema(fields, stored.metadata), condition, by_name, roles)

    def _typed(
        self, listing: Listing, stored: pa.Schema, instants: set[str], *, dates: bool
    ) -> tuple[dict[str, pa.Array], list[pa.Field], Condition | None]:
        """As in Spark, a partition's value stands in for any stored column of its name."""
        partitions = {key: typed_partition(texts, dates=dates) for key, texts in listing.partitions.items()}
        fields = [field for field in stored if field.name.lower() not in map(str.lower, partitions)]
        fields += [pa.field(key, values.type) for key, values in partitions.items()]
        if self.filter is None:
            return partitions, fields, None
        return partitions, fields, condition_of(self.filter, fields, instants - set(partitions), time_zone(self.spark))


def listed_once(spark: SparkSession, location: str) -> tuple[ParquetSource, Listing, StoredFiles]:
    """For one run of the command line: a source that is not listed again, and that reads each footer only once."""
    source = ParquetSource(spark, location, trim=True)
    source._held = source._list()
    return source, *source._held
