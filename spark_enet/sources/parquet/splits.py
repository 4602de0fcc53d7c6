"""How a table's row groups are cut into splits, and how the splits are shared among tasks.

The splits depend on the files alone, and each has its own random stream. So a seed gives one model on any cluster,
while the tasks are as many as that cluster can use.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, groupby
from math import ceil
from typing import Any

from spark_enet.sources.parquet.row_groups import Piece
from spark_enet.store.stamps import Stamp

SPLIT_MB = 512  # the most that a task reads, as float64
SPLIT_BYTES, FEWEST_SPLITS, MOST_SPLITS = 16 << 20, 128, 1024  # more would serve more cores, but make smaller blocks
LEAST_TASKS = 4  # on a cluster, whose executors may not all have arrived
GROWING_TASK_BYTES = 128 << 20  # as Spark's own partitions
OPEN_COST_BYTES = 1 << 20  # opening a file takes as long as reading this much


@dataclass(frozen=True)
class Footer:
    """What the driver knows of a file."""

    piece: Piece
    rows: list[int]  # of each row group, less those that are known not to count
    values: int  # of a vector or array column
    midpoints: Sequence[int] = ()  # of each row group in the file's bytes, which decide the task that Spark gives it to
    note: Any = None
    stamp: Stamp | None = None  # in a store


def rows_in(pieces: Sequence[Piece]) -> int:
    return sum(piece.lengths[group] for piece in pieces for group in piece.row_groups)


def bytes_in(pieces: Sequence[Piece], row_bytes: int) -> float:
    """The work of reading them. A file's row groups share the cost of opening it."""
    files = sum(len(piece.row_groups) / len(piece.lengths) for piece in pieces)
    return row_bytes * rows_in(pieces) + OPEN_COST_BYTES * files


def shares(sizes: Sequence[float], count: int) -> list[list[int]]:
    """The positions of the `sizes`, in at most `count` runs of about equal total. Each goes where its middle falls."""
    ends = list(accumulate(sizes))

    def run_of(at: int) -> int:
        return int((ends[at] - sizes[at] / 2) * count / max(ends[-1], 1))

    if len(sizes) <= count:
        return [[at] for at in range(len(sizes))]
    return [list(run) for _, run in groupby(range(len(sizes)), run_of)]


def task_count(nbytes: float, split_mb: float, cores: int, result_bytes: int = 0, *, may_grow: bool = False) -> int:
    """Whole rounds of tasks on all the cores, of which none reads much over `split_mb`.

    A cluster that `may_grow` does so only while tasks are waiting, so it gets smaller ones. Those still read far more
    than the `result_bytes` that each returns.
    """
    most_bytes, one_round = split_mb * 2**20, cores
    if may_grow:
        most_bytes = min(most_bytes, max(GROWING_TASK_BYTES, 16 * result_bytes))
        one_round = cores * ceil(LEAST_TASKS / cores)
    return one_round * max(ceil(nbytes / (one_round * most_bytes)), 1)


def split(footers: Sequence[Footer], row_bytes: int, split_mb: float) -> list[list[Piece]]:
    """Runs of row groups, of about equal size."""
    units = [each for footer in footers for each in _row_groups(footer)]
    nbytes = bytes_in(units, row_bytes)
    count = max(min(max(nbytes / SPLIT_BYTES, FEWEST_SPLITS), MOST_SPLITS), nbytes / (split_mb * 2**20))
    return _in_runs(units, row_bytes, ceil(count))


def split_by_files(footers: Sequence[Footer], row_bytes: int, split_mb: float, cores: int) -> list[list[Piece]]:
    """A split for each task, where nothing is random. Only a file that is larger than a task is shared."""
    files = [_joined(groups) for footer in footers if (groups := _row_groups(footer))]
    nbytes = sum(bytes_in(file, row_bytes) for file in files)
    count = task_count(nbytes, split_mb, cores)
    units = []
    for [file] in files:
        is_small = bytes_in([file], row_bytes) <= nbytes / count
        units += [file] if is_small else [replace(file, row_groups=(group,)) for group in file.row_groups]
    return _in_runs(units, row_bytes, count)


def cut(pieces: Sequence[Piece], row_bytes: int, most: int) -> list[list[Piece]]:
    """Into at most so many runs of row groups, of at least about SPLIT_BYTES each."""
    units = [replace(piece, row_groups=(group,)) for piece in pieces for group in piece.row_groups]
    return _in_runs(units, row_bytes, min(most, ceil(row_bytes * rows_in(pieces) / SPLIT_BYTES)))


def _row_groups(footer: Footer) -> list[Piece]:
    return [replace(footer.piece, row_groups=(group,)) for group, rows in enumerate(footer.rows) if rows]


def _joined(pieces: Sequence[Piece]) -> list[Piece]:
    """Neighbours of one file become one piece."""
    by_file = (list(run) for _, run in groupby(pieces, lambda piece: piece.path))
    return [replace(run[0], row_groups=tuple(group for each in run for group in each.row_groups)) for run in by_file]


def _in_runs(units: Sequence[Piece], row_bytes: int, count: int) -> list[list[Piece]]:
    runs = shares([bytes_in([unit], row_bytes) for unit in units], count)
    return [_joined([units[at] for at in run]) for run in runs] or [[]]
