"""The folder of `statisticsPath`. Its files are ours by their names, and whole by their checksums.

They are written in place, and nothing is locked: a file that is half written fails its checksum, as a damaged one does.
"""

from __future__ import annotations

import hashlib
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
from pyarrow import fs

from spark_enet.errors import InputError, explained
from spark_enet.runtime.private import classic_context
from spark_enet.store.direct import for_arrow, inner_path, why_unreachable
from spark_enet.store.local import is_local
from spark_enet.store.paths import Place

PREFIX = "_spark_enet_"  # hidden, so that no reader takes such a file for a table's
INDEX = "index"
CHECKSUM_BYTES = 16
_OURS = re.compile(f"{PREFIX}({INDEX}|[0-9a-f]{{32}})")


def _place(spark: Any, location: str, table: Place | None) -> Place:
    """The driver itself opens it. In the `table`'s own bucket, it does so with the table's credentials."""
    if is_local(location):
        return for_arrow(spark, location, None) if classic_context(spark) else Place.of(None, location)
    if table is not None and not table.on_disk and inner_path(location).split("/")[0] == table.path.split("/")[0] != "":
        return for_arrow(spark, location, table.filesystem)
    return for_arrow(spark, location, None)


@dataclass(frozen=True)
class SumsFolder:
    """Names are given without the PREFIX."""

    place: Place
    filesystem: fs.FileSystem

    @classmethod
    def at(cls, spark: Any, location: str, table: Place | None) -> SumsFolder:
        try:
            place = _place(spark, location, table)
        except InputError as error:
            cause = why_unreachable(error)
            raise InputError(f"statisticsPath must be a folder that the driver's pyarrow can reach: {cause}.") from None
        assert place.filesystem is not None
        return cls(place, place.filesystem)

    def _path(self, name: str) -> str:
        return (self.place / (PREFIX + name)).path

    def sizes(self) -> dict[str, int]:
        """Of our own files."""
        with explained(f"Cannot list {self.place} (statisticsPath)"):
            found = self.filesystem.get_file_info(fs.FileSelector(self.place.path, allow_not_found=True))
        ours = (each for each in found if each.is_file and _OURS.fullmatch(each.base_name))
        return {each.base_name.removeprefix(PREFIX): each.size for each in ours}

    def read(self, name: str) -> memoryview | None:
        """None unless the file is there, and holds what was written under that name."""
        try:
            with self.filesystem.open_input_file(self._path(name)) as file:
                content = memoryview(file.read())
        except (OSError, pa.ArrowException):
            return None
        payload = content[CHECKSUM_BYTES:]
        return payload if content[:CHECKSUM_BYTES] == _checksum(name, payload) else None

    def create(self) -> None:
        """An object store needs no folders."""
        if self.filesystem.type_name not in ("s3", "gcs"):
            self.filesystem.create_dir(self.place.path)

    def write(self, name: str, payload: bytes) -> None:
        with self.filesystem.open_output_stream(self._path(name)) as file:
            file.write(_checksum(name, payload))
            file.write(payload)

    def discard(self, name: str) -> None:
        with suppress(FileNotFoundError):  # another run was quicker
            self.filesystem.delete_file(self._path(name))


def _checksum(name: str, payload: bytes | memoryview) -> bytes:
    checksum = hashlib.sha256(name.encode())
    checksum.update(payload)
    return checksum.digest()[:CHECKSUM_BYTES]
