"""A table's files as they are now, and the name that the sums of any of them must have."""

from __future__ import annotations

import posixpath
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import pyarrow.parquet as pq

from spark_enet import snapshot
from spark_enet.incremental.index import Index, Note, file_id, schema_to_text
from spark_enet.pipeline.sums.fitting import NeedsRows
from spark_enet.sources.fingerprints import fingerprint
from spark_enet.sources.parquet.file_table import FileTable, Listed, Selection
from spark_enet.sources.parquet.source import table_schema
from spark_enet.store.stamps import stamps_of


class Inventory:
    """`paths` are in the order in which the files probably came, so that those of one group leave a window together.

    The `recipe` stands for all that bears on every file's sums. The constants of limits are no part of it, since a
    window that slides leaves most files' rows as they were.
    """

    def __init__(self, listed: Listed, selection: Selection, seed: int, *, notes_schemas: bool) -> None:
        files, roles = listed.files, listed.roles
        self.files, self.limits, self.notes_schemas = files, selection.limits, notes_schemas
        self.stamps = {
            path: stamp for path, stamp in files.store.stamps(files.paths).items() if stamp and stamp.changed
        }
        if len(self.stamps) < len(files.paths):
            raise NeedsRows("the filesystem does not say when each of the table's files was written")
        self.paths = sorted(
            files.paths, key=lambda path: (_padded(posixpath.dirname(path)), self.stamps[path].modified)
        )
        self.ids = {path: file_id(path, self.stamps[path]) for path in self.paths}
        self.recipe = fingerprint(
            snapshot.running().digest,
            replace(roles, reference=()),
            seed if roles.hashes_folds else None,
            listed.first,
            selection.steps,
            [(limit.column, limit.scale, limit.op) for limit in self.limits],
            {key: str(values.type) for key, values in files.partitions.items()},
        )
        self.notes: dict[str, Note] = {}
        self._positions = {path: at for at, path in enumerate(files.paths)}
        self._partitions = [values.to_pylist() for values in files.partitions.values()]
        self._keys: dict[str, str] = {}
        self._schemas: dict[str, str] = {}

    def recall(self, index: Index) -> None:
        """Take the notes on the files that have not changed."""
        if index.recipe == self.recipe:
            self.notes |= {path: index.notes[id] for path, id in self.ids.items() if id in index.notes}

    def to_read(self, paths: Sequence[str]) -> FileTable:
        """Just these files, whose footers will each give a Note."""
        return replace(self.files.only([self._positions[path] for path in paths]), note=self._note)

    def _note(self, file: pq.ParquetFile, respelled: Mapping[str, str | None]) -> Note:
        extents = [limit.extent(file, respelled.get(limit.column, limit.column)) for limit in self.limits]
        if not self.notes_schemas:
            return Note(None, extents)
        schema = schema_to_text(table_schema(file))
        return Note(self._schemas.setdefault(schema, schema), extents)  # one copy serves most files

    def _verdicts(self, path: str) -> list[bool | str | None]:
        return [limit.verdict(extent) for limit, extent in zip(self.limits, self.notes[path].extents, strict=True)]

    def is_ruled_out(self, path: str) -> bool:
        """Whether its footer is known to show that no row meets the filter."""
        return path in self.notes and False in self._verdicts(path)

    def name(self, paths: Collection[str]) -> str:
        """Of the entry with these files' sums. They must all have notes."""
        return fingerprint(self.recipe, sorted(map(self._key, paths)))

    def _key(self, path: str) -> str:
        """All that bears on this file's sums alone. A limit's constant does, if it cuts through the file."""
        if path not in self._keys:
            verdicts = zip(self.limits, self._verdicts(path), strict=True)
            self._keys[path] = fingerprint(
                self.ids[path],
                self.files.sizes.get(path),
                self.files.deletion_ids.get(path),
                [values[self._positions[path]] for values in self._partitions],
                [limit.constant if verdict is None else verdict for limit, verdict in verdicts],
            )
        return self._keys[path]

    def has_changed(self, paths: Sequence[str]) -> bool:
        return stamps_of(self.files.store.storage, paths) != [self.stamps[path] for path in paths]


def _padded(folder: str) -> str:
    """So that day=9 comes before day=10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), folder)
