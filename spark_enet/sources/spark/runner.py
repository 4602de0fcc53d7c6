"""Run a scan as a Spark job, and bring its merged result to the driver.

The results of many tasks merge on the executors first, so that the driver receives no more from a table with more
partitions. They merge in task order, so that sums repeat exactly.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from math import ceil
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from spark_enet.runtime.handles import arrow_batches, classic_context
from spark_enet.runtime.session import batches_sized_for, named_stage
from spark_enet.sources.base import Scan, ScanResult, T, merge_messages
from spark_enet.sources.spark import worker
from spark_enet.sources.spark.partitions import Step
from spark_enet.sources.spark.shipping import shipped

DIRECT_TASKS, DIRECT_BYTES = 16, 128 << 20  # this few results are not worth a stage to merge them
WIDE_BYTES = 1 << 20  # larger sums are merged by many tasks before one
SAMPLE_BYTES = 64 << 20  # of a sample, for each task that merges it
MERGERS = 16


def run_scan(
    spark: SparkSession,
    over_rows: Callable[[Step], DataFrame],
    task: worker.ScanTask | worker.SplitTask,
    stage: str,
    tasks: int | None = None,
) -> ScanResult[Any]:
    """`over_rows` takes a step over the rows that are to be scanned. `tasks` is their number, if that is known."""
    job = task.job
    with named_stage(spark, stage), ExitStack() as stack:

        def mapped(source: DataFrame, work: Any) -> DataFrame:
            return source.mapInArrow(stack.enter_context(shipped(spark, work)), worker.SCHEMA)

        results = over_rows(lambda rows: mapped(rows, task))
        for mergers in _merge_levels(task, tasks):
            results, tasks = mapped(_in_runs(results, tasks, mergers), partial(worker.merge_task, job)), mergers
        rows = list(_collect(results))
    return _merged(job, rows)


def run_splits(spark: SparkSession, task: worker.SplitTask, stage: str) -> ScanResult[Any]:
    """For tasks that read their own files. A plain RDD, where there is one, starts sooner and copies results less."""
    job, tasks, numbers = task.job, len(task.shares), None
    with suppress(Exception):
        numbers = classic_context(spark).parallelize(range(tasks), tasks)
    if numbers is None or _merge_levels(task, tasks):
        with batches_sized_for(spark, worker.CHUNK_BYTES):  # the only large batches are of results to be merged
            return run_scan(spark, lambda step: step(spark.range(0, tasks, 1, tasks)), task, stage, tasks)
    with named_stage(spark, stage), shipped(spark, task.on_rdd) as function:
        rows = numbers.mapPartitions(function).collect()
    return _merged(job, rows)


def _merged(job: Scan[T], rows: list[tuple[int, int, int, Any]]) -> ScanResult[T]:
    rows.sort(key=lambda row: row[:3], reverse=True)
    driver_bytes = sum(len(row[3]) for row in rows)
    in_order = (rows.pop() for _ in range(len(rows)))  # each task's bytes are freed once they are decoded
    return replace(merge_messages(job, worker.decode(in_order)), driver_bytes=driver_bytes)


def _merge_levels(task: worker.ScanTask | worker.SplitTask, tasks: int | None) -> list[int]:
    """How many results are left after each stage of merging. A large sample stays in several, to fit in a task."""
    job = task.job
    if tasks is not None and (tasks <= 1 or (tasks <= DIRECT_TASKS and job.task_bytes * tasks <= DIRECT_BYTES)):
        return []
    sample_bytes = 8 * job.sample_rows * (task.columns.features.width + 1)
    last = max(min(ceil(sample_bytes / SAMPLE_BYTES), MERGERS, DIRECT_BYTES // max(job.task_bytes, 1)), 1)
    is_heavy = job.task_bytes > WIDE_BYTES and (tasks is None or tasks > MERGERS)
    return [MERGERS, last] if is_heavy and last < MERGERS else [last]


def _in_runs(results: DataFrame, tasks: int | None, runs: int) -> DataFrame:
    """Each run of neighbouring tasks gets one number, and its messages are sorted. Only results are shuffled."""
    length = 1 if tasks is None else ceil(tasks / runs)
    numbered = results.selectExpr(
        f"task DIV {length} % {runs} AS task", "shiftleft(task, 32) + message AS message", "chunk", "payload"
    )
    return numbered.repartition(runs, "task").sortWithinPartitions("task", "message", "chunk")


def _collect(results: DataFrame) -> Iterator[tuple[int, int, int, Any]]:
    """As Arrow, which the driver's JVM passes on task by task where collect() would hold everything twice."""
    batches = arrow_batches(results)
    return (tuple(row) for row in results.collect()) if batches is None else worker.rows_of(batches)
