"""From a table to its sums, and from sums to fits."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NoReturn

from spark_enet.core.data.matrices import Density
from spark_enet.core.problems.choice import moments_suffice
from spark_enet.errors import AccuracyWarning, InputError
from spark_enet.pipeline.exact import exact_findings, scan_every_row
from spark_enet.pipeline.report.fits import with_remarks
from spark_enet.pipeline.scanner import Scanner
from spark_enet.pipeline.settings import Settings, strategy_for
from spark_enet.pipeline.sums.adding import Sums
from spark_enet.pipeline.tuning.grid import Grid
from spark_enet.pipeline.two_step import solve
from spark_enet.results.fit import Fit
from spark_enet.sources.base import Reading, Source
from spark_enet.sources.columns.roles import Roles
from spark_enet.sources.columns.validation import Columns

GridOf = Callable[[Source], Grid]


class NeedsRows(InputError):
    """Sums cannot give this fit. The message is a clause that says why."""


def require_sums_suffice(settings: Settings, roles: Roles) -> None:
    if not moments_suffice(settings.objective):
        raise NeedsRows(
            f"the {settings.objective.family.loss_name} is no function of sums, and needs the rows themselves"
        )
    if roles.impute:
        raise NeedsRows("handleInvalid='impute' fills with the whole table's means, which every new row changes")


def summed(source: Source, grid: Grid) -> Sums:
    """In one scan."""
    scanner = Scanner(source, grid.folds)
    found = scan_every_row(scanner)
    return Sums.of(source.columns.roles, grid.folds, found, scanner.tally)


@dataclass(frozen=True)
class SummedTable:
    """The `Source` of a table whose rows are gone."""

    columns: Columns
    how: Reading
    cores = 1
    can_prune_columns = False
    density = Density(0)

    def reading(self, columns: Columns) -> "SummedTable":
        return replace(self, columns=columns)

    def scan(self, *arguments: object, **keywords: object) -> NoReturn:
        raise NeedsRows("the fit needs another scan")

    parts = count = scan


def fit_sums(scanner: Scanner, sums: Sums, settings: Settings, grid_of: GridOf, *, rows_at_hand: bool) -> list[Fit]:
    """The scanner's source is a SummedTable. A table that needs QR is refused if the caller has its `rows_at_hand`."""
    grid, strategy = grid_of(scanner.source), strategy_for(scanner.source, replace(settings, method="exact"))
    scanner.folds, scanner.tally = grid.folds, sums.tally
    if sums.width is None:
        raise scanner.no_rows()
    findings, notes, warnings = exact_findings(scanner, strategy, sums.found), [], []
    with scanner.stage("fit"):
        needs_qr = findings.problem.loses_digits(grid.weakest(findings.statistics.table))
    if needs_qr and rows_at_hand:
        raise NeedsRows("the features are so nearly collinear that the fit needs QR, and so the rows themselves")
    if needs_qr:
        warnings.append(
            AccuracyWarning(
                "The features are so nearly collinear that their sums have lost digits, so the coefficients may be "
                "inaccurate. Fit the table itself, which uses QR; or drop some of those features, or raise regParam."
            )
        )
    if settings.method not in ("exact", "auto"):
        notes.append(
            f"The statistics hold every row's sums, so the fit is exact and not by method={settings.method!r}."
        )
    return [with_remarks(fit, notes, warnings) for fit in solve(scanner, findings, grid)]
