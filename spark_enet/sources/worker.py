"""What runs inside a Spark task. Results leave it as pickled messages, cut into rows of bytes."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cache
from itertools import groupby
from typing import Any

import numpy as np
import pyarrow as pa

from spark_enet.core.blocks import Block
from spark_enet.errors import InputError
from spark_enet.sources.base import Scan, merge_messages, run_task
from spark_enet.sources.validation import Columns

SCHEMA = "task long, message long, chunk long, payload binary"
CHUNK_BYTES = 8 << 20

Reader = Callable[[Iterable[pa.RecordBatch]], Iterator[Block]]


def encode(task: int, messages: Iterable[Any]) -> Iterator[pa.RecordBatch]:
    for number, message in enumerate(messages):
        payload = pa.py_buffer(pickle.dumps(message, protocol=5))
        for chunk, start in enumerate(range(0, payload.size, CHUNK_BYTES)):
            piece = payload[start : start + CHUNK_BYTES]
            offsets = pa.py_buffer(np.array([0, piece.size], dtype=np.int32))
            # Built from buffers because pa.array() imports pandas, which would cost a new worker half a second.
            keys = [
                pa.Array.from_buffers(pa.int64(), 1, [None, pa.py_buffer(np.array([key], dtype=np.int64))])
                for key in (task, number, chunk)
            ]
            column = pa.Array.from_buffers(pa.binary(), 1, [None, offsets, piece])
            yield pa.RecordBatch.from_arrays([*keys, column], names=["task", "message", "chunk", "payload"])


def rows_of(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[int, int, int, Any]]:
    for batch in batches:
        keys = (batch.column(index).to_pylist() for index in range(3))
        yield from zip(*keys, (value.as_buffer() for value in batch.column(3)), strict=True)


def decode(rows: Iterable[tuple[int, int, int, Any]]) -> Iterator[Any]:
    """Rows must come in order of task, message and chunk, which makes every sum repeatable."""
    for _, chunks in groupby(rows, key=lambda row: row[:2]):
        pieces = [row[3] for row in chunks]
        yield pickle.loads(pieces[0] if len(pieces) == 1 else b"".join(pieces))


@cache
def _thread_controller() -> Any:
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:
        return None
    return ThreadpoolController()


def blas_threads(count: int) -> AbstractContextManager[Any]:
    """Spark sets OMP_NUM_THREADS to the task's cores; threadpoolctl, if it is there, also beats other settings."""
    controller = _thread_controller()
    return nullcontext() if controller is None else controller.limit(limits=count)


@dataclass(frozen=True)
class ScanTask:
    job: Scan[Any]
    reader: Reader
    columns: Columns

    def __call__(self, task: int, cores: int, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        with blas_threads(cores), np.errstate(over="ignore", invalid="ignore"):  # the driver names what overflowed
            yield from encode(task, run_task(self.job, task, self.reader(batches), self.columns))


@dataclass(frozen=True)
class MergeTask:
    job: Scan[Any]

    def __call__(self, task: int, cores: int, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        with blas_threads(cores):
            try:
                merged = merge_messages(self.job, decode(rows_of(batches)))
                messages = [merged.result, merged.tally]
            except InputError as error:
                messages = [error]
        yield from encode(task, messages)
