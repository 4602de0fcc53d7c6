"""What a run did: its scans, its time by stage, and the rows it left out."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from spark_enet.core.data.folds import Folds
from spark_enet.core.data.moments import Moments
from spark_enet.core.threads import small_solves
from spark_enet.errors import ColumnFault, InputError, by_column, logger
from spark_enet.sources.base import Parts, Sample, Scan, Source, T
from spark_enet.sources.columns.validation import Tally


@dataclass
class Scanner:
    """A source that keeps account of its use."""

    source: Source
    folds: Folds | None = None
    scans: int = 0
    part_rows: int = 0  # read by scans of only some parts
    driver_bytes: int = 0
    last_stage: str = ""
    tally: Tally = field(default_factory=Tally)  # of the last scan that read every row
    seconds: dict[str, float] = field(default_factory=dict)
    filled: dict[str, int] = field(default_factory=dict)  # imputed values, by column

    def __post_init__(self) -> None:
        if self.source.how.seconds:
            self.seconds["plan"] = self.source.how.seconds

    @property
    def width(self) -> int:
        return self.source.columns.features.width

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Work on the driver."""
        with self._timed(name), small_solves(self.width):
            yield

    @contextmanager
    def _timed(self, name: str) -> Iterator[None]:
        if name != self.last_stage:
            logger.info("%s ...", name)
        self.last_stage = name
        start = time.perf_counter()
        before = sum(self.seconds.values())
        yield
        inner = sum(self.seconds.values()) - before  # a stage on the driver may call for scans
        self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - start - inner

    @property
    def passes(self) -> float:
        """The rows read in all, over the table's."""
        return self.scans + self.part_rows / max(self.tally.read, 1)

    @cached_property
    def parts(self) -> Parts:
        with self._timed("plan"):
            return self.source.parts()

    def count(self) -> int:
        with self._timed("count"):
            count = self.source.count()
        self.scans += count.scanned
        if not count.rows:
            raise self.no_rows()
        return count.rows

    def scan(self, job: Scan[T], stage: str, sample: Sample | None = None) -> T:
        """Run the job on the whole table or on a sample, and count the rows that it read toward the passes."""
        source = self.source
        if self.folds is not None:
            source = source.reading(replace(source.columns, folds=self.folds))
        with self._timed(stage):
            scanned = source.scan(job, stage, sample)
        self.driver_bytes += scanned.driver_bytes
        if sample is None:
            self.tally = scanned.tally
        if sample is None or sample.parts is None or not self.parts.skips:
            self.scans += 1
        else:
            sizes = self.parts.rows
            self.part_rows += scanned.tally.read if sizes is None else sum(sizes[part] for part in sample.parts)
        return scanned.result

    def checked(self, moments: Moments | None) -> Moments:
        """The moments of a scan, if it found rows and their squares are finite."""
        if moments is None:
            raise self.no_rows()
        if not np.isfinite(moments.variance).all():
            index, columns = int(np.argmin(np.isfinite(moments.variance))), self.source.columns
            name = columns.features.describe(index) if index < self.width else repr(columns.roles.label)
            raise InputError(f"Column {name} holds values whose squares overflow a float64. Rescale it, or mend them.")
        return moments

    def no_rows(self) -> InputError:
        """The error to raise, with what became of the rows."""
        tally = self.tally
        if tally.skipped or tally.weightless:
            where = f" Such values are in {by_column(+tally.blamed)}." if +tally.blamed else ""
            return ColumnFault(
                f"No row is left to fit: {tally.skipped:,} were skipped for a null, NaN or infinite value, and "
                f"{tally.weightless:,} have weight zero.{where}"
            )
        return InputError("The table is empty: there are no rows to fit. Check its path and any filter.")
