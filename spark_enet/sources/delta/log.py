"""Opening a Delta table's log. The deltalake package reads it, on the driver alone."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any
from urllib.parse import unquote, urlencode

from pyarrow import fs

from spark_enet.errors import InputError, explained, keep_secret
from spark_enet.sources.delta.history import History
from spark_enet.store.arrow import AZURE, LOCAL, S3, ArrowStore
from spark_enet.store.choice import stores_for
from spark_enet.store.direct import for_arrow
from spark_enet.store.local import SCHEME, is_local
from spark_enet.store.paths import Place
from spark_enet.store.uris import inner_path, parsed, store_of

KNOWN_FEATURES = {"columnMapping", "deletionVectors", "timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"}
NEWEST_READER = 3
# deltalake's names, which may begin with aws_, for pyarrow's.
_S3_OPTIONS = {
    "access_key_id": "access_key",
    "secret_access_key": "secret_key",
    "session_token": "session_token",
    "region": "region",
    "default_region": "region",
    "endpoint": "endpoint_override",
    "endpoint_url": "endpoint_override",
    "skip_signature": "anonymous",
}
_ONLY_TUNES = re.compile(
    r"allow_http|s3_allow_unsafe_rename|conditional_put|s3_locking_provider|s3_addressing_style|pool_\w+|\w*timeout"
)
_CREDENTIALS = re.compile(r"AWS_\w*(TOKEN|ROLE)\w*|AZURE_\w*(KEY|TOKEN|SECRET)\w*")
_AZURE_OPTIONS = ("account_key", "sas_token", "client_id", "client_secret", "tenant_id")  # the same in both


@dataclass(frozen=True)
class DeltaLog:
    place: Place
    uri: str
    options: Mapping[str, str] = field(repr=False)

    @classmethod
    def at(
        cls, spark: Any, location: str, options: Mapping[str, str] | None, filesystem: fs.FileSystem | None
    ) -> DeltaLog:
        keep_secret(options := options or {})
        if options and filesystem is None and not is_local(location):
            place = _by_options(spark, location, options)
        else:
            place = for_arrow(spark, location, filesystem)
        if place.storage.kind == LOCAL:
            return cls(place, place.key, options)
        uri = place.uri if place.root else Place.of(spark, location).uri
        uri = f"s3://{inner_path(uri)}" if store_of(uri) == "s3" else uri
        return cls(place, uri, _with_those_of(place.storage, options))

    @property
    def storage(self) -> ArrowStore:
        return self.place.storage

    def open(self, version: int | None) -> Any:
        """deltalake's table, at that version or else the newest."""
        try:
            from deltalake import DeltaTable
        except ImportError:
            raise InputError("Reading a Delta table takes the deltalake package. Run: pip install deltalake") from None
        if not self.place.exists("_delta_log"):
            raise InputError(
                f"There is no Delta table at {self.place}.{'' if self.place.exists() else self.place.hint()}"
            )
        with explained(f"Cannot read the Delta table {self.place}" + (f" at version {version}" if version else "")):
            with _environment_apart_from(self.options):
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
            return unquote(logged) if logged.startswith("/") else (self.place / unquote(logged)).key
        if scheme[1] == "file" and self.place.on_disk:
            return unquote(logged[scheme.end() :])
        if scheme[1].startswith("s3") and root.startswith("s3"):
            return scheme[2] + unquote(logged[scheme.end() :])
        raise InputError(
            f"The Delta table {self.place} has a file elsewhere, {logged}, which DeltaSource cannot reach."
        )


@contextmanager
def _environment_apart_from(options: Mapping[str, str]) -> Iterator[None]:
    """deltalake fills its options up from the environment, so it would send one key with the token of another."""
    key = _in_pyarrows_words(options).get("access_key")
    has_other_identity = key not in (None, os.environ.get("AWS_ACCESS_KEY_ID")) or options.keys() & _AZURE_OPTIONS
    hidden = {name: value for name, value in os.environ.items() if has_other_identity and _CREDENTIALS.fullmatch(name)}
    for name in hidden:
        os.environ.pop(name, None)
    try:
        yield
    finally:
        os.environ.update(hidden)


def _plain_name(option: str) -> str:
    return option.lower().removeprefix("aws_")


def _in_pyarrows_words(options: Mapping[str, str]) -> dict[str, str]:
    given = {_plain_name(key): value for key, value in options.items()}
    return {ours: given[key] for key, ours in _S3_OPTIONS.items() if key in given}


def _by_options(spark: Any, location: str, options: Mapping[str, str]) -> Place:
    """The tasks read with pyarrow, which must be told all that deltalake is told."""
    root, path, _ = parsed(location)
    for key in options:
        if store_of(root) != "s3" or not (_plain_name(key) in _S3_OPTIONS or _ONLY_TUNES.fullmatch(_plain_name(key))):
            raise InputError(
                f"{key} in storage_options would serve the log alone. Pass filesystem= too, for the tasks to read with."
            )
    place = Place(root, path, stores_for(spark, root, path, urlencode(_in_pyarrows_words(options))))
    return Place(root, path, [place.storage])


def _with_those_of(storage: ArrowStore, options: Mapping[str, str]) -> Mapping[str, str]:
    """deltalake is told what pyarrow knows and the user has not said, so that it looks nowhere else."""
    known = {name: str(value) for name, value in storage.options.items() if value}
    if storage.kind == AZURE and not options:
        return {name: known[name] for name in _AZURE_OPTIONS if name in known}
    if storage.kind != S3:
        return options
    if "://" not in known.get("endpoint_override", "://"):
        known["endpoint_override"] = f"{known.get('scheme', 'https')}://{known['endpoint_override']}"
    if "role_arn" in known and not options:
        raise InputError("deltalake reads the log, and cannot take the filesystem's role. Pass storage_options too.")
    said = set(_in_pyarrows_words(options))
    if "access_key" in said:
        said |= {"session_token", "anonymous"}
    names = {ours: theirs for theirs, ours in reversed(_S3_OPTIONS.items())}
    added = {f"aws_{names[name]}": value for name, value in known.items() if name in names and name not in said}
    if known.get("endpoint_override", "").startswith("http:") and not any(
        "allow_http" in key.lower() for key in options
    ):
        added["aws_allow_http"] = "true"
    return {**added, **options}
