"""Small files that the driver reads and writes whole, on any filesystem: models, sketches, settings and records."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from typing import BinaryIO

from spark_enet.errors import InputError, explained
from spark_enet.runtime.handles import running_session
from spark_enet.store.local import METADATA, PENDING
from spark_enet.store.paths import Place

BEGINNING_LENGTH = 64


def file_at(location: str | PathLike[str]) -> Place:
    """A path with no scheme is on this machine. Any other means what it does to the running session, if any."""
    return Place.of_file(running_session(), location)


def reading(place: Place) -> BinaryIO:
    """A file on the disk is not held in memory."""
    if place.on_disk:
        return open(place.path, "rb")
    with explained(f"Cannot read {place}"):
        return io.BytesIO(place.ask(lambda store: store.read(place.path)))


@contextmanager
def writing(place: Place) -> Iterator[BinaryIO]:
    """A file to fill, which takes its place only once it is complete. It is in memory, since a mount may not seek."""
    yield (buffer := io.BytesIO())
    with explained(f"Cannot write {place}"):
        place.store.write(place.path, buffer.getvalue())


def beginning(place: Place) -> str:
    """The first few characters of a text file, or of a folder of them. It is empty if there are none."""
    return place.text(BEGINNING_LENGTH) or ""


def saved_text(place: Place) -> str | None:
    """Of the model or the statistics in that folder, or None where nothing is saved."""
    return (place / METADATA).text() or (place / PENDING).text()


def read_model(place: Place) -> str:
    if text := saved_text(place):
        return text
    if place.exists():
        raise InputError(f"{place} holds no saved model: its {METADATA} is missing or empty.")
    raise InputError(f"There is no saved model at {place}.{place.hint()}")


def saved_under(pattern: Place) -> list[Place]:
    """The folders that match a glob, and in which something is saved."""
    parts = pattern.files(f"{pattern.path}/{{{METADATA},{PENDING}}}/part-*")
    return sorted({part.parent.parent for part in parts or ()})
