"""A Delta table as a source: its log is read on the driver, and its Parquet files in the tasks."""

from __future__ import annotations

import copy
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timezone
from functools import cache, partial
from typing import Any

import pyarrow as pa
from pyarrow import fs
from pyspark.sql import DataFrame, SparkSession

from spark_enet import sql
from spark_enet.errors import InputError, Unreachable, explained, without_credentials
from spark_enet.results.encoding import Features
from spark_enet.runtime.session import time_zone
from spark_enet.sources.base import Reading
from spark_enet.sources.columns import schema
from spark_enet.sources.columns.roles import Roles
from spark_enet.sources.delta.log import DeltaLog
from spark_enet.sources.delta.snapshot import Snapshot
from spark_enet.sources.parquet.deletions import Deletions
from spark_enet.sources.parquet.extents import Extent, Limit
from spark_enet.sources.parquet.file_table import SPARK_SCHEMA, FileTable, Listed, Matcher, by_name, schema_of
from spark_enet.sources.parquet.filters import checked_filter, condition_of
from spark_enet.sources.parquet.frames import frame_of, names_by_id, physical_name
from spark_enet.sources.parquet.scan import BoundParquet
from spark_enet.sources.parquet.splits import SPLIT_MB
from spark_enet.sources.parquet.stored_files import StoredFiles
from spark_enet.sources.parquet.through_spark import read_instead
from spark_enet.sources.parquet.written_values import instant
from spark_enet.sources.query.conditions import Condition
from spark_enet.store.paths import Place


class DeltaSource:
    """A Delta table, to pass to `fit` or `evaluate`. The driver needs the deltalake package, and Spark no connector.

    A fit reads one version: `version`, the last one at `timestamp`, or else the newest when it starts.
    `storage_options` are deltalake's, and on S3 also serve the tasks. The other arguments are ParquetSource's.

    Where pyarrow may not read the table, it goes through Spark, which then needs its Delta connector.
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
        self.spark, self.filter, self.split_mb, self.trim = spark, checked_filter(filter), split_mb, trim
        self._location, self._has_own_access = os.fspath(path), bool(storage_options) or filesystem is not None
        with explained(f"timestamp={timestamp!r} is not a date or a time"):
            moment = None if timestamp is None else instant(timestamp, time_zone(spark))
        self.version: int | None = None if version is None else int(version)
        self._held: Snapshot | None = None  # the log, where `at` has read it already
        self._log: DeltaLog | Unreachable
        try:
            self._log = DeltaLog.at(spark, self._location, storage_options, filesystem)
            self._held_files = StoredFiles(self.log.storage)  # and the footers of that version's files
            if moment is not None:
                self.version = self.log.version_at(moment)
            self.log.open(self.version)  # a wrong path or version is refused now
        except Unreachable as reason:
            self._log = reason
            self._through_spark(reason)
            if moment is not None:
                self.version = self._version_by_spark(moment)

    def __repr__(self) -> str:
        return f"DeltaSource({without_credentials(self._location)!r}, version={self.version})"

    @property
    def log(self) -> DeltaLog:
        """Raises Unreachable where only Spark may read the table."""
        if isinstance(self._log, Unreachable):
            raise self._log
        return self._log

    def at(self, version: int | None = None) -> DeltaSource:
        """The same source held at that version; by default, at the one that it would read now."""
        pinned = copy.copy(self)
        if isinstance(self._log, Unreachable):
            pinned.version = self.version if version is None else version
            if pinned.version is None:
                pinned.version = self._version_by_spark(datetime.now(timezone.utc))
            return pinned
        pinned._held = self._snapshot() if version is None else None
        pinned._held_files = StoredFiles(self.log.storage)
        pinned.version = version if pinned._held is None else pinned._held.version
        return pinned

    def _version_by_spark(self, moment: datetime) -> int:
        table = sql.name(Place.of(self.spark, self._location).uri)
        history = self.spark.sql(f"DESCRIBE HISTORY delta.{table}")
        [[version]] = history.where(history["timestamp"] <= moment).selectExpr("max(version)").collect()
        if version is None:
            raise InputError(f"The Delta table {self._location} has no version as early as {moment}.")
        return version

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
        if isinstance(self._log, Unreachable):
            return self._through_spark(self._log)
        snapshot = self._snapshot()
        files, table, condition = self._files(snapshot)
        in_files = [field for field in schema_of(table).fields if field.name not in files.partitions]
        match = _matcher(snapshot, in_files, None)
        return frame_of(files, snapshot.fields, match, condition, snapshot.mapping)

    def _through_spark(self, reason: Unreachable) -> DataFrame:
        """By Spark's Delta connector. A user's own credentials may be for another store than Spark's."""
        if self._has_own_access or (place := Place.of(self.spark, self._location).through_spark()) is None:
            raise reason
        options = {} if self.version is None else {"versionAsOf": self.version}
        reader = self.spark.read.format("delta").options(**options)
        return read_instead(reason, lambda: reader.load(place.uri), self.filter)

    def _files(self, snapshot: Snapshot) -> tuple[FileTable, pa.Schema, Condition | None]:
        """Those that the filter leaves, the table's schema, and the filter."""
        zone = time_zone(self.spark)
        partitions = snapshot.partitions(lambda wall_clock: instant(wall_clock, zone))

        def deletions(paths: Sequence[str]) -> dict[str, Deletions]:
            return {path: Deletions.of(mask.to_numpy(zero_copy_only=False)) for path, mask in snapshot.kept_rows(paths)}

        reading = Reading("direct", version=snapshot.version)
        store = self._held_files if snapshot is self._held else StoredFiles(self.log.storage)
        files = FileTable(self.spark, store, snapshot.paths, partitions, reading, self.split_mb, self.trim)
        files = replace(files, deletions=deletions, deletion_ids=snapshot.deletion_vectors())
        table = snapshot.schema.with_metadata({SPARK_SCHEMA: json.dumps({"fields": snapshot.fields})})
        if self.filter is None:
            return files, table, None
        instants = {field.name for field in table if getattr(field.type, "tz", None)}
        condition = condition_of(self.filter, list(table), instants, zone)
        statistics = cache(snapshot.statistics)

        def logged(limit: Limit) -> Sequence[Extent]:
            lowest, highest = (statistics(bound).get(limit.column) for bound in ("min", "max"))
            if lowest is None or highest is None:
                return [None] * len(snapshot.paths)
            return limit.logged_extents(lowest, highest)

        return files.pruned(condition, logged), table, condition


def _matcher(snapshot: Snapshot, wanted: Sequence[schema.Field], roles: Roles | None) -> Matcher:
    """A column that was added after a file was written is null there."""
    logged = {field["name"]: field for field in snapshot.fields}

    def stored_names(path: str, stored: pa.Schema) -> list[str | None]:
        by_id = names_by_id(stored)
        if snapshot.mapping == "id" and set(by_id) == {None}:
            raise InputError(f"{path} has no field ids, which this table's column mapping needs.")
        return [physical_name(logged[field.name], snapshot.mapping, by_id) for field in wanted]

    return by_name(wanted, roles, stored_names)
