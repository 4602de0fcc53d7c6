"""The folder of `statisticsPath`. Its files are ours by their names, and whole by their checksums. None is locked."""

from __future__ import annotations

import hashlib
import re
from dataclasses import dataclass
from typing import Any

from spark_enet.errors import Unreachable, explained
from spark_enet.runtime.handles import classic_context
from spark_enet.store.arrow import ArrowStore
from spark_enet.store.direct import for_arrow
from spark_enet.store.local import is_local
from spark_enet.store.paths import Place
from spark_enet.store.uris import canonical, inner_path, parsed

PREFIX = "_spark_enet_"  # hidden, so that no reader takes such a file for a table's
INDEX = "index"
CHECKSUM_BYTES = 16
_OURS = re.compile(f"{PREFIX}({INDEX}|[0-9a-f]{{32}})")


def _place(spark: Any, location: str, table: Place | None) -> Place:
    """The driver's pyarrow opens it. In the `table`'s own bucket, it does so with the table's credentials."""
    if is_local(location):
        return for_arrow(spark, location) if classic_context(spark) else Place.of(None, location)
    if table is not None and not table.on_disk:
        is_same_store = not table.root or canonical(table.root) == canonical(parsed(location)[0])
        if is_same_store and table.key.split("/")[0] == inner_path(location).split("/")[0] != "":
            return for_arrow(spark, location, table.storage.filesystem)
    return for_arrow(spark, location)


@dataclass(frozen=True)
class SumsFolder:
    """Names are given without the PREFIX."""

    place: Place

    @classmethod
    def at(cls, spark: Any, location: str, table: Place | None) -> SumsFolder:
        """Raises Unreachable where only Spark may write."""
        return cls(_place(spark, location, table))

    @property
    def storage(self) -> ArrowStore:
        return self.place.storage

    def _path(self, name: str) -> str:
        return (self.place / (PREFIX + name)).path

    def sizes(self) -> dict[str, int]:
        """Of our own files."""
        with explained(f"Cannot list {self.place} (statisticsPath)"):
            found = self.storage.listing(self.place.key)
        ours = (each for each in found if each.is_file and _OURS.fullmatch(each.base_name))
        return {each.base_name.removeprefix(PREFIX): each.size for each in ours}

    def read(self, name: str) -> memoryview | None:
        """None unless the file is there, and holds what was written under that name."""
        try:
            content = memoryview(self.storage.read(self._path(name)))
        except (OSError, Unreachable):
            return None
        payload = content[CHECKSUM_BYTES:]
        return payload if bytes(content[:CHECKSUM_BYTES]) == _checksum(name, payload) else None

    def write(self, name: str, payload: bytes) -> None:
        self.storage.write(self._path(name), _checksum(name, payload) + payload)

    def discard(self, name: str) -> None:
        self.storage.delete(self._path(name))


def _checksum(name: str, payload: bytes | memoryview) -> bytes:
    checksum = hashlib.sha256(name.encode())
    checksum.update(payload)
    return checksum.digest()[:CHECKSUM_BYTES]
