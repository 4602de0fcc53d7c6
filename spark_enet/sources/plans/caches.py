"""Proof that files still hold a cache's rows. A writer can keep a file's size and its time of modification."""

import math
import os
import re
from collections.abc import Collection, Mapping
from pathlib import Path

from pyspark.sql import SparkSession

from spark_enet.errors import Unreadable
from spark_enet.runtime.private import stage_history
from spark_enet.sources.plans.physical import FilePlan
from spark_enet.store.arrow import AZURE, GCS, LOCAL, S3, ArrowStore
from spark_enet.store.stamps import COARSE_TICK, FINE_TICK, SECOND, Stamp

MILLISECOND = SECOND // 1000
_MOUNTS = Path("/proc/self/mountinfo")
_FUSE_DEVICE = re.compile(rb"^\d+ \d+ (\d+):(\d+) .* - fuse", re.MULTILINE)


def require_older_than_cache(
    spark: SparkSession, plan: FilePlan, storage: ArrowStore, stamps: Mapping[str, Stamp]
) -> None:
    """For the files of a cached `plan`, whose sizes and times of modification are those that Spark listed."""
    if not _marks_every_change(storage, stamps):
        if _first_read(spark, plan) < math.inf:
            raise Unreadable("it is cached, and its filesystem cannot show that no file has been written again")
        return
    # A file that still has the exact time of its last change has not been touched since Spark listed that time.
    touched = {path: stamp for path, stamp in stamps.items() if _is_coarse(stamp) or stamp.changed != stamp.modified}
    if not _changed_since(touched, spark.sparkContext.startTime * MILLISECOND):
        return  # which spares a look at Spark's history
    if changed := _changed_since(touched, _first_read(spark, plan)):
        raise Unreadable(f"it is cached, and {storage.shown(changed[0])} may have changed since Spark read it")


def _is_coarse(stamp: Stamp) -> bool:
    return stamp.changed % SECOND == 0


def _changed_since(stamps: Mapping[str, Stamp], time: float) -> list[str]:
    """A change may have come as much as a tick of the filesystem's clock after its stamp."""
    latest = {path: stamp.changed + (COARSE_TICK if _is_coarse(stamp) else FINE_TICK) for path, stamp in stamps.items()}
    return [path for path in stamps if latest[path] > time]


def _marks_every_change(storage: ArrowStore, paths: Collection[str]) -> bool:
    """Whether no writer can set `Stamp.changed`. On HDFS and on a FUSE mount it is only the time of modification."""
    if storage.kind != LOCAL or storage.is_remote:
        return storage.kind in (S3, GCS, AZURE)
    mounts = _MOUNTS.read_bytes() if _MOUNTS.exists() else b""
    on_fuse = {os.makedev(int(major), int(minor)) for major, minor in _FUSE_DEVICE.findall(mounts)}
    return not on_fuse or all(os.stat(path).st_dev not in on_fuse for path in paths)


def _first_read(spark: SparkSession, plan: FilePlan) -> float:
    """In nanoseconds since 1970, a time before which the scan had read nothing. It is infinite if it has not run.

    Spark forgets its oldest stages. RDDs are numbered in turn, so if the oldest stage that is left has only RDDs from
    before the scan's, the forgotten ones came before the scan too.
    """
    rdd, stages = plan.scan.inputRDD().id(), stage_history(spark)
    begun = [stage for stage in stages if stage.get("submissionTime")]
    reads = [stage["submissionTime"] * MILLISECOND for stage in begun if rdd in stage["rddIds"]]
    numbers = {stage["stageId"] for stage in stages}
    has_all_stages = numbers == set(range(len(numbers)))
    reaches_back = has_all_stages or (bool(begun) and max(begun[0]["rddIds"]) < rdd)
    if not reaches_back or (plan.cache_is_full and not reads):
        return spark.sparkContext.startTime * MILLISECOND
    return min(reads, default=math.inf)
