"""Whether a file has changed, without opening it."""

import os
import posixpath
import time
from collections.abc import Sequence
from typing import NamedTuple

from pyarrow import fs

from spark_enet.store.arrow import LOCAL, THREADS, ArrowStore, in_parallel

FEW_FILES = 4  # more are found by listing their folders, since a store answers for a thousand at a time
FEW_WANTED = 0.25  # of a folder's branches; then each is listed by itself, and not the whole tree
SECOND = 1_000_000_000
FINE_TICK, COARSE_TICK = SECOND // 50, 2 * SECOND  # of a filesystem's clock, at most


class Stamp(NamedTuple):
    """Times are in nanoseconds, or 0 where the filesystem keeps none.

    On this machine's disk `changed` is the inode's time, which no program can set back. Elsewhere both are whole
    seconds, since some stores give milliseconds in a listing and seconds for one file.
    """

    size: int
    modified: int
    changed: int


def stamps_of(storage: ArrowStore, paths: Sequence[str], listed: Sequence[fs.FileInfo] = ()) -> list[Stamp | None]:
    """None for a file that is gone. A store is not asked again if it has just `listed` them."""
    if storage.kind == LOCAL:
        return in_parallel(_on_disk, paths) if storage.is_remote else [_on_disk(path) for path in paths]
    found = {each.path: each for each in listed or _entries(storage, paths) if each.is_file}
    return [_in_store(found[path]) if path in found else None for path in paths]


def _entries(storage: ArrowStore, paths: Sequence[str]) -> list[fs.FileInfo]:
    """Of these files and perhaps of others, by few requests."""
    if len(paths) <= FEW_FILES:
        return in_parallel(storage.info, paths)
    folders = {posixpath.dirname(path) for path in paths}
    if len(folders) > THREADS and (top := posixpath.commonpath(list(folders))).strip("/"):
        branches = {folder[len(top) :].strip("/").partition("/")[0] for folder in folders}
        if len(branches) > FEW_WANTED * len(storage.listing(top)):
            return storage.listing(top, recursive=True)
    return [each for entries in in_parallel(storage.listing, folders) for each in entries]


def _in_store(entry: fs.FileInfo) -> Stamp:
    modified = (entry.mtime_ns or 0) // SECOND * SECOND
    return Stamp(entry.size, modified, modified)


def _on_disk(path: str) -> Stamp | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return Stamp(status.st_size, status.st_mtime_ns, status.st_ctime_ns)


def let_clock_tick(stamps: Sequence[Stamp]) -> None:
    """A file that is written twice in one tick keeps its stamp. So a fresh one is read only after that tick."""
    if stamps:
        newest = max(stamp.changed for stamp in stamps)
        tick = FINE_TICK if newest % SECOND else COARSE_TICK
        time.sleep(min(max(newest + tick - time.time_ns(), 0), tick) / SECOND)
