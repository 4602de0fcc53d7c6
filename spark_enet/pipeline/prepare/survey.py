"""The first scan of a table whose levels or means are not yet known. It reads every row, so it draws the pilot too."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.matrices import Array
from spark_enet.core.data.missing import Present
from spark_enet.core.data.moments import combine
from spark_enet.errors import ColumnFault
from spark_enet.pipeline.prepare.levels import FindLevels, Found, adopt_levels, find_levels
from spark_enet.pipeline.sample.pilot import reservoir_for
from spark_enet.pipeline.scanner import Scanner
from spark_enet.pipeline.scans.collect import Kept, WithReservoir
from spark_enet.pipeline.settings import Strategy
from spark_enet.results.levels import MISSING
from spark_enet.sources.base import Scan, T
from spark_enet.sources.columns.coding import Coded
from spark_enet.sources.columns.roles import Roles


def survey(scanner: Scanner, strategy: Strategy) -> list[Kept] | None:
    """From here on, the scanner's table has its features. Gives the rows to take a pilot from, if it drew any.

    An exact fit finds its levels in its own one scan.
    """
    columns, settings, kept = scanner.source.columns, strategy.settings, None
    if not columns.roles.impute and (settings.method == "exact" or not columns.levels_unknown):
        return None
    draws = settings.method not in ("exact", "uniform") and settings.pilot_from == "partitions"
    if columns.roles.impute:
        means, kept = _scan(scanner, strategy, FindMeans(columns.roles), "means", draws=draws)
        _adopt_means(scanner, means)
    elif draws:
        job: Scan[Found | None] = FindLevels(columns.roles)  # type: ignore[assignment]
        levels, kept = _scan(scanner, strategy, job, "levels", draws=True)
        adopt_levels(scanner, levels)
    else:
        find_levels(scanner)
    return kept


def _scan(
    scanner: Scanner, strategy: Strategy, job: Scan[T], stage: str, *, draws: bool
) -> tuple[T, list[Kept] | None]:
    if not draws:
        return scanner.scan(job, stage), None
    size = strategy.settings.largest_pilot if scanner.source.columns.levels_unknown else strategy.pilot_size
    reservoir = reservoir_for(scanner, strategy, size, max(scanner.parts.partitions, 1), "survey")
    [found], kept = scanner.scan(WithReservoir(job, reservoir), stage)
    return found, kept


@dataclass(frozen=True)
class Means:
    """`missing_levels` counts the missing values of each categorical column."""

    numbers: Present
    missing_levels: Array
    levels: Found | None


@dataclass(frozen=True)
class FindMeans:
    """The scan for the means of the numbers, and for the levels of the categories."""

    roles: Roles
    sample_rows = 0

    @property
    def task_bytes(self) -> int:
        return FindLevels(self.roles).task_bytes if self.roles.categorical else 0

    def run(self, blocks: Iterable[Block]) -> Iterator[Means | None]:
        yield self.merge(map(self._of, blocks))

    def _of(self, block: Block) -> Means:
        if not isinstance(block, Coded):
            return Means(Present.of(block.x, block.weights), np.zeros(0, dtype=int), None)
        missing = np.sum(block.codes == [levels.index(MISSING) for levels in block.levels], axis=0)
        numbers = Present.of(block.x[:, : len(self.roles.numbers)], block.weights)
        return Means(numbers, missing, FindLevels(self.roles).of(block))

    def merge(self, parts: Iterable[Means | None]) -> Means | None:
        return combine(parts, self._add)

    def _add(self, one: Means, other: Means) -> Means:
        levels = FindLevels(self.roles).merge([one.levels, other.levels])
        return Means(one.numbers + other.numbers, one.missing_levels + other.missing_levels, levels)


def _adopt_means(scanner: Scanner, found: Means | None) -> None:
    """From here on, the scanner's table is filled."""
    columns = scanner.source.columns
    roles = columns.roles
    if found is None:
        raise scanner.no_rows()
    names = columns.features.names if roles.vector else roles.numbers
    if empty := [repr(names[at]) for at in np.flatnonzero(found.numbers.missing == scanner.tally.used)]:
        raise ColumnFault(
            f"There is no mean to impute in {', '.join(empty[:10])}: every value is missing. Leave it out (--exclude)."
        )
    counts = np.append(found.numbers.missing, found.missing_levels).tolist()
    named = zip([*names, *roles.categories], counts, strict=True)
    scanner.filled = {name: count for name, count in named if count}
    means = found.numbers.mean
    if roles.categorical:
        adopt_levels(scanner, found.levels)
        columns = scanner.source.columns
        means, spans = np.zeros(columns.features.width), columns.features.spans()
        means[[spans[name].start for name in names]] = found.numbers.mean
    features = replace(columns.features, means=tuple(means.tolist()))
    scanner.source = scanner.source.reading(replace(columns, features=features))
