"""Opening Parquet files and their row groups with pyarrow, on a disk or in a store."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import pyarrow as pa
import pyarrow.parquet as pq

from spark_enet.errors import Damaged, Unreadable, first_line
from spark_enet.sources.parquet import footers, read_ahead
from spark_enet.sources.parquet.deletions import Deletions
from spark_enet.sources.parquet.page_checksums import PYARROW_VERIFIES, bounds_of, verify
from spark_enet.sources.parquet.read_ahead import Range, ReadAhead, RemoteFile
from spark_enet.store.arrow import ArrowStore, in_parallel

BATCH_BYTES = 32 << 20
READ_BUFFER_BYTES = 32 << 20  # shared among the columns, so that a huge row group is streamed
_UNSUPPORTED = re.compile("(?i)not (yet )?(supported|implemented|built)|only supports|(en|de)crypt|overflow|size limit")
_BAD_FOOTER = re.compile("magic bytes|deserialize thrift")
_DELTA_TEXT = {"DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"}
# Spark checksums the pages that it writes, and its INT96 timestamps span more years than nanoseconds can.
_AS_SPARK_READS = {
    "coerce_int96_timestamp_unit": "us",
    **({"page_checksum_verification": True} if PYARROW_VERIFIES else {}),
}


@dataclass(frozen=True)
class Piece:
    """Row groups of one file. `respelled` holds the names that the file has under other names, or lacks.

    `lengths` are those of all its row groups. Each row that is not `deleted` is read with the chance `fraction`.
    A file in a store has a `size`, and as a rule its packed `footer`. One on a disk has the size that Spark listed.
    """

    path: str
    row_groups: tuple[int, ...]
    partition: Mapping[str, pa.Scalar]
    respelled: Mapping[str, str | None]
    lengths: tuple[int, ...]
    size: int | None = None
    deleted: Deletions | None = None
    fraction: float = 1.0
    footer: bytes | None = None


@contextmanager
def blaming(storage: ArrowStore, path: str, *, retries: bool = False, in_pages: bool = False) -> Iterator[None]:
    """Report pyarrow's errors as this file's. If Spark `retries` the task, a fault of the machine is left to it.

    A broken footer is damage. So is any error `in_pages`, unless pyarrow says that it lacks a feature.
    """
    try:
        yield
    except FileNotFoundError:
        raise Unreadable(
            f"{storage.shown(path)} was listed on the driver but cannot be found now. The table changed during the "
            "fit, or the executors do not share that filesystem."
        ) from None
    except (pa.ArrowException, OSError) as error:
        is_the_machines = getattr(error, "errno", None) or isinstance(error, MemoryError)
        if retries and is_the_machines:
            raise
        is_unsupported = isinstance(error, NotImplementedError | pa.ArrowCapacityError) or _UNSUPPORTED.search(
            str(error)
        )
        message = f"{storage.shown(path)} is not a readable Parquet file: {first_line(error).rstrip('.')}."
        if (in_pages or _BAD_FOOTER.search(str(error))) and not is_the_machines and not is_unsupported:
            raise Damaged(f"{message} Restore it, or remove it from the table.") from None
        raise Unreadable(message) from None


def require_size(shown: str, found: int, listed: int | None) -> None:
    if listed not in (None, found):
        raise Unreadable(f"{shown} has {found:,} bytes, where Spark listed {listed:,}")


def _is_worth_retries(storage: ArrowStore, size: int | None) -> bool:
    """Where Spark has listed a file on a disk, it can read the file itself, so no fault is worth a retry."""
    return size is None or storage.is_remote


@contextmanager
def _source(storage: ArrowStore, path: str, size: int | None, ahead: ReadAhead) -> Iterator[pa.NativeFile]:
    with blaming(storage, path, retries=_is_worth_retries(storage, size)):
        if storage.is_remote:
            assert size is not None
            yield pa.PythonFile(RemoteFile(ahead, path, size), mode="r")
            return
        with storage.filesystem.open_input_file(path) as file:
            require_size(path, file.size(), size)
            yield file


def _parquet_file(
    source: pa.NativeFile, metadata: pq.FileMetaData, buffer_size: int = 0, dictionaries: Sequence[str] = ()
) -> pq.ParquetFile:
    options = {"buffer_size": buffer_size, "pre_buffer": False, "read_dictionary": dictionaries or None}
    return pq.ParquetFile(source, metadata=metadata, **options, **_AS_SPARK_READS)


@contextmanager
def opened(
    storage: ArrowStore,
    path: str,
    size: int | None = None,
    cache: footers.FooterCache | None = None,
    buffer_size: int = 0,
) -> Iterator[pq.ParquetFile]:
    """On the driver, for a footer or a few rows. A file in a store needs its `size`."""
    with closing(ReadAhead(storage)) as ahead, _source(storage, path, size, ahead) as source:
        if storage.is_remote:
            metadata = footers.unpacked((cache or footers.FooterCache(storage)).packed(path, source.size()))
        else:
            metadata = footers.of_file(source)
        yield _parquet_file(source, metadata, buffer_size)


def whole(column: pa.ChunkedArray) -> pa.Array:
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


@dataclass(frozen=True)
class FileFacts:
    """What a task works out from a file's footer, once for all its row groups."""

    metadata: pq.FileMetaData

    @cached_property
    def lengths(self) -> tuple[int, ...]:
        return tuple(self.metadata.row_group(at).num_rows for at in range(self.metadata.num_row_groups))

    @cached_property
    def leaves(self) -> dict[str, list[int]]:
        """Where each column, or the members of one, lie among the chunks."""
        found: dict[str, list[int]] = {}
        for at, leaf in enumerate(self.metadata.schema):
            parts = leaf.path.split(".")
            for end in range(1, len(parts) + 1):  # a name may hold dots
                found.setdefault(".".join(parts[:end]), []).append(at)
        return found

    def chunks(self, group: int, names: Sequence[str]) -> list[pq.ColumnChunkMetaData]:
        """Of these columns, and of their members."""
        metadata = self.metadata.row_group(group)
        return [metadata.column(at) for name in names for at in self.leaves.get(name, ())]

    def readable_as_dictionaries(self, piece: Piece, names: Sequence[str]) -> list[str]:
        """pyarrow cannot give a dictionary of text that is in a delta encoding, as Parquet's second version has it."""

        def is_readable(name: str) -> bool:
            chunks = [chunk for group in piece.row_groups for chunk in self.chunks(group, [name])]
            return all(chunk.path_in_schema == name and _DELTA_TEXT.isdisjoint(chunk.encodings) for chunk in chunks)

        return [name for name in names if name in self.leaves and is_readable(name)]


@dataclass(frozen=True)
class RowGroup:
    """One of an open file. `on_read` is called before any of it is read, and its pages are read `blaming` the file."""

    file: pq.ParquetFile
    source: pa.NativeFile
    facts: FileFacts
    number: int
    on_read: Callable[[], None]
    blaming: Callable[[], AbstractContextManager[None]]

    @property
    def rows(self) -> int:
        return self.facts.lengths[self.number]

    def column(self, name: str) -> pa.Array:
        with self.blaming():
            self._prepare([name])
            values = self.file.read_row_group(self.number, [name], use_threads=False)[name]
            self._require(len(values))
        return whole(values)

    def batches(self, names: Sequence[str], row_bytes: int) -> Iterator[tuple[int, pa.RecordBatch]]:
        """Each with the position of its first row."""
        start, rows = 0, max(BATCH_BYTES // (row_bytes + 64), 1)
        with self.blaming():
            self._prepare(names)
            for batch in self.file.iter_batches(rows, [self.number], names, use_threads=False):
                yield start, batch
                start += batch.num_rows
            self._require(start)

    def chunks(self, names: Sequence[str]) -> list[pq.ColumnChunkMetaData]:
        return self.facts.chunks(self.number, names)

    def _require(self, found: int) -> None:
        if found != self.rows:  # no checksum covers the footer, or a page's header
            raise pa.ArrowInvalid(f"a row group of {self.rows:,} rows gave {found:,}")

    def _prepare(self, names: Sequence[str]) -> None:
        self.on_read()
        if not PYARROW_VERIFIES:
            for chunk in self.chunks(names):
                verify(self.source, chunk)


class TaskFiles:
    """The files of one task, which reads the `steps` in turn. In a store, it reads the `columns` of each piece ahead.

    A step is the row groups that are needed at one time, each as its piece and its number.
    """

    def __init__(
        self,
        storage: ArrowStore,
        steps: Sequence[Sequence[tuple[Piece, int]]],
        columns: Callable[[Piece], Sequence[str]],
    ) -> None:
        self._storage, self._steps, self._columns = storage, steps, columns
        self._step_of = {(piece.path, group): at for at, step in enumerate(steps) for piece, group in step}
        self._pieces = {piece.path: piece for step in steps for piece, _ in step}
        self._ahead = ReadAhead(storage, self._ranges() if storage.is_remote else ())
        self._facts = lru_cache(maxsize=2)(self._read_facts)  # a file's pieces come one after another

    def close(self) -> None:
        self._ahead.close()

    @contextmanager
    def row_groups(self, piece: Piece, dictionaries: Sequence[str]) -> Iterator[list[RowGroup]]:
        """Open the piece's file. Some of its columns are to be read as `dictionaries`, if they can be."""
        with _source(self._storage, piece.path, piece.size, self._ahead) as source:
            facts = self._facts(piece.path)
            readable = facts.readable_as_dictionaries(piece, dictionaries)
            file = _parquet_file(source, facts.metadata, self._buffer_size(piece, facts), readable)
            reach = {group: partial(self._ahead.reach, self._step_of[piece.path, group]) for group in piece.row_groups}
            retries = _is_worth_retries(self._storage, piece.size)
            in_pages = partial(blaming, self._storage, piece.path, retries=retries, in_pages=True)
            yield [RowGroup(file, source, facts, group, on_read, in_pages) for group, on_read in reach.items()]

    def fetch(self, groups: Sequence[tuple[Piece, RowGroup]], name: str) -> None:
        """Ask for a column of the current step's row groups all at once, in case it is not among the `columns`."""
        if self._storage.is_remote:
            groups[0][1].on_read()
            self._ahead.add(each for piece, group in groups for each in _ranges_of(piece, group.chunks([name])))

    def _buffer_size(self, piece: Piece, facts: FileFacts) -> int:
        """For each column. Bytes that were fetched into memory need no buffer, and are then not copied."""
        largest = max((facts.metadata.row_group(group).total_byte_size for group in piece.row_groups), default=0)
        if self._storage.is_remote and largest <= read_ahead.HELD_BYTES:
            return 0
        return max(READ_BUFFER_BYTES // max(len(self._columns(piece)), 32), 4096)

    @cached_property
    def _footers(self) -> dict[str, bytes]:
        """Those that the driver did not send are fetched all at once."""

        def footer(piece: Piece) -> bytes:
            with blaming(self._storage, piece.path):
                return piece.footer or footers.fetch_packed(self._storage, piece.path, piece.size or 0)

        pieces = self._pieces.values()
        are_sent = all(piece.footer for piece in pieces)
        return dict(zip(self._pieces, map(footer, pieces) if are_sent else in_parallel(footer, pieces), strict=True))

    def _read_facts(self, path: str) -> FileFacts:
        if self._storage.is_remote:
            facts = FileFacts(footers.unpacked(self._footers[path]))
        else:
            with self._storage.filesystem.open_input_file(path) as file:
                facts = FileFacts(footers.of_file(file))
        if facts.lengths != self._pieces[path].lengths:
            shown = self._storage.shown(path)
            raise Unreadable(f"{shown} has changed since the driver read its footer, or is another file here.")
        return facts

    def _ranges(self) -> Iterator[list[Range]]:
        """Of each step. A footer is parsed only when its turn is near, since it then takes far more memory."""
        facts_of = lru_cache(maxsize=1)(self._read_facts)
        for step in self._steps:
            chunks = ((piece, facts_of(piece.path).chunks(group, self._columns(piece))) for piece, group in step)
            yield [each for piece, found in chunks for each in _ranges_of(piece, found)]


def _ranges_of(piece: Piece, chunks: Sequence[pq.ColumnChunkMetaData]) -> list[Range]:
    size = piece.size or 0
    return [Range(piece.path, size, start, min(stop, size)) for start, stop in map(bounds_of, chunks)]
