"""One version of a Delta table: its columns, its files, and what the log knows of each file."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from typing import Any

import pyarrow as pa

from spark_enet.errors import InputError, explained
from spark_enet.sources.delta.log import DeltaLog

PHYSICAL_NAME = "delta.columnMapping.physicalName"
_WITH_ZONE = re.compile(r".*:\d\d(\.\d*)?(Z|[-+]\d\d:?\d\d)")


class Snapshot:
    """`fields` is the schema as Spark's JSON has it, and `mapping` is "none", "name" or "id".

    `paths` are sorted, so that a seed gives one model. Every array has an entry for each of them.
    """

    def __init__(self, log: DeltaLog, version: int | None) -> None:
        self._log, self._table = log, log.open(version)
        table = self._table
        with self._explained():
            self.version: int = table.version()
            self.fields: list[dict[str, Any]] = json.loads(table.schema().to_json())["fields"]
            self.schema = pa.schema(table.schema().to_arrow())
            self.mapping = _mapping_mode(table)
            no_files = pa.table({"path": pa.array([], pa.string())})
            files = pa.table(table.get_add_actions(flatten=False)) if table.file_uris() else no_files
            logged = files["path"].to_pylist()
            order = sorted(range(len(logged)), key=logged.__getitem__)
            self._files = files.take(pa.array(order, pa.int64()))
            self.paths = [log.file_path(logged[at], table.table_uri) for at in order]

    def _explained(self) -> Any:
        return explained(f"Cannot read the Delta table {self._log.place}")

    def _members(self, struct: str) -> dict[str, pa.Array]:
        if struct not in self._files.column_names:
            return {}
        column = self._files[struct].combine_chunks()
        return dict(zip((field.name for field in column.type), column.flatten(), strict=True))

    def statistics(self, kind: str) -> dict[str, pa.Array]:
        """Each file's "min" or "max", by the table's name for the column. The log has them by physical name."""
        logged = self._members(kind)
        physical = {
            field["name"]: field["name"] if self.mapping == "none" else field["metadata"][PHYSICAL_NAME]
            for field in self.fields
        }
        return {name: logged[own] for name, own in physical.items() if own in logged}

    def partitions(self, in_session_zone: Callable[[datetime], datetime]) -> dict[str, pa.Array]:
        """Each file's partition values. As in Spark, a timestamp that is written with no zone is in the session's."""
        return {
            key: self._instants(key, values, in_session_zone) if getattr(values.type, "tz", None) else values
            for key, values in self._members("partition").items()
        }

    def _instants(self, key: str, as_utc: pa.Array, in_session_zone: Callable[[datetime], datetime]) -> pa.Array:
        """deltalake takes every such timestamp for UTC. It lists how they are written, but not for which file."""
        with self._explained():
            texts = {partition.get(key) for partition in self._table.partitions()} - {None, ""}
            zoned = {text for text in texts if _WITH_ZONE.fullmatch(text)}
            with_zone = set(pa.array(zoned, pa.string()).cast(as_utc.type).to_pylist())
            without_zone = set(pa.array(texts - zoned, pa.string()).cast(pa.timestamp("us")).to_pylist())

        def instant(value: datetime) -> datetime:
            wall_clock = value.replace(tzinfo=None)
            local = in_session_zone(wall_clock)
            if value in with_zone and wall_clock in without_zone and local != value:
                raise InputError(
                    f"The Delta table {self._log.place} has the partition {key}={wall_clock} both with a time zone and "
                    "without one. Set spark.sql.session.timeZone to UTC, or fit spark.read.format('delta').load(path)."
                )
            return value if value in with_zone else local

        return pa.array([value and instant(value) for value in as_utc.to_pylist()], as_utc.type)

    def deletion_vectors(self) -> dict[str, dict[str, Any]]:
        """Where the log says that each is kept, and its `cardinality`; by the path of its file."""
        if "deletion_vector" not in self._files.column_names:
            return {}
        vectors = zip(self.paths, self._files["deletion_vector"].to_pylist(), strict=True)
        return {path: vector for path, vector in vectors if vector and vector["cardinality"]}

    def kept_rows(self, paths: Sequence[str]) -> Iterator[tuple[str, pa.Array]]:
        """A mask for each of these files that has a deletion vector. It must agree with the log's count.

        deltalake expands the vectors of all files or of none, so it is asked only if one is needed.
        """
        vectors = self.deletion_vectors()
        waiting = {path: vectors[path]["cardinality"] for path in paths if path in vectors}
        with self._explained():
            for batch in map(pa.record_batch, self._table.deletion_vectors() if waiting else ()):
                for uri, mask in zip(batch["filepath"], batch["selection_vector"], strict=True):
                    path = self._log.file_path(uri.as_py(), self._table.table_uri)
                    if path in waiting and mask.values.false_count == waiting[path]:
                        del waiting[path]
                        yield path, mask.values
        if waiting:
            raise InputError(f"The deletion vector of {min(waiting)} does not agree with the table's log.")


def _mapping_mode(table: Any) -> str:
    """The table's property counts only where its protocol supports column mapping."""
    protocol = table.protocol()
    if protocol.min_reader_version != 2 and "columnMapping" not in (protocol.reader_features or ()):
        return "none"
    return table.metadata().configuration.get("delta.columnMapping.mode", "none").lower()
