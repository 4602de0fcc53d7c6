"""A Delta table as a source: its log is read on the driver, and its Parquet files in the tasks."""

from __future__ import annotations

import copy
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from functools import partial
from typing import Any

import pyarrow as pa
from pyarrow import fs
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructType

from spark_enet.errors import InputError, explained
from spark_enet.results.encoding import Features
from spark_enet.runtime.private import arrow_schema
from spark_enet.runtime.session import time_zone
from spark_enet.sources.base import Reading
from spark_enet.sources.columns import schema
from spark_enet.sources.columns.roles import Roles
from spark_enet.sources.columns.validation import Columns
from spark_enet.sources.delta.rows import DeltaRows, names_by_id, physical_name
from spark_enet.sources.parquet.deletions import Deletions
from spark_enet.sources.parquet.file_table import (
    SPARK_SCHEMA,
    SPLIT_MB,
    FileTable,
    Listed,
    Matcher,
    by_name,
    schema_of,
)
from spark_enet.sources.parquet.filters import Condition, conditions, instant, possible, with_table_names
from spark_enet.sources.parquet.reader import ParquetReader
from spark_enet.sources.parquet.scan import BoundParquet, split
from spark_enet.sources.spark import shipping
from spark_enet.store.delta import DeltaLog
from spark_enet.store.delta_snapshot import Snapshot

FRAME_SPLIT_BYTES = 128 << 20


class DeltaSource:
    """A Delta table, to pass to `fit` or `evaluate`. The driver needs the deltalake package, and Spark no connector.

    A fit reads one version: `version`, the last one at `timestamp`, or else the newest when it starts.
    `storage_options` are deltalake's, and on S3 also serve the tasks. The other arguments are ParquetSource's.
    """

    def __init__(
        self,
        spark: SparkSession,
        path: str | os.PathLike[str],
        version: int | None = None,
        timestamp: datetime | str | None = None,
        filter: Any = None,
        storage_options: Mapping[str, str] | None = None,
        *,
        filesystem: fs.FileSystem | None = None,
        split_mb: float = SPLIT_MB,
        trim: bool = False,
    ) -> None:
        if version is not None and timestamp is not None:
            raise InputError("version and timestamp are both given. Keep one.")
        if version is not None and (isinstance(version, bool) or not hasattr(version, "__index__") or version < 0):
            raise InputError(f"version must be a whole number of at least 0, not {version!r}.")
        self.spark, self.filter, self.split_mb, self.trim = spark, conditions(filter), split_mb, trim
        self.log = DeltaLog.at(spark, os.fspath(path), storage_options, filesystem)
        with explained(f"timestamp={timestamp!r} is not a date or a time"):
            moment = None if timestamp is None else instant(timestamp, time_zone(spark))
        self.version: int | None = None if version is None else int(version)
        if moment is not None:
            self.version = self.log.version_at(moment)
        self._held: Snapshot | None = None  # the log, where `at` has read it already
        self.log.open(self.version)  # a wrong path or version is refused now

    def __repr__(self) -> str:
        return f"DeltaSource({str(self.log.place)!r}, version={self.version})"

    def at(self, version: int | None = None) -> DeltaSource:
        """The same source held at that version; by default, at the one that it would read now."""
        pinned = copy.copy(self)
        pinned._held = self._snapshot() if version is None else None
        pinned.version = version if pinned._held is None else pinned._held.version
        return pinned

    def _snapshot(self) -> Snapshot:
        if self._held is not None and self._held.version == self.version:
            return self._held
        return Snapshot(self.log, self.version)

    def bind(self, roles: Roles, features: Features | None = None) -> BoundParquet:
        return self.listed(roles).bound(features)

    def listed(self, roles: Roles) -> Listed:
        """A column's physical name and id are in its metadata, and so in the selection."""
        snapshot = self._snapshot()
        files, table, condition = self._files(snapshot)
        return files.listed(self.log.place, table, condition, partial(_matcher, snapshot), roles)

    def to_frame(self) -> DataFrame:
        """Every column of the rows that a fit would read, for `transform`."""
        snapshot = self._snapshot()
        files, table, condition = self._files(snapshot)
        known, names = schema_of(table), tuple(table.names)
        roles = Roles(names, False, names[0])
        in_files = [field for field in known.fields if field.name not in files.partitions]
        footers = files.pruned(list(table), condition).footers(_matcher(snapshot, in_files, None))
        splits, columns = split(footers, 8 * len(names), FRAME_SPLIT_BYTES), Columns(roles, Features.plain(names))
        reader = ParquetReader(files.filesystem, splits, columns, 8 * len(names) + 8, condition)
        with explained(f"Spark cannot take the columns of {self.log.place} from Arrow"):
            struct = StructType.fromJson(
                {"fields": [{**field, "nullable": True, "metadata": {}} for field in snapshot.fields]}
            )
            task = DeltaRows(reader, arrow_schema(struct), snapshot.fields, snapshot.mapping)
        return self.spark.range(0, len(splits), 1, len(splits)).mapInArrow(
            shipping.entry_point(shipping.parcel(task)), struct
        )

    def _files(self, snapshot: Snapshot) -> tuple[FileTable, pa.Schema, Condition | None]:
        """Those that the log's minima and maxima leave, the table's schema, and the filter."""
        zone, filesystem = time_zone(self.spark), self.log.place.filesystem
        partitions = snapshot.partitions(lambda wall_clock: instant(wall_clock, zone))

        def deletions(paths: Sequence[str]) -> dict[str, Deletions]:
            return {path: Deletions.of(mask.to_numpy(zero_copy_only=False)) for path, mask in snapshot.kept_rows(paths)}

        reading = Reading("direct", version=snapshot.version)
        files = FileTable(self.spark, filesystem, snapshot.paths, partitions, reading, self.split_mb, self.trim)
        files = replace(files, deletions=deletions, deletion_ids=snapshot.deletion_vectors())
        table = snapshot.schema.with_metadata({SPARK_SCHEMA: json.dumps({"fields": snapshot.fields})})
        if self.filter is None:
            return files, table, None
        instants = {field.name for field in table if getattr(field.type, "tz", None)}
        condition = Condition.of(self.filter, list(table), instants, zone)
        if isinstance(self.filter, list) and snapshot.paths:
            lowest, highest = snapshot.statistics("min"), snapshot.statistics("max")
            named = with_table_names(self.filter, list(table))
            files = files.only(possible(named, lowest, highest, len(snapshot.paths), instants, zone))
        return files, table, condition


def _matcher(snapshot: Snapshot, wanted: Sequence[schema.Field], roles: Roles | None) -> Matcher:
    """A column that was added after a file was written is null there."""
    logged = {field["name"]: field for field in snapshot.fields}

    def stored_names(path: str, stored: pa.Schema) -> list[str | None]:
        by_id = names_by_id(stored)
        if snapshot.mapping == "id" and set(by_id) == {None}:
            raise InputError(f"{path} has no field ids, which this table's column mapping needs.")
        return [physical_name(logged[field.name], snapshot.mapping, by_id) for field in wanted]

    return by_name(wanted, roles, stored_names)
