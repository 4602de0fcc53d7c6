"""Saving on this machine's filesystem, where one rename is atomic."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from urllib.parse import urlparse

from spark_enet.errors import InputError, nearest

METADATA = "metadata"  # where Pipeline.load looks for a stage's class
PENDING = "pending"  # see store.hadoop
_PART = "part-00000"


def as_path(location: str | PathLike[str]) -> Path:
    text = os.fspath(location)
    return Path(urlparse(text).path if text.startswith("file:") else text)


def exists_error(path: object) -> InputError:
    return InputError(
        f"{path} already exists. Choose another path, or overwrite it (--overwrite, or write().overwrite())."
    )


def _parts(folder: Path) -> list[Path]:
    return sorted(part for part in folder.glob("part-*") if part.is_file() and part.stat().st_size)


def read(location: str | PathLike[str]) -> str:
    path = as_path(location)
    if parts := _parts(path / METADATA) or _parts(path / PENDING):
        return parts[0].read_text(encoding="utf-8", errors="replace")
    if path.exists():
        raise InputError(f"{path} holds no saved model: its {METADATA} is missing or empty.")
    hint = nearest(path.name, os.listdir(path.parent)) if path.parent.is_dir() else ""
    raise InputError(f"There is no saved model at {path}. {hint}".strip())


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A hidden file or folder to fill, which takes the place of `path` only once it is complete."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        if draft.is_file():
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
        os.replace(draft, path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None
    finally:
        if draft.is_dir():
            shutil.rmtree(draft, ignore_errors=True)
        elif draft.exists():
            draft.unlink()


def write(location: str | PathLike[str], text: str, *, overwrite: bool) -> None:
    """Files in the folder that are no part of a saved model are left alone."""
    path = as_path(location)
    if not path.exists():
        with replacing(path) as draft:
            _replace_part(draft / METADATA, text)
    elif overwrite:
        _replace_part(path / METADATA, text)
    else:
        raise exists_error(path)


def _replace_part(folder: Path, text: str) -> None:
    part, *others = _parts(folder) or [folder / _PART]
    for checksum in folder.glob(".part-*.crc"):  # Hadoop would check the new text against it
        checksum.unlink()
    with replacing(part) as draft:
        draft.write_text(text + "\n", encoding="utf-8")
    for other in others:
        other.unlink()
