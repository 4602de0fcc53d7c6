"""Running scans, and keeping account of them: their number, the time by stage, and the rows left out."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from spark_enet.core.data.folds import WHOLE, Folds
from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments
from spark_enet.core.families.family import Family, Gaussian
from spark_enet.core.gram.forms import sums_sparsely
from spark_enet.core.problems.statistics import Statistics
from spark_enet.core.solvers.loss_sums import LossRequest, LossSums
from spark_enet.core.threads import small_solves
from spark_enet.errors import ColumnFault, InputChanged, InputError, by_column, logger
from spark_enet.pipeline.scans.covariances import Covariances
from spark_enet.pipeline.scans.losses import NO_TOTALS, sum_losses, sum_products
from spark_enet.sources.base import Parts, Portion, Scan, Source, Summed, T
from spark_enet.sources.columns.validation import Columns, Tally

HESSIANS_BYTES = 128 << 20  # in one scan. A task holds them about three times over, and has 1 GB.


@dataclass
class Scanner:
    """A source that keeps account of its use. It is also the `FullTable` that a problem asks for further sums."""

    source: Source
    folds: Folds | None = None
    family: Family = field(default_factory=Gaussian)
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

    @property
    def columns(self) -> Columns:
        """The source's, as this fit reads them."""
        return replace(self.source.columns, folds=self.folds, family=self.family)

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

    def scan(self, job: Scan[T], stage: str, sample: Portion | None = None) -> T:
        """Run the job on the whole table or on a sample, and count the rows that it read toward the passes."""
        source = self.source.reading(self.columns)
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

    def covariance_times(self, vectors: Array, expected: Statistics) -> Moments:
        moments = self.checked(self.scan(Summed(partial(sum_products, vectors)), "refine"))
        _require_same(expected.table, moments, "refinePasses", "set refinePasses=0")
        return moments

    @property
    def _bytes_a_hessian(self) -> int:
        return Covariances(self.width, sparse=sums_sparsely(self.width, self.source.density)).task_bytes

    def hessian_bytes(self, requests: Sequence[LossRequest]) -> int:
        """Of all those that the requests ask for."""
        return self._bytes_a_hessian * sum(len(each.subsets) for each in requests if each.damping is not None)

    @property
    def hessians_a_scan(self) -> int:
        return max(HESSIANS_BYTES // self._bytes_a_hessian, 1)

    def loss_sums(self, requests: Sequence[LossRequest], expected: Statistics) -> list[LossSums]:
        subsets = {subset for request in requests for subset in request.subsets}
        folds = None if subsets == {WHOLE} else self.folds
        job = Summed(partial(sum_losses, requests, expected.table.mean, folds), self.hessian_bytes(requests))
        totals = self.scan(job, "refine") or NO_TOTALS
        who, way_out = f"the {self.family.loss_name}", "use method='posp' with refinePasses=0"
        for subset in subsets:
            _require_same(self.checked(expected.by_fold.of(subset)), totals.moments.of(subset), who, way_out)
        assert totals.losses is not None
        return totals.losses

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


def _require_same(before: Moments, now: Moments | None, who: str, way_out: str) -> None:
    """The count, the weight and every mean must be as before, up to rounding."""
    slack = 1e-9 * np.sqrt(before.variance) + 1e-13 * np.abs(before.mean)
    if (
        now is None
        or before.rows != now.rows
        or not (np.abs(before.mean - now.mean) <= slack).all()
        or not np.isclose(before.weight, now.weight, rtol=1e-10, atol=0)
    ):
        raise InputChanged(
            f"The input changed between scans ({before.rows:,} rows, then {now.rows if now else 0:,}, or other "
            f"values), and {who} needs the same rows each time. Write it to a table or checkpoint it, or {way_out}."
        )
