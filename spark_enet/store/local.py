"""This machine's disk, where one rename is atomic. Serving loads this module, so it needs no library."""

import bz2
import gzip
import os
import re
import shutil
import uuid
import zlib
from collections.abc import Callable
from contextlib import suppress
from glob import escape
from pathlib import Path

from spark_enet.errors import InputError, Unreachable, nearest

METADATA = "metadata"  # where Pipeline.load looks for a stage's class
PENDING = "pending"  # see store.writing
FIRST_PART, SUCCESS = "part-00000", "_SUCCESS"
WRITING_TRIES = 10
SCHEME = re.compile(r"(\w{2,}):(?://([^/]*)|(?=/))")  # as in Hadoop, a # or ? or % after it is part of a name
# Where Hadoop compresses all output, a model's text is packed. Only Hadoop unpacks those that have no function here.
_UNPACK: dict[str, Callable[[bytes], bytes] | None] = {".gz": gzip.decompress, ".bz2": bz2.decompress}
_UNPACK |= {".deflate": zlib.decompress, ".snappy": None, ".lz4": None, ".zst": None}


def is_local(location: str) -> bool:
    """Whether the path has no scheme, or `file:`."""
    return not SCHEME.match(location) or location.lower().startswith("file:")


def as_path(location: str | os.PathLike[str]) -> Path:
    if not is_local(text := os.fspath(location)):
        raise InputError(f"{text} is not on this machine's disk. Give a plain path, or a file: one.")
    return Path(text[scheme.end() :] if (scheme := SCHEME.match(text)) else text)


def parts(folder: Path) -> list[Path]:
    return sorted(part for part in folder.glob("part-*") if part.is_file() and part.stat().st_size)


def is_packed(part: str) -> bool:
    return Path(part).suffix in _UNPACK


def read_model(location: str | os.PathLike[str]) -> str:
    path = as_path(location)
    if found := parts(path / METADATA) or parts(path / PENDING):
        return unpacked(str(found[0]), found[0].read_bytes)
    if path.exists():
        raise InputError(f"{path} holds no saved model: its {METADATA} is missing or empty.")
    hint = nearest(path.name, os.listdir(path.parent)) if path.parent.is_dir() else ""
    raise InputError(f"There is no saved model at {path}. {hint}".strip())


def unpacked(part: str, read: Callable[[], bytes]) -> str:
    """The text of a model's part file."""
    if (unpack := _UNPACK.get(Path(part).suffix, bytes)) is None:
        raise Unreachable(f"Only Hadoop unpacks {part}", "Load the model with Spark running, and save it again.")
    try:
        return unpack(read()).decode(errors="replace")
    except InputError:
        raise
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise InputError(f"Cannot read {part}, which may be truncated or damaged: {error}.") from None


def write(path: Path, content: bytes, inside: str = "") -> None:
    """A file; or a new folder, with the file at that path `inside` it. It appears only once it is complete.

    The drafts of writers that were killed are then deleted. One that was still in use is written again.
    """
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        drafts = list(path.parent.glob(f".{escape(path.name)}.{'[0-9a-f]' * 32}.tmp"))
        if not any(_write_by_draft(path, content, inside) for _ in range(WRITING_TRIES)):
            raise InputError(f"Cannot write {path}: other runs keep writing it.")
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None
    for draft in drafts:
        _remove(draft)


def _write_by_draft(path: Path, content: bytes, inside: str) -> bool:
    """False if another writer has deleted the draft."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        (draft / inside).parent.mkdir(parents=True, exist_ok=True)
        with (draft / inside).open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):
            os.replace(draft, path)
            return True
        return False
    finally:
        _remove(draft)


def _remove(draft: Path) -> None:
    shutil.rmtree(draft, ignore_errors=True)
    with suppress(OSError):
        draft.unlink()
