"""What the store remembers beside the sums: which files share an entry, and what their footers said.

It is only a guide. An entry's name is a fingerprint of all that its sums rest on, so a stale index finds no entry.
"""

from __future__ import annotations

import base64
import json
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from spark_enet.incremental.groups import Layout
from spark_enet.results.document import FORMAT_VERSION
from spark_enet.sources.fingerprints import fingerprint
from spark_enet.sources.parquet.extents import Extent
from spark_enet.store.stamps import Stamp

ID_LENGTH = 16  # hexadecimal digits


def file_id(path: str, stamp: Stamp | None) -> str:
    """Another one whenever the file is written again."""
    return fingerprint(path, stamp)[:ID_LENGTH]


@dataclass(frozen=True)
class Note:
    """From a file's footer: its schema as text, where a table takes its own from a file; and each limit's extent."""

    schema: str | None
    extents: Sequence[Extent]


def schema_to_text(schema: pa.Schema) -> str:
    return base64.b64encode(schema.serialize()).decode()


def schema_from_text(text: str) -> pa.Schema:
    return pa.ipc.read_schema(pa.py_buffer(base64.b64decode(text)))


@dataclass(frozen=True)
class Index:
    """Files are known by their ids here. The extents in the `notes` are for the limits of this `recipe`."""

    recipe: str | None = None
    notes: Mapping[str, Note] = field(default_factory=dict)
    layouts: Sequence[Layout] = ()

    def encode(self) -> bytes:
        schemas = {text: at for at, text in enumerate(dict.fromkeys(note.schema for note in self.notes.values()))}
        positions = {file: at for at, file in enumerate(self.notes)}

        def encoded(layout: Layout) -> list[Any]:
            own = layout.files.difference(*(part.files for part in layout.parts))
            return [sorted(map(positions.__getitem__, own)), layout.is_bundle, [*map(encoded, layout.parts)]]

        saved = {
            "formatVersion": FORMAT_VERSION,
            "recipe": self.recipe,
            "files": "".join(self.notes),
            "schemas": list(schemas),
            "notes": [[schemas[note.schema], note.extents] for note in self.notes.values()],
            "groups": [encoded(layout) for layout in self.layouts],
        }
        return zlib.compress(json.dumps(saved, separators=(",", ":")).encode())

    @classmethod
    def decode(cls, payload: memoryview | None) -> Index:
        """One that is missing, or of another format, is empty."""
        try:
            saved = json.loads(zlib.decompress(payload or b""))
            if saved["formatVersion"] != FORMAT_VERSION:
                return cls()
        except (zlib.error, ValueError, LookupError, TypeError):
            return cls()
        files = [saved["files"][at : at + ID_LENGTH] for at in range(0, len(saved["files"]), ID_LENGTH)]

        def decoded(own: list[int], is_bundle: bool, inner: list[Any]) -> Layout:
            parts = tuple(decoded(*part) for part in inner)
            return Layout(frozenset(files[at] for at in own).union(*(part.files for part in parts)), is_bundle, parts)

        notes = (Note(saved["schemas"][schema], extents) for schema, extents in saved["notes"])
        return cls(saved["recipe"], dict(zip(files, notes, strict=True)), [decoded(*each) for each in saved["groups"]])
