"""Reading from a store by few, large requests, which are made before their bytes are needed.

A task's work is a row of steps, each of which needs some ranges of bytes. A step is usually one row group.
"""

from __future__ import annotations

import io
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import IO

import pyarrow as pa

from spark_enet.store.arrow import ArrowStore, OpenFile

LONGEST_GAP = 512 << 10  # bytes; a store sends about this many in a fifth of the time that it takes to answer
LONGEST_REQUEST = 16 << 20  # longer ones would save little, and leave connections idle
AHEAD_BYTES, AHEAD_REQUESTS = 64 << 20, 32  # for the steps after the current one
HELD_BYTES = 160 << 20  # a step that needs more is kept in temporary files
CONNECTIONS = 8


@dataclass(frozen=True)
class Range:
    """Bytes of a file of that `size`."""

    path: str
    size: int
    start: int
    stop: int

    def __len__(self) -> int:
        return self.stop - self.start

    def reaching(self, later: Range) -> Range | None:
        """One range that covers both, if one request should."""
        is_near = self.path == later.path and self.start <= later.start <= self.stop + LONGEST_GAP
        if is_near and later.stop - self.start <= LONGEST_REQUEST:
            return replace(self, stop=max(self.stop, later.stop))
        return None


@dataclass(frozen=True)
class Request:
    """It serves the steps from the `first` to the `last`."""

    range: Range
    first: int
    last: int
    to_disk: bool = False


def merged(ranges: Iterable[Range]) -> list[Range]:
    """The fewest requests for the ranges, but for those that are too long or too far apart."""
    found: list[Range] = []
    for whole in sorted(ranges, key=lambda each: (each.path, each.start)):
        for start in range(whole.start, whole.stop, LONGEST_REQUEST):
            part = replace(whole, start=start, stop=min(start + LONGEST_REQUEST, whole.stop))
            if found and (both := found[-1].reaching(part)):
                found[-1] = both
            else:
                found.append(part)
    return found


def requests_for(steps: Iterable[Iterable[Range]]) -> Iterator[Request]:
    """In the order of their use. Small row groups of one file share a request."""
    waiting: Request | None = None
    for step, ranges in enumerate(map(merged, steps)):
        to_disk = sum(map(len, ranges)) > HELD_BYTES
        for each in ranges:
            if waiting and not (waiting.to_disk or to_disk) and (both := waiting.range.reaching(each)):
                waiting = replace(waiting, range=both, last=step)
                continue
            if waiting:
                yield waiting
            waiting = Request(each, step, step, to_disk)
    if waiting:
        yield waiting


class ReadAhead:
    """Holds the bytes of the current step, and is fetching those of the next ones."""

    def __init__(self, storage: ArrowStore, steps: Iterable[Iterable[Range]] = ()) -> None:
        self._pool = pool = ThreadPoolExecutor(CONNECTIONS)
        # Opening is a request too. It is queued before the file's reads, so none of them waits for a free thread.
        self._opening = lru_cache(maxsize=AHEAD_REQUESTS)(lambda path: pool.submit(storage.open, path))
        self._planned = requests_for(steps)
        self._next: Request | None = None
        self._started: list[tuple[Request, Future[pa.Buffer | IO[bytes]]]] = []
        self._step = -1

    def reach(self, step: int) -> None:
        """Let go of the earlier steps' bytes, and ask for more."""
        if step == self._step:
            return
        self._step = step
        self._drop(before=step)
        while request := self._next or next(self._planned, None):
            if request.first > step and not self._has_room(request):
                self._next = request
                return
            self._next = None
            if request.last >= step:
                self._start(request)

    def add(self, ranges: Iterable[Range]) -> None:
        """The current step turns out to need these too."""
        for each in merged(each for each in ranges if not self._covering(each)):
            self._start(Request(each, self._step, self._step))

    def read(self, wanted: Range) -> pa.Buffer:
        """Bytes that were not planned for are fetched now."""
        if not (covering := self._covering(wanted)):
            return _fetch(self._opening(wanted.path), wanted)
        parts = []
        for part, offset, fetching in covering:
            if isinstance(held := fetching.result(), pa.Buffer):
                parts.append(held[offset : offset + len(part)])
            else:
                held.seek(offset)
                parts.append(pa.py_buffer(held.read(len(part))))
        return parts[0] if len(parts) == 1 else pa.py_buffer(b"".join(parts))

    def close(self) -> None:
        self._drop(before=float("inf"))
        self._opening.cache_clear()
        self._pool.shutdown(wait=False, cancel_futures=True)

    def _covering(self, wanted: Range) -> Sequence[tuple[Range, int, Future[pa.Buffer | IO[bytes]]]]:
        """Consecutive parts of the range, each with its offset in a request; or nothing, if any byte is lacking."""
        parts, start = [], wanted.start
        for request, fetching in self._started:
            held = request.range
            if held.start <= start < held.stop and held.path == wanted.path:
                part = replace(wanted, start=start, stop=min(wanted.stop, held.stop))
                parts.append((part, start - held.start, fetching))
                if (start := part.stop) == wanted.stop:
                    return parts
        return ()

    def _has_room(self, request: Request) -> bool:
        if request.to_disk:
            return request.first == self._step + 1
        ahead = [len(each.range) for each, _ in self._started if each.first > self._step and not each.to_disk]
        return len(ahead) < AHEAD_REQUESTS and sum(ahead) + len(request.range) <= AHEAD_BYTES

    def _start(self, request: Request) -> None:
        fetch, opening = _fetch_to_disk if request.to_disk else _fetch, self._opening(request.range.path)
        self._started.append((request, self._pool.submit(fetch, opening, request.range)))

    def _drop(self, before: float) -> None:
        for request, fetching in self._started:
            if request.last < before and not fetching.cancel() and request.to_disk:
                fetching.add_done_callback(_close_file)
        self._started = [each for each in self._started if each[0].last >= before]


def _fetch(opening: Future[OpenFile], wanted: Range) -> pa.Buffer:
    file = opening.result()
    if file.size != wanted.size:
        raise pa.ArrowInvalid(f"it has {file.size:,} bytes, where {wanted.size:,} were listed")
    return file.read(wanted.start, wanted.stop)


def _fetch_to_disk(opening: Future[OpenFile], wanted: Range) -> IO[bytes]:
    file = tempfile.TemporaryFile()  # noqa: SIM115, `_drop` closes it
    file.write(_fetch(opening, wanted))
    return file


def _close_file(fetching: Future[pa.Buffer | IO[bytes]]) -> None:
    if fetching.exception() is None:
        fetching.result().close()


class RemoteFile(io.RawIOBase):
    """A file for pyarrow, whose bytes come from a ReadAhead."""

    def __init__(self, ahead: ReadAhead, path: str, size: int) -> None:
        self._ahead, self._path, self._size, self._position = ahead, path, size, 0

    def readable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}[whence]
        return self._position

    def tell(self) -> int:
        return self._position

    def read_buffer(self, length: int) -> pa.Buffer:
        """pyarrow prefers this to `read`, since it makes no copy."""
        start, self._position = self._position, min(self._position + length, self._size)
        if start >= self._position:
            return pa.py_buffer(b"")
        return self._ahead.read(Range(self._path, self._size, start, self._position))

    def read(self, length: int = -1) -> bytes:
        return self.read_buffer(self._size if length < 0 else length).to_pybytes()
