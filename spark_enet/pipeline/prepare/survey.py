"""The first scan of a table whose levels or means are not yet known. It reads every row, so it draws the pilot too."""

from spark_enet.pipeline.prepare.imputing import FindMeans, adopt_means
from spark_enet.pipeline.prepare.levels import FindLevels, Found, adopt_levels, find_levels
from spark_enet.pipeline.sample.pilot import reservoir_for
from spark_enet.pipeline.scanner import Scanner
from spark_enet.pipeline.scans.collect import Kept, WithReservoir
from spark_enet.pipeline.settings.settings import Strategy
from spark_enet.sources.base import Scan, T

MOST_PARTITIONS = 2000  # each may be a task, which sends its own levels to the driver


def survey(scanner: Scanner, strategy: Strategy) -> list[Kept] | None:
    """From here on, the scanner's table has its features. Gives the rows to take a pilot from, if it drew any.

    An exact fit finds its levels in its own one scan.
    """
    columns, settings, kept = scanner.source.columns, strategy.settings, None
    if not columns.roles.impute and (settings.method == "exact" or not columns.levels_unknown):
        return None
    draws = settings.method not in ("exact", "uniform") and settings.pilot_from == "partitions"
    draws = draws and scanner.parts.partitions <= MOST_PARTITIONS
    if columns.roles.impute:
        means, kept = _scan(scanner, strategy, FindMeans(columns.roles), "means", draws=draws)
        adopt_means(scanner, means)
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
