"""Differences between classic Spark and Connect, and Spark's failures in plain words."""

from __future__ import annotations

import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from spark_enet.errors import SparkEnetError, plain_errors

_BATCH_ROWS = "spark.sql.execution.arrow.maxRecordsPerBatch"
BATCH_BYTES = 8 << 20


def classic_context(spark: SparkSession) -> Any:
    """The SparkContext, or None on Connect and wherever else it is withheld."""
    try:
        return spark.sparkContext
    except Exception:
        return None


def plan_text(frame: DataFrame) -> str:
    """The physical plan, or nothing if this Spark does not give it."""
    with suppress(Exception):
        if classic_context(frame.sparkSession) is None:
            return frame._explain_string()  # type: ignore[operator]
        return frame._jdf.queryExecution().sparkPlan().toString()
    return ""


@contextmanager
def named_stage(spark: SparkSession, stage: str) -> Iterator[None]:
    """Label this thread's jobs in the Spark UI, and explain the failures that have a known way out."""
    label, context = f"spark_enet: {stage}", classic_context(spark)
    if context is not None:
        before = context.getLocalProperty("spark.job.description")
        context.setJobDescription(label)
    else:
        with suppress(Exception):
            spark.addTag(label)
    try:
        with plain_errors():
            yield
    except SparkEnetError:
        raise
    except Exception as error:
        if explanation := _explain(f"{error} {error.__context__}"):
            raise SparkEnetError(explanation) from error
        raise
    finally:
        with suppress(Exception):  # a dead JVM must not hide the error that says why it died
            spark.removeTag(label) if context is None else context.setLocalProperty("spark.job.description", before)


def _explain(message: str) -> str | None:
    pattern = r"No module named '(pyarrow|numpy|scipy|pandas)|(PyArrow|Pandas|NumPy) >= \S+ must be installed"
    if missing := re.search(pattern, message):
        return (
            f"The executors' Python lacks {(missing[1] or missing[2]).lower()}. They need numpy, scipy, pyarrow and "
            "pandas: install those on every worker, or ship a packed environment with --archives."
        )
    if mismatch := re.search(r"spark_enet version mismatch: executors have [^{\s]+ and the driver has \S+", message):
        return f"{mismatch[0]}. Install the same version on both, or remove it from the executors."
    if "spark.driver.maxResultSize" in message or "java.lang.OutOfMemoryError" in message:
        return (
            "Spark ran out of memory, or the sample passed spark.driver.maxResultSize. Raise that and "
            "spark.driver.memory, split the table into more partitions, or lower sampleMemoryMB or the sample sizes."
        )
    return None


class _BatchRows:
    """Spark sizes Arrow batches in rows, so wide rows need fewer. Fits in other threads share the setting."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users: dict[int, int] = {}
        self.before: dict[int, str | None] = {}

    @contextmanager
    def __call__(self, spark: SparkSession, row_bytes: int) -> Iterator[None]:
        key, rows = id(spark), max(BATCH_BYTES // row_bytes, 1)
        with self.lock:
            self.users[key] = self.users.get(key, 0) + 1
            with suppress(Exception):  # serverless refuses most settings, and sizes batches in bytes by itself
                if not 0 < int(spark.conf.get(_BATCH_ROWS) or 0) <= rows:
                    before = spark.conf.get(_BATCH_ROWS, None)
                    spark.conf.set(_BATCH_ROWS, str(rows))
                    self.before.setdefault(key, before)
        try:
            yield
        finally:
            with self.lock, suppress(Exception):
                self.users[key] -= 1
                if not self.users[key]:
                    del self.users[key]
                    if key in self.before:
                        before = self.before.pop(key)
                        spark.conf.unset(_BATCH_ROWS) if before is None else spark.conf.set(_BATCH_ROWS, before)


arrow_batches_sized_for = _BatchRows()
