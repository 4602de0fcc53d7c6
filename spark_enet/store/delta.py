"""One version of a Delta table, from its log. The deltalake package reads that, on the driver alone."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
from pyarrow import fs

from spark_enet.errors import InputError, explained
from spark_enet.store.direct import for_arrow
from spark_enet.store.local import SCHEME
from spark_enet.store.paths import Place

KNOWN_FEATURES = {"columnMapping", "deletionVectors", "timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"}
NEWEST_READER = 3
_S3_OPTIONS = {
    "access_key_id": "access_key",
    "secret_access_key": "secret_key",
    "session_token": "session_token",
    "region": "region",
    "default_region": "region",
    "endpoint": "endpoint_override",
    "endpoint_url": "endpoint_override",
}


@dataclass(frozen=True)
class Snapshot:
    """`fields` is the schema as Spark's JSON has it. `files` has the log's entry for each of `paths`.

    `kept` has a mask for each file with a deletion vector, and `mapping` is "none", "name" or "id".
    """

    version: int
    fields: list[dict[str, Any]]
    schema: pa.Schema
    mapping: str
    paths: list[str]
    files: pa.Table
    kept: Mapping[str, pa.Array]


@dataclass(frozen=True)
class DeltaLog:
    place: Place
    uri: str
    options: Mapping[str, str]

    @classmethod
    def at(
        cls, spark: Any, location: str, options: Mapping[str, str] | None, filesystem: fs.FileSystem | None
    ) -> DeltaLog:
        if options and filesystem is None and SCHEME.match(location) and not location.startswith("file:"):
            filesystem = _filesystem(location, options)
        place = for_arrow(spark, location, filesystem)
        uri = place.path if place.on_disk else location if SCHEME.match(location) else Place.of(spark, location).uri
        return cls(place, re.sub("^s3[an]:", "s3:", uri), dict(options or {}))

    def open(self, version: int | None, moment: datetime | None = None) -> Any:
        try:
            from deltalake import DeltaTable
        except ImportError:
            raise InputError(
                "Reading a Delta table takes the deltalake package. Run: pip install 'spark-enet[delta]'"
            ) from None
        if not self.place.exists("_delta_log"):
            raise InputError(
                f"There is no Delta table at {self.place}.{'' if self.place.exists() else self.place.hint()}"
            )
        with explained(f"Cannot read the Delta table {self.place}" + (f" at version {version}" if version else "")):
            table = DeltaTable(self.uri, version=version, storage_options=dict(self.options) or None)
            if moment is not None:
                first = min(table.history(), key=lambda commit: commit["version"])
                table.load_as_version(moment)  # which takes a time before the first version for that version
                if table.version() <= first["version"] and first["timestamp"] > 1000 * moment.timestamp():
                    raise InputError(f"The Delta table {self.place} has no version as early as {moment}.")
            protocol = table.protocol()
        unknown = set(protocol.reader_features or ()) - KNOWN_FEATURES
        if unknown or protocol.min_reader_version > NEWEST_READER:
            needs = (
                f"the reader feature {', '.join(sorted(unknown))}"
                if unknown
                else f"reader version {protocol.min_reader_version}"
            )
            raise InputError(
                f"The Delta table {self.place} needs {needs}, which DeltaSource does not know. Fit "
                "spark.read.format('delta').load(path) instead."
            )
        return table

    def snapshot(self, version: int | None) -> Snapshot:
        table = self.open(version)
        with explained(f"Cannot read the Delta table {self.place}"):
            files = (
                pa.table(table.get_add_actions(flatten=False)).combine_chunks()
                if table.file_uris()
                else pa.table({"path": pa.array([], pa.string())})
            )
            files = files.take(
                pa.array(sorted(range(len(files)), key=files["path"].to_pylist().__getitem__), pa.int64())
            )  # so that a seed gives one model
            paths = [self._path(path, table.table_uri) for path in files["path"].to_pylist()]
            return Snapshot(
                table.version(),
                json.loads(table.schema().to_json())["fields"],
                pa.schema(table.schema().to_arrow()),
                table.metadata().configuration.get("delta.columnMapping.mode", "none").lower(),
                paths,
                files,
                self._masks(table, files, paths),
            )

    def _path(self, logged: str, root: str) -> str:
        """A shallow clone names files of another table."""
        if logged.startswith(root):
            logged = logged[len(root) :].lstrip("/")
        if not (scheme := SCHEME.match(logged)):
            return unquote(logged) if logged.startswith("/") else (self.place / unquote(logged)).path
        if scheme[1] == "file" and self.place.on_disk:
            return unquote(logged[scheme.end() :])
        if scheme[1].startswith("s3") and root.startswith("s3"):
            return scheme[2] + unquote(logged[scheme.end() :])
        raise InputError(
            f"The Delta table {self.place} has a file elsewhere, {logged}, which DeltaSource cannot reach."
        )

    def _masks(self, table: Any, files: pa.Table, paths: list[str]) -> dict[str, pa.Array]:
        """The file list holds deleted rows, so every vector that the log names must be found, and agree with it."""
        if "deletion_vector" not in files.column_names:
            return {}
        vectors = pa.table(table.deletion_vectors())
        masks = {
            self._path(uri.as_py(), table.table_uri): mask.values
            for uri, mask in zip(vectors["filepath"], vectors["selection_vector"], strict=True)
        }
        for path, vector in zip(paths, files["deletion_vector"].to_pylist(), strict=True):
            if (vector["cardinality"] if vector else 0) != (masks[path].false_count if path in masks else 0):
                raise InputError(f"The deletion vector of {path} does not agree with the table's log.")
        return masks


def _filesystem(location: str, options: Mapping[str, str]) -> fs.FileSystem:
    """The tasks read with pyarrow, which must be told what deltalake is told."""
    if not location.startswith("s3"):
        raise InputError(
            "Outside S3, storage_options serve the log alone. Pass filesystem= too, for the tasks to read with."
        )
    given = {key.lower().removeprefix("aws_"): value for key, value in options.items()}
    return fs.S3FileSystem(**{ours: given[key] for key, ours in _S3_OPTIONS.items() if key in given})
