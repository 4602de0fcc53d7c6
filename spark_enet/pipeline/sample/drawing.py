"""The scan that scores every row and draws the sketch."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import add

from spark_enet.core.data.folds import WHOLE, Subset
from spark_enet.core.gram.by_fold import fold_covariances
from spark_enet.core.model.scaling import Scaling
from spark_enet.core.problems.least_squares.surrogate import proximal_weight
from spark_enet.core.problems.statistics import SampledStatistics
from spark_enet.core.sampling.draws import Draws
from spark_enet.core.sampling.thinning import by_priority, revised_rates, thin
from spark_enet.core.solvers.loss_sums import ExpansionPoint, LossRequest, LossSums
from spark_enet.core.streams import stream
from spark_enet.errors import SparkEnetError
from spark_enet.pipeline.exact import whole_table
from spark_enet.pipeline.findings import Findings, PilotRecord, SketchRecord
from spark_enet.pipeline.scanner import Scanner
from spark_enet.pipeline.scans.candidates import DrawCandidates
from spark_enet.pipeline.scans.losses import Totals
from spark_enet.pipeline.settings import Strategy

MOST_SCORING_SCANS = 4
ENOUGH = 0.5  # of the sketch's size, where the scores follow the curvature


def score_and_sample(scanner: Scanner, strategy: Strategy, job: DrawCandidates, pilot: PilotRecord) -> Findings:
    """Run the scan, and thin its candidates to the sketch. If they are too few, run it again at better rates.

    Each scan stands alone, so the fit is one of the rows that the last scan saw, even if the table has changed.
    """
    for _ in range(MOST_SCORING_SCANS):
        rates = job.rates
        drawn = scanner.scan(replace(job, stage=f"score {scanner.scans}"), "score and sample")
        table, candidates = scanner.checked(drawn.totals.moments.total()), drawn.candidates
        if table.rows <= strategy.sketch_size:
            return whole_table(scanner, strategy)
        with scanner.stage("fit"):
            draws = thin(candidates, rates, stream(job.seed, "thin", scanner.scans))
            is_short = draws is None and (pilot.from_parts or pilot.follow_curvature)
            if is_short:
                draws = by_priority(candidates, rates)
            if draws is not None and pilot.follow_curvature:
                is_short = len(draws) < ENOUGH * rates.size
            if draws is not None:
                statistics = _sampled_statistics(scanner, strategy, job, pilot, drawn.totals, draws)
                sampling = SketchRecord(
                    draws,
                    table,
                    statistics.proximal_weight if statistics.corrected else None,
                    pilot,
                    candidates=len(candidates.marks),
                    normalizer=float(candidates.normalizers[rates.main_score]),
                    is_short=is_short,
                )
                return Findings.of(scanner, strategy, statistics, sampling)
        job = replace(job, rates=revised_rates(candidates, rates))
    raise SparkEnetError(
        f"{MOST_SCORING_SCANS} scans in a row found a different table from the one before, so no sample could be "
        "drawn. Write the input to a table, or checkpoint it, and fit that; or use method='exact', which scans once."
    )


def _sampled_statistics(
    scanner: Scanner, strategy: Strategy, job: DrawCandidates, pilot: PilotRecord, totals: Totals, draws: Draws
) -> SampledStatistics:
    table, expansions = scanner.checked(totals.moments.total()), _expansions(job.requests, totals.losses or [])
    return SampledStatistics(
        table=table,
        folds=scanner.folds,
        by_fold=totals.moments,
        labels=scanner.tally.labels,
        draws=draws,
        drawn_by_fold=fold_covariances(draws.rows, scanner.folds),
        corrected=strategy.settings.corrects,
        proximal_weight=proximal_weight(Scaling.of(table, strategy.settings.objective), draws, pilot.size),
        probes=job.probes,
        expansions=expansions if strategy.settings.corrects else {},
        at_pilot=expansions.get(WHOLE),
        pilot_has_kinks=pilot.has_kinks,
    )


def _expansions(requests: Sequence[LossRequest], losses: Sequence[LossSums]) -> dict[Subset, ExpansionPoint]:
    """Folds that were all measured at one point add up to the whole table, and to each one's training rows."""
    asked = [(request, subset) for request in requests for subset in request.subsets]
    expansions = {subset: request.expansion(sums) for (request, subset), sums in zip(asked, losses, strict=True)}
    if len(requests) == 1 and WHOLE not in expansions and all(subset.held_out for subset in expansions):
        for fold in (None, *range(len(losses))):
            others = (sums for at, sums in enumerate(losses) if at != fold)
            expansions[Subset(fold)] = requests[0].expansion(reduce(add, others))
    return expansions
