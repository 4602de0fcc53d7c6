"""The one operation that the pipeline asks of a table: run a scan over every block, and merge the results."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.matrices import HEAVY, Density
from spark_enet.core.data.moments import combine
from spark_enet.errors import InputError
from spark_enet.sources.columns.validation import Columns, Tally

T = TypeVar("T")
FIRST_ROWS = 100  # of a vector column, to see how sparse it is


@dataclass(frozen=True)
class TaskRows:
    """The blocks that one task reads, once and in order. They come in numbered `partitions`.

    How partitions are shared among tasks depends on the cluster. So a scan that draws at random takes a new stream
    for each partition, and any other scan just iterates over the blocks.

    A reader may fill `learnt` as it goes, by partition, with what would spare it work in a later scan.
    """

    partitions: Iterable[tuple[int, Iterable[Block]]]
    learnt: Mapping[int, Any] = field(default_factory=dict)

    def __iter__(self) -> Iterator[Block]:
        return (block for _, blocks in self.partitions for block in blocks)


class Scan(Protocol[T]):
    """Work on blocks. It is sent to the executors, so it imports nothing from pyspark."""

    @property
    def task_bytes(self) -> int:
        """The size of the sums that every task returns, if that is large, as O(p^2) is."""

    @property
    def sample_rows(self) -> int:
        """About how many of the table's rows the whole scan returns."""

    def run(self, rows: TaskRows, /) -> Iterator[T]: ...

    def merge(self, parts: Iterable[T]) -> T:
        """It may run on the executors first, on runs of tasks. Its result must not grow with the number of parts."""


@dataclass(frozen=True)
class Summed(Generic[T]):
    """The scan that adds up what `of_task` gives for each task's blocks. None stands for no rows."""

    of_task: Callable[[Iterable[Block]], T | None]
    task_bytes: int = 0
    sample_rows = 0

    def run(self, blocks: Iterable[Block]) -> Iterator[T | None]:
        yield self.of_task(blocks)

    def merge(self, parts: Iterable[T | None]) -> T | None:
        return combine(parts)


@dataclass(frozen=True)
class Portion:
    """The rows that a scan is limited to.

    Each is read with the chance `fraction`; or else only `parts` are read, each with a chance for its rows.
    """

    fraction: float
    seed: int
    parts: Mapping[int, float] | None = None

    def chance(self, part: int) -> float:
        return self.fraction if self.parts is None else self.parts.get(part, 0.0)


@dataclass(frozen=True)
class Parts:
    """The pieces of a table that can be read by themselves: partitions, row groups or files.

    `rows` is each one's size, if metadata gives it. A whole scan has at least so many `partitions`, which so many
    `tasks` read. Unless the source `skips` the other parts, reading some still computes them all. `stored_rows` is the
    size of the files before any filter.
    """

    count: int
    rows: Sequence[int] | None = None
    partitions: int = 1
    tasks: int = 1
    skips: bool = True
    stored_rows: int | None = None


@dataclass(frozen=True)
class Reading:
    """Which reader a source uses: "direct", "spark", "arrays" or "statistics"; and why not the first.

    `version` is a Delta table's. `seconds` is how long it took to read a DataFrame's plan, and to choose. Only the
    direct reader counts its files.
    """

    reader: str
    why: str | None = None
    version: int | None = None
    seconds: float = 0.0
    files_read: int | None = None
    files_reused: int = 0


@dataclass(frozen=True)
class RowCount:
    rows: int
    scanned: bool  # False when metadata answered


@dataclass(frozen=True)
class ScanResult(Generic[T]):
    """A scan's merged result, the rows that it read, and the bytes that the driver received."""

    result: T
    tally: Tally
    driver_bytes: int = 0


class Source(Protocol):
    """A table with its columns chosen. The pipeline knows a table by this alone."""

    @property
    def columns(self) -> Columns: ...

    @property
    def cores(self) -> int:
        """How many tasks of a scan can run at once."""

    @property
    def can_prune_columns(self) -> bool:
        """Whether `reading` fewer columns is sure to give the same rows."""

    @property
    def density(self) -> Density: ...

    @property
    def how(self) -> Reading: ...

    def reading(self, columns: Columns) -> "Source":
        """The same table, with fewer columns or with their levels."""

    def parts(self) -> Parts: ...

    def count(self) -> RowCount: ...

    def scan(self, job: Scan[T], stage: str, sample: Portion | None = None) -> ScanResult[T]: ...


def run_task(job: Scan[Any], rows: TaskRows, columns: Columns) -> Iterator[Any]:
    """A task's messages: the scan's results, then each partition's Tally or an InputError.

    The error travels as a result because Spark would retry a task that raised it, and bury it in a stack trace.
    """
    tallies: list[Tally] = []

    def cleaned(partition: int, blocks: Iterable[Block]) -> Iterator[Block]:
        tallies.append(tally := Tally(partitions=1))
        valid = filter(len, (columns.clean(block, tally) for block in columns.with_folds(partition, blocks)))
        return chain.from_iterable(map(columns.expanded, valid))

    try:
        with np.errstate(over="ignore", invalid="ignore"):  # the driver names what overflowed
            yield from job.run(TaskRows((number, cleaned(number, blocks)) for number, blocks in rows.partitions))
        yield from tallies
        if rows.learnt:
            yield Tally(learnt=dict(rows.learnt))
    except InputError as error:
        yield error


def merge_messages(job: Scan[T], messages: Iterable[Any]) -> ScanResult[T]:
    """Merge the tasks' results and tallies. The first error among them is raised."""
    tally = Tally()

    def parts() -> Iterator[T]:
        for message in messages:
            if isinstance(message, InputError):
                raise message
            if isinstance(message, Tally):
                tally.add(message)
            else:
                yield message

    return ScanResult(job.merge(parts()), tally)


def density_of(columns: Columns, first_rows: Sequence[Sequence[int] | None] = ()) -> Density:
    """A vector column's is from the indices of its first rows, with None for a dense one."""
    width, roles = columns.features.width, columns.roles
    if not roles.vector:
        return Density(len(roles.features), len(roles.categorical))
    sparse_rows = [row for row in first_rows if row is not None]
    if 2 * len(sparse_rows) <= len(first_rows):
        return Density(width)
    shares = np.array(list(Counter(chain.from_iterable(sparse_rows)).values())) / len(sparse_rows)
    return Density(float(shares.sum()), float(shares[shares < HEAVY].sum()))
