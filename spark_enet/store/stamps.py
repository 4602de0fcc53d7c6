"""Whether a file has changed, without opening it."""

import os
import posixpath
import time
from collections.abc import Sequence
from typing import NamedTuple

from pyarrow import fs

FEW_FILES = 16  # more are found by listing their folder, since an object store answers for one at a time
SECOND = 1_000_000_000
FINE_TICK, COARSE_TICK = SECOND // 50, 2 * SECOND  # of a filesystem's clock, at most


class Stamp(NamedTuple):
    """Times are in nanoseconds. On this machine's disk `changed` is the inode's time, which no program can set back."""

    size: int
    modified: int
    changed: int


def stamps_of(filesystem: fs.FileSystem, paths: Sequence[str]) -> list[Stamp | None]:
    """None for a file that is gone, or that has no time."""
    if isinstance(filesystem, fs.LocalFileSystem):
        return [_on_disk(path) for path in paths]
    if len(paths) > FEW_FILES and (folder := posixpath.dirname(posixpath.commonprefix(list(paths)))).strip("/"):
        listed = {each.path: each for each in filesystem.get_file_info(fs.FileSelector(folder, recursive=True))}
        found = [listed.get(path) for path in paths]
    else:
        found = filesystem.get_file_info(list(paths))
    return [Stamp(each.size, each.mtime_ns, each.mtime_ns) if each and each.mtime_ns else None for each in found]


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
