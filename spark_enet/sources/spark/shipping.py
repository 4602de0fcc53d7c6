"""Send a task to the executors, with the driver's code, and with its keys kept out of every file.

On classic Spark the code and the task go in a broadcast variable, which is a file on each machine. The task's stores
hold keys, so they go in the function itself, which Spark keeps in memory as it does its own settings.
"""

from __future__ import annotations  # or the function that is sent would evaluate them on the executors

import io
import pickle
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, lru_cache
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructType

from spark_enet import snapshot
from spark_enet.errors import Unreachable
from spark_enet.runtime.handles import classic_context
from spark_enet.runtime.session import keep_functions_out_of_logs
from spark_enet.store.arrow import ArrowStore

Function = Callable[[Any], Iterator[Any]]

_THRESHOLD = "spark.broadcast.UDFCompressionThreshold"  # PySpark writes a larger function to a file
_WRAPPING_BYTES = 16 << 10  # more than PySpark's own wrappers add to a function


@contextmanager
def shipped(spark: SparkSession, task: Any) -> Iterator[Function]:
    """`task` as a function for mapInArrow or mapPartitions, for jobs that run in here."""
    function, broadcast = _send(spark, task)
    yield function
    if broadcast is not None:
        broadcast.destroy()  # after a failure, tasks may still be reading it: Spark's cleaner takes it later


def frame_made_by(spark: SparkSession, task: Any, partitions: int, schema: StructType) -> DataFrame:
    """The rows that `task` gives for each partition's number. Spark's cleaner takes the broadcast with the frame."""
    function, _ = _send(spark, task, schema)
    return spark.range(0, partitions, 1, partitions).mapInArrow(function, schema)


def _send(spark: SparkSession, task: Any, schema: StructType | None = None) -> tuple[Function, Any]:
    """Also gives the broadcast variable. Connect has none, and writes no function to a file."""
    pickled, storages = _pickled_apart(task)
    parcel = (snapshot.running().digest, _packed_texts(), pickled)
    keys = pickle.dumps(storages, protocol=5)
    has_keys = any(storage.options for storage in storages)
    if has_keys:
        keep_functions_out_of_logs(spark)
    context = classic_context(spark)
    if context is None:
        return _entry_point(parcel, keys), None
    if has_keys:
        # PySpark pickles the schema along with the function.
        _require_room(context, len(keys) + len(pickle.dumps(schema)) + _WRAPPING_BYTES)
    broadcast = context.broadcast(parcel)
    return _entry_point(broadcast, keys), broadcast


@cache
def _packed_texts() -> bytes:
    """Every module, since a user's own filesystem may come from a file that imports any of them."""
    return zlib.compress(pickle.dumps(snapshot.running().texts))


def _pickled_apart(task: Any) -> tuple[bytes, list[ArrowStore]]:
    """In the pickle, each ArrowStore is only its position in the list."""
    storages: list[ArrowStore] = []

    class Pickler(pickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            if not isinstance(value, ArrowStore):
                return None
            if value not in storages:
                storages.append(value)
            return storages.index(value)

    file = io.BytesIO()
    Pickler(file, protocol=5).dump(task)
    return file.getvalue(), storages


def _require_room(context: Any, function_bytes: int) -> None:
    if function_bytes > _threshold(context):
        raise Unreachable(
            f"PySpark would write the filesystem's keys to a file, since their function is larger than {_THRESHOLD}",
            f"Start Spark with that setting at {2 * function_bytes} or more.",
        )


@lru_cache(maxsize=1)  # getConf asks the JVM for every setting
def _threshold(context: Any) -> int:
    """In bytes. Spark takes such sizes as "4096", "64k" and "2mb"."""
    size = context.getConf().get(_THRESHOLD, "1m").strip().lower().removesuffix("b")
    return int(size) if size.isdigit() else int(size[:-1]) * 1024 ** (1 + "kmgtp".index(size[-1]))


def _entry_point(carrier: Any, keys: bytes) -> Function:
    """`carrier` is a parcel (the code's digest, the code and the task), or a broadcast variable that holds one.

    The function is nested, and imports what it uses, so that it is pickled by value and names nothing in this package.
    """

    def run(batches: Any) -> Iterator[Any]:
        import pickle
        import sys
        import types
        import zlib

        from pyspark import TaskContext

        context = TaskContext.get()
        assert context is not None
        cores = max(int(context.cpus() or 1), 1)
        digest, packed, task = getattr(carrier, "value", carrier)
        name = f"_spark_enet_{digest}"  # a reused worker keeps the code for later tasks
        if name not in sys.modules:
            texts, module = pickle.loads(zlib.decompress(packed)), types.ModuleType(name)
            exec(compile(texts["spark_enet/snapshot.py"], f"<{name}>", "exec", dont_inherit=True), vars(module))
            vars(module)["code"] = module.received(texts)
            sys.modules[name] = module
        with sys.modules[name].code.imported():
            from spark_enet.sources.spark.worker import run_pickled

            yield from run_pickled(task, keys, context.partitionId(), cores, batches)

    return run
