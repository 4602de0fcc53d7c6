"""Small files that the driver reads and writes whole, on any filesystem: models, sketches, settings and records."""

import io
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO

from spark_enet.errors import InputError, explained
from spark_enet.runtime.handles import hadoop_path, running_session
from spark_enet.store import local
from spark_enet.store.paths import Place
from spark_enet.store.storage import Storage, in_parallel

FIRST_PART, SUCCESS = "part-00000", "_SUCCESS"
BEGINNING_BYTES = 64


def file_at(location: str | PathLike[str]) -> Place:
    """A path with no scheme is on this machine. Any other means what it does to the running session, if any."""
    return Place.of_file(running_session(), location)


def _in_hadoop(place: Place) -> tuple[Any, Any]:
    if (found := hadoop_path(place.spark, place.uri)) is None:
        raise InputError(f"Neither pyarrow nor this Spark session can open {place} as one file. Give another path.")
    return found


def read_bytes(place: Place) -> bytes:
    def by_hadoop() -> bytes:
        filesystem, path = _in_hadoop(place)
        stream = filesystem.open(path)
        try:
            return bytes(stream.readAllBytes())
        finally:
            stream.close()

    with explained(f"Cannot read {place}"):
        return place.either_way(lambda storage: storage.read(place.key), by_hadoop)


def write_bytes(place: Place, content: bytes) -> None:
    """A file that was there stays until the new one is complete."""

    def by_hadoop() -> None:
        filesystem, path = _in_hadoop(place)
        _, draft = _in_hadoop(place.parent / f".{place.name}.{uuid.uuid4().hex}.tmp")
        stream = filesystem.create(draft)
        stream.write(bytearray(content))
        stream.close()
        filesystem.delete(path, False)
        if not filesystem.rename(draft, path):
            raise InputError(f"The filesystem refused to rename {draft.toString()} to {place}.")

    with explained(f"Cannot write {place}"):
        place.either_way(lambda storage: storage.write(place.key, content), by_hadoop)


def reading(place: Place) -> BinaryIO:
    """A file on the disk is not held in memory."""
    return open(place.path, "rb") if place.on_disk else io.BytesIO(read_bytes(place))


@contextmanager
def writing(place: Place) -> Iterator[BinaryIO]:
    """A file to fill, which takes its place only once it is complete."""
    if place.on_disk:
        with local.replacing(Path(place.path)) as draft, draft.open("wb") as file:
            yield file
    else:
        yield (buffer := io.BytesIO())
        write_bytes(place, buffer.getvalue())


def beginning(place: Place) -> str:
    """The first few characters of a text file, or of a folder of them. It is empty if there are none."""

    def by_arrow(storage: Storage) -> str:
        file = place if place.is_file() else next(iter(place.files() or ()), None)
        if file is None:
            return ""
        if local.is_packed(file.name):
            return _text_of(storage, file)[:BEGINNING_BYTES]
        return storage.open(file.key).read(0, BEGINNING_BYTES).to_pybytes().decode(errors="replace")

    return place.either_way(by_arrow, lambda: (place.first_line() or "")[:BEGINNING_BYTES])


def _text_of(storage: Storage, part: Place) -> str:
    if local.needs_hadoop(part.name) and part.access.spark_reaches:
        return part.first_line() or ""
    return local.unpacked(str(part), lambda: storage.read(part.key))


def _parts(storage: Storage, folder: Place) -> list[Place]:
    entries = storage.listing(folder.key)
    return sorted(folder / each.base_name for each in entries if each.base_name.startswith("part-") and each.size)


def saved_text(place: Place) -> str | None:
    """Of the model or the statistics in that folder, or None where nothing is saved."""
    folders = [place / local.METADATA, place / local.PENDING]

    def by_arrow(storage: Storage) -> str | None:
        return next((_text_of(storage, part) for folder in folders for part in _parts(storage, folder)), None)

    return place.either_way(by_arrow, lambda: next(filter(None, map(Place.first_line, folders)), None))


def read_model(place: Place) -> str:
    if text := saved_text(place):
        return text
    if place.exists():
        raise InputError(f"{place} holds no saved model: its {local.METADATA} is missing or empty.")
    raise InputError(f"There is no saved model at {place}.{place.hint()}")


def saved_under(pattern: Place) -> list[Place]:
    """The folders that match a glob, and in which something is saved."""

    def by_arrow(storage: Storage) -> list[Place]:
        def is_saved(folder: Place) -> bool:
            return bool(_parts(storage, folder / local.METADATA) or _parts(storage, folder / local.PENDING))

        found = pattern.matches()
        return [folder for folder, saved in zip(found, in_parallel(is_saved, found), strict=True) if saved]

    def by_spark() -> list[Place]:
        parts = pattern.files_by_spark(f"{pattern.uri}/{{{local.METADATA},{local.PENDING}}}/part-*")
        return sorted({part.parent.parent for part in parts or ()})

    # Only Hadoop takes a slash between braces.
    return (
        by_spark() if "{" in pattern.path and pattern.access.spark_reaches else pattern.either_way(by_arrow, by_spark)
    )


def replace_part(folder: Place, text: str) -> None:
    """Make a `folder` that has a storage hold one line of text, as Spark would have written it.

    The text takes the place of the old part in one step, so a reader finds the one or the other.
    """
    storage = folder.storage
    assert storage is not None
    names = [each.base_name for each in storage.listing(folder.key)]
    old = sorted(name for name in names if name.startswith("part-"))
    part = old[0] if old and not local.is_packed(old[0]) else FIRST_PART
    for checksum in (name for name in names if name.startswith(".part-")):  # Hadoop would check the new text against it
        storage.delete((folder / checksum).key)
    storage.write((folder / part).key, f"{text}\n".encode())
    for other in set(old) - {part}:
        storage.delete((folder / other).key)
    if not folder.on_disk and SUCCESS not in names:
        storage.write((folder / SUCCESS).key, b"")
