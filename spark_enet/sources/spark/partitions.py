"""Ways to compute only some of a DataFrame. Each is given the frame and the function that packs its rows."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_enet.runtime.private import last_value, pinned, plan_nodes
from spark_enet.sources.base import Parts

LEAST_FILES, MOST_FILE_BYTES = 4, 1 << 30  # one task reads each chosen file
_SCHEME = "^[A-Za-z0-9+.-]+:/+"
_PUSHED_DOWN = re.compile(r"Filter .*file_path.*\n(Project .*\n)?(ColumnarToRow.*\n)?FileScan .*$")

Step = Callable[[DataFrame], DataFrame]  # it keeps the partitions: packing the rows, or mapping tasks over them


@dataclass(frozen=True)
class Partitions:
    """`whole` is packed. `only` takes a step over the packed rows of some partitions.

    If the parts `are_files`, they do not tell how many tasks a whole scan has.
    """

    parts: Parts
    whole: DataFrame
    only: Callable[[Sequence[int], Step], DataFrame]
    are_files: bool = False


def partitions(frame: DataFrame, pack: Step, packed: DataFrame, *, keep_numbers: bool) -> Partitions:
    """Reading by file renumbers the partitions. A scan that draws folds must `keep_numbers`."""
    found = _pruned(packed)
    if found is None and not keep_numbers:
        found = _by_file(frame, pack, packed)
    return found or _by_number(frame, pack, packed)


def _pruned(packed: DataFrame) -> Partitions | None:
    """Classic Spark computes no other partition, and every scan shares the plan's shuffles."""
    if (rows := pinned(packed)) is None:
        return None
    whole = rows.whole()

    def only(chosen: Sequence[int], step: Step) -> DataFrame:
        if rows.is_barrier:
            return step(_numbered(whole, chosen))
        results = pinned(step(whole))  # pruned after the step, or each empty partition would cost a Python task
        assert results is not None
        return results.only(chosen)

    return Partitions(_a_task_each(rows.partitions, skips=not rows.is_barrier), whole, only)


def _by_file(frame: DataFrame, pack: Step, packed: DataFrame) -> Partitions | None:
    """Connect has no handle on a partition, but Spark skips the files that a filter on their path rules out."""
    path = F.regexp_replace(F.col("_metadata.file_path"), _SCHEME, "")

    def rows_of(chosen: Sequence[int]) -> DataFrame:
        return pack(frame.where(path.isin([files[at] for at in chosen]))).coalesce(len(chosen))

    skips_files = False
    with suppress(Exception):  # the plan is not of one table's files
        files = sorted(re.sub(_SCHEME, "", file) for file in frame.inputFiles())
        skips_files = len(files) >= LEAST_FILES and bool(_PUSHED_DOWN.search("\n".join(plan_nodes(rows_of([0])))))
    # This is a job, whose failure or cancellation is the user's to see.
    first = frame.select(path, "_metadata.file_size").head() if skips_files else None
    if first is None or first[0] not in files or first[1] > MOST_FILE_BYTES:
        return None
    return Partitions(Parts(len(files)), packed, lambda chosen, step: step(rows_of(chosen)), are_files=True)


def _by_number(frame: DataFrame, pack: Step, packed: DataFrame) -> Partitions:
    """Spark computes the other partitions too, as far as the filter, but packs and sends none of their rows."""
    last = last_value(packed.selectExpr("spark_partition_id()", "*"))
    parts = _a_task_each(0 if last is None else last + 1, skips=False)
    return Partitions(parts, packed, lambda chosen, step: step(pack(_numbered(frame, chosen))))


def _a_task_each(count: int, *, skips: bool) -> Parts:
    return Parts(count, partitions=count, tasks=count, skips=skips)


def _numbered(frame: DataFrame, chosen: Sequence[int]) -> DataFrame:
    return frame.where(f"spark_partition_id() IN ({', '.join(map(str, chosen))})")
