"""The scans that give a table's exact statistics."""

from dataclasses import replace
from typing import Any

import numpy as np

from spark_enet.core.data.blocks import Block, gather
from spark_enet.core.data.folds import FoldMoments, Folds
from spark_enet.core.data.label_sample import LabelSample
from spark_enet.core.gram.forms import float32_pays, float32_suffices, sums_sparsely
from spark_enet.core.problems.statistics import ExactStatistics
from spark_enet.core.sampling.draws import Draws
from spark_enet.limits import DENSE_FEATURES
from spark_enet.pipeline.findings import Findings, SketchRecord
from spark_enet.pipeline.prepare.levels import FindLevels, Found, adopt_grams
from spark_enet.pipeline.scanner import Scanner
from spark_enet.pipeline.scans.collect import Collect
from spark_enet.pipeline.scans.covariances import Covariances, PartialCovariances
from spark_enet.pipeline.settings import Strategy
from spark_enet.pipeline.tuning.grid import Grid
from spark_enet.sources.base import Portion, Scan, Source

TRIAL_ROUNDS = 4  # of tasks on every core; a longer scan is worth a trial


def exact_scan(scanner: Scanner, strategy: Strategy, grid: Grid) -> Findings:
    """In float32, where that is allowed and pays. If the result is not close enough, in float64 after all."""
    source = scanner.source
    may_round = strategy.may_round and scanner.folds is None and not source.columns.levels_unknown
    if not may_round or not _float32_pays(scanner):
        return every_row(scanner, strategy)
    job = Covariances(scanner.width, precision="float32")
    findings = Findings.of(scanner, strategy, _statistics(scanner, scanner.scan(job, "exact scan")))
    table = findings.statistics.table
    with scanner.stage("fit"):
        if float32_suffices(table.dense(), findings.problem.scaling, grid.weakest(table)):
            return replace(findings, float32=True)
    del findings, table
    return replace(every_row(scanner, strategy), float32=False)


def _float32_pays(scanner: Scanner) -> bool:
    """Through Spark, the JVM's time would hide the gain."""
    source = scanner.source
    return source.how.reader != "spark" and float32_pays(scanner.width, source.density, scanner.parts.stored_rows)


def every_row(scanner: Scanner, strategy: Strategy) -> Findings:
    """Add up the whole covariance matrix."""
    return exact_findings(scanner, strategy, scan_every_row(scanner))


def scan_every_row(scanner: Scanner) -> Found | None:
    """A table that may be over the budget, and that takes many rounds of tasks, is tried on one part first."""
    source, job = scanner.source, exact_job(scanner.source, scanner.folds)
    if scanner.width > DENSE_FEATURES and scanner.parts.skips and scanner.parts.tasks > TRIAL_ROUNDS * source.cores:
        scanner.scan(job, "trial", Portion(1.0, 0, {scanner.parts.count // 2: 1.0}))
    return as_found(scanner.scan(job, "exact scan"))


def exact_job(source: Source, folds: Folds | None) -> Scan[Any]:
    """It finds any levels too."""
    columns, width = source.columns, source.columns.features.width
    if columns.levels_unknown:
        return FindLevels(columns.roles, True, folds)  # type: ignore[return-value]
    return Covariances(width, folds, sparse=sums_sparsely(width, source.density))


def as_found(result: Found | PartialCovariances | None) -> Found | None:
    """The result of an `exact_job`, of either kind."""
    return Found({}, result) if isinstance(result, PartialCovariances) else result


def exact_findings(scanner: Scanner, strategy: Strategy, found: Found | None) -> Findings:
    if scanner.source.columns.levels_unknown:
        sums = adopt_grams(scanner, found)
        strategy = replace(strategy, settings=strategy.settings.for_columns(scanner.source.columns))
    else:
        assert found is not None and found.grams is not None
        sums = found.grams
    return Findings.of(scanner, strategy, _statistics(scanner, sums))


def _statistics(scanner: Scanner, sums: PartialCovariances, *, by_qr: bool = False) -> ExactStatistics:
    """A table that has come as rows, with none of them summed yet, keeps those rows."""
    with scanner.stage("fit"):
        by_fold = sums.finish(scanner.folds, by_qr=by_qr)
    table, rows = scanner.checked(by_fold.total()), None if sums.moments.present() else sums.rows[0]
    labels = scanner.tally.labels if rows is None else LabelSample.all_of(rows)
    return ExactStatistics(table=table, folds=scanner.folds, by_fold=by_fold, labels=labels, rows=rows)


def whole_table(scanner: Scanner, strategy: Strategy, rows: Block | None = None) -> Findings:
    """A table no larger than the sketch is its own sketch. The caller may have its `rows` already."""
    if rows is None:
        pieces = scanner.scan(Collect(strategy.whole_size + 1), "collect")
        found = sum(map(len, pieces))
        if not found:
            raise scanner.no_rows()
        if found > strategy.whole_size:  # it has grown since it was counted
            return every_row(scanner, strategy)
        rows = gather(pieces, np.arange(found))
    statistics = _statistics(scanner, PartialCovariances(FoldMoments(), [rows]))
    return Findings.of(
        scanner, strategy, statistics, SketchRecord(Draws.all_of(rows), statistics.table.without_products())
    )


def by_qr_if_needed(scanner: Scanner, findings: Findings, grid: Grid) -> Findings:
    """Where Gram matrices are too coarse, start again from QR factors: of the rows in hand, or in one more scan.

    A sketch's rows will do only if the table's totals, which have lost their digits too, have no part in the fit.
    """
    statistics, settings = findings.statistics, findings.strategy.settings
    with scanner.stage("fit"):
        if findings.float32 or not findings.problem.loses_digits(grid.weakest(statistics.table)):
            return findings
        needs_totals = findings.is_sampled and (settings.corrects or bool(settings.refine_passes))
        if statistics.rows_in_hand() is not None and not needs_totals:
            statistics = statistics.with_qr()
        else:
            sums = scanner.scan(Covariances(scanner.width, scanner.folds, "qr"), "precise scan")
            statistics = _statistics(scanner, sums, by_qr=True)
    return replace(findings, problem=Findings.of(scanner, findings.strategy, statistics).problem)
