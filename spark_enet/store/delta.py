"""Opening a Delta table's log. The deltalake package reads it, on the driver alone."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any
from urllib.parse import unquote

from pyarrow import fs

from spark_enet.errors import InputError, explained
from spark_enet.store.delta_history import History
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

    def open(self, version: int | None) -> Any:
        """deltalake's table, at that version or else the newest."""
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

    def version_at(self, moment: datetime) -> int:
        configuration = self.open(None).metadata().configuration
        with explained(f"Cannot read the history of the Delta table {self.place}"):
            return History(self.place, configuration).version_at(moment)

    def file_path(self, logged: str, root: str) -> str:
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


def _filesystem(location: str, options: Mapping[str, str]) -> fs.FileSystem:
    """The tasks read with pyarrow, which must be told what deltalake is told."""
    if not location.startswith("s3"):
        raise InputError(
            "Outside S3, storage_options serve the log alone. Pass filesystem= too, for the tasks to read with."
        )
    given = {key.lower().removeprefix("aws_"): value for key, value in options.items()}
    return fs.S3FileSystem(**{ours: given[key] for key, ours in _S3_OPTIONS.items() if key in given})
