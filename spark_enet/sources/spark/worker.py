"""What runs inside a Spark task. Results leave it as pickled messages, cut into rows of bytes."""

import gc
import io
import pickle
import re
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import groupby
from typing import Any

import numpy as np
import pyarrow as pa

from spark_enet.core.data.blocks import Block
from spark_enet.core.threads import blas_threads
from spark_enet.errors import InputError, redacted
from spark_enet.sources.base import Scan, TaskRows, merge_messages, run_task
from spark_enet.sources.columns.validation import Columns

SCHEMA = "task long, message long, chunk long, payload binary"
CHUNK_BYTES = 64 << 10  # the JVM copies a row several times, and small ones stay in cache
CHUNKS_A_BATCH = 64
_SPARK_ARCHIVE = re.compile(r"pyspark\.zip|py4j-[^/]*\.zip|spark-core[^/]*\.jar")

Reader = Callable[[Iterable[pa.RecordBatch]], Iterator[Block]]


def run_pickled(task: bytes, keys: bytes, partition: int, cores: int, batches: Any) -> Iterator[Any]:
    """`keys` is the pickled list of the task's ArrowStore objects, for each of which the task has only a position."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, position: int) -> Any:
            return storages[position]

    try:
        storages = pickle.loads(keys)
        yield from Unpickler(io.BytesIO(task)).load()(partition, cores, batches)
    except Exception:
        # Spark logs a failed task's traceback, and a store's client may have quoted a key or a signed URL.
        trace = traceback.format_exc()
        if redacted(trace) == trace:
            raise
        raise RuntimeError(redacted(trace)) from None


def _pickled(messages: Iterable[Any], size: int) -> Iterator[tuple[int, int, memoryview]]:
    """Pieces of at most `size` bytes, each with its message's number and its offset in that message."""
    for number, message in enumerate(messages):
        payload = memoryview(pickle.dumps(message, protocol=5))
        for start in range(0, len(payload), size):
            yield number, start, payload[start : start + size]


def encode(task: int, messages: Iterable[Any]) -> Iterator[pa.RecordBatch]:
    """Batches of SCHEMA, which `rows_of` and `decode` turn back into the messages."""
    for number, start, piece in _pickled(messages, CHUNKS_A_BATCH * CHUNK_BYTES):
        offsets = np.append(np.arange(0, len(piece), CHUNK_BYTES), len(piece)).astype(np.int32)
        count = len(offsets) - 1
        keys = [np.full(count, task), np.full(count, number), start // CHUNK_BYTES + np.arange(count)]
        chunks = pa.Array.from_buffers(pa.binary(), count, [None, pa.py_buffer(offsets), pa.py_buffer(piece)])
        columns = [*(pa.array(key, pa.int64()) for key in keys), chunks]
        yield pa.RecordBatch.from_arrays(columns, names=["task", "message", "chunk", "payload"])


def rows_of(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[int, int, int, Any]]:
    for batch in batches:
        keys = (batch.column(index).to_pylist() for index in range(3))
        yield from zip(*keys, (value.as_buffer() for value in batch.column(3)), strict=True)


def decode(rows: Iterable[tuple[int, int, int, Any]]) -> Iterator[Any]:
    """Rows must come in order of task, message and chunk, which makes every sum repeatable."""
    for _, chunks in groupby(rows, key=lambda row: row[:2]):
        yield pickle.loads(b"".join(row[3] for row in chunks))


@cache
def _freeze_imports() -> None:
    gc.collect()  # so that no garbage of the worker's other jobs is kept for good
    gc.freeze()


def _spare_next_task() -> None:
    """Between tasks a reused worker runs a full garbage collection, and every cached importer of Spark's archives
    rereads its index. That is most of a short task's time, and neither has anything to find.
    docs/deployment.md tells users so.
    """
    _freeze_imports()
    for path in [path for path in sys.path_importer_cache if _SPARK_ARCHIVE.search(path)]:
        del sys.path_importer_cache[path]


@dataclass(frozen=True)
class ScanTask:
    """Run a scan over the blocks that `reader` makes of the task's Arrow batches."""

    job: Scan[Any]
    reader: Reader
    columns: Columns

    def __call__(self, task: int, cores: int, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        with blas_threads(cores):
            yield from encode(task, run_task(self.job, TaskRows([(task, self.reader(batches))]), self.columns))
        _spare_next_task()


@dataclass(frozen=True)
class SplitTask:
    """Run a scan over rows that the task reads by itself: task i reads the splits `shares[i]`.

    It needs only its number, which comes in Arrow batches or else, through `on_rdd`, as it is.
    """

    job: Scan[Any]
    rows_of: Callable[[Sequence[int]], TaskRows]
    shares: Sequence[Sequence[int]]
    columns: Columns

    def _messages(self, number: int, cores: int) -> Iterator[Any]:
        with blas_threads(cores):
            yield from run_task(self.job, self.rows_of(self.shares[number]), self.columns)
        _spare_next_task()

    def __call__(self, task: int, cores: int, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for number in numbers_in(batches):
            yield from encode(number, self._messages(number, cores))

    def on_rdd(self, task: int, cores: int, numbers: Iterable[int]) -> Iterator[tuple[int, int, int, bytes]]:
        """Its rows of bytes are tuples."""
        [number] = numbers
        for message, start, piece in _pickled(self._messages(number, cores), 4 * CHUNK_BYTES):
            yield number, message, start, bytes(piece)


def numbers_in(batches: Iterable[pa.RecordBatch]) -> list[int]:
    """All at once, since Spark does not reuse a worker that has left some batches unread."""
    return [number for batch in batches for number in batch.column(0).to_pylist()]


def merge_task(job: Scan[Any], task: int, cores: int, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Merge the messages that have the same task number, so that the driver receives fewer."""
    for number, rows in groupby(rows_of(batches), key=lambda row: row[0]):
        with blas_threads(cores):
            try:
                merged = merge_messages(job, decode(rows))
                messages = [merged.result, merged.tally]
            except InputError as error:
                messages = [error]
        yield from encode(number, messages)
    _spare_next_task()
