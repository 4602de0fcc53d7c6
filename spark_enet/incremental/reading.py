"""The scan of the files that no stored sums cover."""

from collections.abc import Sequence
from dataclasses import replace

from spark_enet.incremental.groups import Group, Layout, Sizing, SumByGroup
from spark_enet.incremental.packing import MOST_BYTES
from spark_enet.pipeline.exact import TRIAL_ROUNDS, exact_job
from spark_enet.pipeline.scanner import Scanner
from spark_enet.pipeline.sums.adding import Sums
from spark_enet.sources.parquet.row_groups import Piece
from spark_enet.sources.parquet.scan import BoundParquet
from spark_enet.sources.parquet.splits import Footer, split_by_files

LEFT_OPEN = 3  # groups that a task cannot finish: a file that it shares at either end, and its last run


def sums_by_group(scanner: Scanner, source: BoundParquet, footers: Sequence[Footer], sizing: Sizing) -> list[Group]:
    """Of the files with these footers.

    Merging on the executors would pass every group through a shuffle. So a long scan first runs one round of tasks,
    and if their sums are small, the other tasks send theirs straight to the driver.
    """
    job = exact_job(source, scanner.folds)

    def scan(splits: Sequence[Sequence[Piece]], task_bytes: int) -> list[Group]:
        reader = replace(source.reader, splits=splits)
        scanner.source = replace(source, reader=reader, prefers_driver=len(splits) == len(tasks))
        return scanner.scan(SumByGroup(job, scanner.folds, reader, sizing, task_bytes), "exact scan")

    tasks = split_by_files(footers, source.reader.row_bytes, source.split_mb, source.cores)
    if job.task_bytes * len(tasks) * LEFT_OPEN <= MOST_BYTES:
        groups = scan(tasks, 0)
    elif len(tasks) <= TRIAL_ROUNDS * source.cores:
        groups = scan(tasks, job.task_bytes)
    else:
        first = scan(tasks[: source.cores], job.task_bytes)
        are_small = max(group.nbytes for group in first) * len(tasks) * LEFT_OPEN <= MOST_BYTES
        groups = sizing.joined([*first, *scan(tasks[source.cores :], 0 if are_small else job.task_bytes)])
    empty = frozenset(footer.piece.path for footer in footers if not any(footer.rows))
    return [*groups, Group(Layout(empty), Sums(source.columns.roles))] if empty else groups
