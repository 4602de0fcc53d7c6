"""Reading and writing the entries of a store, each of which has the sums of a group of files."""

from __future__ import annotations

import json
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from spark_enet.incremental.groups import Group, Layout
from spark_enet.incremental.index import Index
from spark_enet.incremental.inventory import Inventory
from spark_enet.pipeline.sums import saved
from spark_enet.pipeline.sums.adding import Sums
from spark_enet.sources.columns.roles import Roles
from spark_enet.store.arrow import in_parallel
from spark_enet.store.sums_folder import CHECKSUM_BYTES, INDEX, SumsFolder


def _encoded(sums: Sums) -> bytes:
    header, arrays = saved.encode(sums)
    packed = zlib.compress(json.dumps(header, separators=(",", ":")).encode(), 1)
    return len(packed).to_bytes(4, "little") + packed + arrays


def _decoded(roles: Roles, payload: memoryview) -> Sums:
    start = 4 + int.from_bytes(payload[:4], "little")
    return saved.decode(roles, json.loads(zlib.decompress(payload[4:start])), payload[start:])


def _renamed(layout: Layout, names: Mapping[str, str]) -> Layout:
    """From files' paths to their ids, or back. A file that has no new name keeps the old."""
    parts = tuple(_renamed(part, names) for part in layout.parts)
    return replace(layout, files=frozenset(names.get(file, file) for file in layout.files), parts=parts)


class Entries:
    """Those of one run. Nothing is written or deleted until `keep`."""

    def __init__(self, folder: SumsFolder, inventory: Inventory, roles: Roles) -> None:
        self.folder, self.inventory, self.roles = folder, inventory, roles
        self.found = folder.sizes()
        self._trusted = dict(self.found)  # less those that have failed their checksum
        self._verified: set[str] = set()
        self._waiting: dict[str, bytes] = {}

    def reusable(self, index: Index) -> list[Group]:
        """The groups whose files are all as they were. Where a bundle's are not, those of its parts that are."""
        inventory = self.inventory
        paths = {id: path for path, id in inventory.ids.items() if path in inventory.notes}
        groups, layouts = list[Group](), [_renamed(layout, paths) for layout in index.layouts]
        while layouts:
            found = in_parallel(self._read, layouts)
            groups += filter(None, found)
            layouts = [part for layout, group in zip(layouts, found, strict=True) if not group for part in layout.parts]
        return groups

    def _name_if_stored(self, layout: Layout) -> str | None:
        if all(path in self.inventory.notes for path in layout.files):
            name = self.inventory.name(layout.files)
            return name if name in self._trusted else None
        return None

    def _read(self, layout: Layout) -> Group | None:
        if (name := self._name_if_stored(layout)) is not None:
            if (payload := self.folder.read(name)) is not None:
                self._verified.add(name)
                parts = tuple(filter(self._name_if_stored, layout.parts))
                return Group(replace(layout, parts=parts), _decoded(self.roles, payload))
            del self._trusted[name]
        return None

    def prepare(self, groups: Iterable[Group]) -> None:
        """Encode those that were not read from the store. A file of such a name may be a killed run's."""
        for group in groups:
            name = self.inventory.name(group.layout.files)
            if name not in self._waiting and name not in self._verified:
                self._waiting[name] = _encoded(group.sums)

    def _names(self, groups: Sequence[Group]) -> set[str]:
        return {self.inventory.name(layout.files) for group in groups for layout in group.layout.walk()}

    def _index(self, groups: Sequence[Group]) -> bytes:
        inventory = self.inventory
        notes = {inventory.ids[path]: inventory.notes[path] for path in inventory.paths}
        return Index(inventory.recipe, notes, [_renamed(group.layout, inventory.ids) for group in groups]).encode()

    def size_with(self, groups: Sequence[Group]) -> int:
        """The store's bytes, if it kept these groups."""
        self.prepare(groups)
        sizes = self._trusted | {name: CHECKSUM_BYTES + len(payload) for name, payload in self._waiting.items()}
        return sum(sizes[name] for name in self._names(groups)) + CHECKSUM_BYTES + len(self._index(groups))

    def keep(self, groups: Sequence[Group]) -> None:
        """Write the entries, then the index, and only then delete what it no longer names."""
        self.prepare(groups)
        names = self._names(groups)
        if groups:
            in_parallel(lambda name: self.folder.write(name, self._waiting[name]), names & set(self._waiting))
            self.folder.write(INDEX, self._index(groups))
            names.add(INDEX)
        in_parallel(self.folder.discard, set(self.found) - names)
