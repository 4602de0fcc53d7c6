"""What a scan does to the session, and Spark's failures in plain words."""

import logging
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any
from urllib.parse import unquote

import pyspark
from pyspark.sql import SparkSession

from spark_enet.errors import HIDDEN, InputError, SparkEnetError, plain_errors
from spark_enet.runtime.handles import PY4J_LOGGERS, classic_context
from spark_enet.runtime.progress import progress

_ARROW_ROWS = "spark.sql.execution.arrow.maxRecordsPerBatch"
_ARROW_BYTES = "spark.sql.execution.arrow.maxBytesPerBatch"
_READER_ROWS = "spark.sql.parquet.columnarReaderBatchSize"
UNKNOWN_CORES = 8
READ_AGAIN = "Read the table again, or run REFRESH TABLE, and fit that."
_MISSING_FILE = re.compile(
    r"FILE_NOT_EXIST\] Encountered error while reading file (\S+)\. |SparkFileNotFoundException: [^\n]*?(\w+:/\S+)"
)
_FAILED_FILE = re.compile(r"Encountered error while reading file (\S+)\.\s|(\w+:/\S+) is not a Parquet file")
_CONNECT_LOGGERS = ("pyspark.sql.connect.logging", "pyspark.sql.connect.client.core")
# Py4J writes bytes as a line of "j" and base64. Connect writes a function as the quoted field `command`.
_LOGGED_FUNCTION = re.compile(r'(?<=\nj)[\w+/=]{1000,}|(?<=\bcommand: ")[^"\\]*(?:\\.[^"\\]*)*')


def cores(spark: SparkSession) -> int:
    """Those of the executors that are there now. Connect does not tell."""
    context = classic_context(spark)
    return UNKNOWN_CORES if context is None else max(int(context.defaultParallelism), 1)


def runs_on_this_machine(spark: SparkSession) -> bool:
    """Whether the tasks do, as under the master local[4]."""
    context = classic_context(spark)
    return context is not None and bool(re.fullmatch(r"local(\[.*\])?", context.master))


def names_its_jobs(spark: SparkSession) -> bool:
    """Whether this thread has given its jobs a group or a tag, by which another may cancel them."""
    context = classic_context(spark)
    return context is not None and bool(context.getLocalProperty("spark.jobGroup.id") or context.getJobTags())


def time_zone(spark: SparkSession) -> str:
    with suppress(Exception):
        return spark.conf.get("spark.sql.session.timeZone") or "UTC"
    return "UTC"


def keep_functions_out_of_logs(spark: SparkSession) -> None:
    """For a function that holds keys. At the level DEBUG, PySpark's clients log all that they send to Spark."""
    for name in _CONNECT_LOGGERS if classic_context(spark) is None else PY4J_LOGGERS:
        logging.getLogger(name).addFilter(_hide_functions)


def _hide_functions(record: logging.LogRecord) -> bool:
    record.msg, record.args = _LOGGED_FUNCTION.sub(HIDDEN, record.getMessage()), ()
    return True


@contextmanager
def named_stage(spark: SparkSession, stage: str) -> Iterator[None]:
    """Label this thread's jobs in the Spark UI, show their progress, and explain failures that have a way out."""
    label, context = f"spark_enet: {stage}", classic_context(spark)
    if context is not None:
        before = context.getLocalProperty("spark.job.description")
        context.setJobDescription(label)
    else:
        with suppress(Exception):
            spark.addTag(label)
    try:
        with progress(spark, stage), plain_errors():
            yield
    except SparkEnetError:
        raise
    except Exception as error:
        message = f"{error} {error.__context__}"
        if explanation := _explain(message):
            raise SparkEnetError(explanation) from error
        if fault := _unreadable_file(message) or _missing_in_assembler(message):
            raise InputError(fault) from None
        raise
    finally:
        with suppress(Exception):  # a dead JVM must not hide the error that says why it died
            spark.removeTag(label) if context is None else context.setLocalProperty("spark.job.description", before)


def _unreadable_file(message: str) -> str | None:
    """Spark names the file somewhere in a long trace, whose last cause is the first that happened."""
    if missing := _MISSING_FILE.search(message):
        file = missing[1] or missing[2]
        return f"{unquote(file)} has been deleted since Spark listed it. {READ_AGAIN}"
    if failed := _FAILED_FILE.search(message):
        causes = re.findall(r"Caused by: (?:[\w$]+\.)*(.*)", message) or ["Spark gives no cause"]
        file, cause = unquote(failed[1] or failed[2]), causes[-1][:400].rstrip(".")
        return f"Spark cannot read {file}: {cause}. If it is truncated or damaged, restore or remove it."
    return None


def _missing_in_assembler(message: str) -> str | None:
    if missing := re.search(r"Encountered (null|NaN) while assembling", message):
        return (
            f"{missing[0]} a row. Set the VectorAssembler's own handleInvalid to 'skip', or to 'keep' if the "
            "estimator's handleInvalid is to deal with it; or fill the missing values first."
        )
    return None


def _explain(message: str) -> str | None:
    pattern = r"No module named '(pyarrow|numpy|scipy|pandas)|(PyArrow|Pandas|NumPy) >= \S+ must be installed"
    if missing := re.search(pattern, message):
        return (
            f"The executors' Python lacks {(missing[1] or missing[2]).lower()}. They need numpy, scipy, pyarrow and "
            "pandas: install those on every worker, or ship a packed environment with --archives."
        )
    if "spark.driver.maxResultSize" in message or "java.lang.OutOfMemoryError" in message:
        return (
            "Spark ran out of memory, or the sample passed spark.driver.maxResultSize. Raise that and "
            "spark.driver.memory, split the table into more partitions, or lower sampleMemoryMB or the sample sizes."
        )
    return None


class _BatchSizes:
    """Sizes Spark's batches for the width of the rows, until the last scan in this process has ended.

    One session can have several Python objects, so changes are not kept by session: they are undone in reverse.
    """

    def __init__(self) -> None:
        self.lock, self.scans = threading.Lock(), 0
        self.changes: list[tuple[SparkSession, str, str | None, str]] = []

    def _set(self, spark: SparkSession, setting: str, value: int) -> None:
        before = spark.conf.get(setting, None)
        spark.conf.set(setting, str(value))
        self.changes.append((spark, setting, before, str(value)))

    def _lower(self, spark: SparkSession, setting: str, rows: int) -> None:
        if not 0 < int(spark.conf.get(setting) or 0) <= rows:
            self._set(spark, setting, rows)

    def _undo(self) -> None:
        while self.changes:
            spark, setting, before, ours = self.changes.pop()
            with suppress(Exception):
                if spark.conf.get(setting, None) == ours:  # otherwise the user has set it since
                    spark.conf.unset(setting) if before is None else spark.conf.set(setting, before)

    @contextmanager
    def __call__(self, spark: SparkSession, row_bytes: int) -> Iterator[None]:
        with self.lock, suppress(Exception):  # serverless refuses most settings, and sizes batches by itself
            self.scans += 1
            self._lower(spark, _ARROW_ROWS, max((4 << 20) // row_bytes, 512))
            # Parquet's columns are turned into rows, which is quicker while a batch is still in cache.
            self._lower(spark, _READER_ROWS, max((400 << 10) // row_bytes, 200))
            # The rows now bound the bytes. At any other value, Spark 4 measures the batch after every row.
            if spark.conf.get(_ARROW_BYTES, None) is None:  # a cap of the user's own stays
                self._set(spark, _ARROW_BYTES, 2**31 - 1)
        try:
            yield
        finally:
            with self.lock:
                self.scans -= 1
                if not self.scans:
                    self._undo()


batches_sized_for = _BatchSizes()


@contextmanager
def persisted(frame: Any) -> Iterator[None]:
    """Where caching is refused, each scan computes the rows. A cache of the user's with the same plan is left alone."""
    with ExitStack() as stack:
        with suppress(Exception):
            if not (frame.storageLevel.useMemory or frame.storageLevel.useDisk):
                stack.callback(_unpersist, frame.persist())
        yield


def _unpersist(frame: Any) -> None:
    with suppress(Exception):
        frame.unpersist()


def in_this_threads_name(spark: SparkSession, function: Callable[..., Any]) -> Callable[..., Any]:
    """For another thread to call. Its jobs get this one's group, tags and pool."""
    takes_session = classic_context(spark) is None or not pyspark.__version__.startswith("3.")
    return (pyspark.inheritable_thread_target(spark) if takes_session else pyspark.inheritable_thread_target)(function)
