"""The scan that ends in a table's statistics: scoring and sampling it, or taking every row."""

from dataclasses import astuple, replace

import numpy as np

from spark_enet.core.data.blocks import Block, gather
from spark_enet.core.data.folds import FoldMoments
from spark_enet.core.gram.by_fold import fold_covariances
from spark_enet.core.gram.forms import sums_sparsely
from spark_enet.core.sampling.draws import Draws, by_priority, redesign, thin
from spark_enet.core.streams import stream
from spark_enet.errors import SparkEnetError
from spark_enet.limits import DENSE_FEATURES
from spark_enet.pipeline.plan.settings import Plan
from spark_enet.pipeline.prepare.levels import grams_and_levels
from spark_enet.pipeline.sample.scoring import Scoring
from spark_enet.pipeline.scanner import Scanner
from spark_enet.pipeline.scans.collect import Collect
from spark_enet.pipeline.scans.covariances import Covariances, PartialCovariances
from spark_enet.pipeline.scans.score import Score
from spark_enet.pipeline.statistics import Statistics
from spark_enet.pipeline.tuning.grid import Grid
from spark_enet.sources.base import Sample

MOST_SCORING_SCANS = 4
TRIAL_ROUNDS = 4


def score_and_sample(scanner: Scanner, plan: Plan, scoring: Scoring) -> Statistics:
    """Each scan stands alone, so the fit is one of the rows that the last scan saw, even if the table has changed."""
    design, probes, seed = scoring.design, scoring.sampling.probes, plan.settings.seed
    for _ in range(MOST_SCORING_SCANS):
        job = Score(
            scoring.scorer,
            design,
            probes.matrix,
            seed,
            f"score {scanner.scans}",
            scanner.folds,
            scoring.center,
            scoring.measures,
        )
        scored = scanner.scan(job, "score and sample")
        table, candidates = scanner.checked(scored.moments.total()), scored.candidates
        if table.rows <= plan.sketch_size:
            return whole_table(scanner, plan)
        with scanner.stage("fit"):
            draws = thin(candidates, design, stream(seed, "thin", scanner.scans))
            salvaged = draws is None and scoring.provisional
            draws = by_priority(candidates, design) if salvaged else draws
        if draws is not None:
            normalizer = float(candidates.totals[np.argmax(design.shares > 1e-9)])
            sampling = replace(
                scoring.sampling, candidates=len(candidates.marks), normalizer=normalizer, salvaged=salvaged
            )
            return Statistics(
                plan, scanner.folds, scored.moments, table, draws, sampling=sampling, measured=scored.measured
            )
        design = redesign(candidates, design)
    raise SparkEnetError(
        f"{MOST_SCORING_SCANS} scans in a row found a different table from the one before, so no sample could be "
        "drawn. Write the input to a table, or checkpoint it, and fit that; or use method='exact', which scans once."
    )


def every_row(scanner: Scanner, plan: Plan) -> Statistics:
    if scanner.source.columns.levels_unknown:
        grams = grams_and_levels(scanner)
        plan = replace(plan, settings=plan.settings.for_columns(scanner.source.columns))
    else:
        grams = _grams(scanner)
    with scanner.stage("fit"):
        moments = grams.finish(scanner.folds)
    rows = grams.rows[0] if grams.rows and not grams.moments.present() else None
    return Statistics(plan, scanner.folds, moments, scanner.checked(moments.total()), rows=rows)


def _grams(scanner: Scanner) -> PartialCovariances:
    """A table that may be over the budget, and that takes many rounds of tasks, is tried on one part first."""
    source, wide = scanner.source, scanner.width > DENSE_FEATURES
    job = Covariances(scanner.width, scanner.folds, sparse=sums_sparsely(scanner.width, source.density))
    if wide and scanner.parts.skips and scanner.parts.tasks > TRIAL_ROUNDS * source.cores:
        scanner.scan(job, "trial", Sample(1.0, 0, {scanner.parts.count // 2: 1.0}))
    return scanner.scan(job, "exact scan")


def whole_table(scanner: Scanner, plan: Plan, rows: Block | None = None) -> Statistics:
    """A table no larger than the sketch is its own sketch. The caller may have its `rows` already."""
    if rows is None:
        pieces = scanner.scan(Collect(plan.sketch_size + 1, scanner.folds), "collect")
        if not (found := sum(map(len, pieces))):
            raise scanner.no_rows()
        if found > plan.sketch_size:  # it has grown since it was counted
            return every_row(scanner, plan)
        rows = gather(pieces, np.arange(found))
    with scanner.stage("fit"):
        moments = fold_covariances(rows, scanner.folds)
    return Statistics(plan, scanner.folds, moments, scanner.checked(moments.total()), Draws.all_of(rows), rows)


def keep_digits(scanner: Scanner, statistics: Statistics, grid: Grid) -> Statistics:
    """Where Gram matrices are too coarse, start again from QR factors: of the rows in hand, or in one more scan."""
    with scanner.stage("fit"):
        surrogate = statistics.surrogate
        scaling, weakest = surrogate.scaling, min(grid.strengths(statistics.table), key=astuple)
        if not surrogate.plain.loses_digits(scaling.penalty(weakest), scaling.used):
            return statistics
        if not (statistics.exact or statistics.corrected or statistics.plan.settings.refine_passes):  # rows alone count
            return replace(statistics, by_qr=True)
    grams = PartialCovariances(FoldMoments(), [statistics.rows]) if statistics.rows is not None else None
    grams = grams or scanner.scan(Covariances(scanner.width, scanner.folds, by_qr=True), "precise scan")
    with scanner.stage("fit"):
        moments = grams.finish(scanner.folds, by_qr=True)
    sampled = None if statistics.exact else replace(statistics)  # a copy, without the cached matrices
    return replace(statistics, by_fold=moments, table=scanner.checked(moments.total()), by_qr=True, sampled=sampled)
