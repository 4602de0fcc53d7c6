"""The scan that scores every row and draws the sketch."""

from dataclasses import replace

from spark_enet.core.data.folds import WHOLE
from spark_enet.core.gram.by_fold import fold_covariances
from spark_enet.core.model.scaling import Scaling
from spark_enet.core.problems.least_squares.surrogate import proximal_weight
from spark_enet.core.problems.statistics import SampledStatistics
from spark_enet.core.sampling.draws import Draws
from spark_enet.core.sampling.thinning import by_priority, revised_rates, thin
from spark_enet.core.streams import stream
from spark_enet.errors import SparkEnetError
from spark_enet.pipeline.exact import whole_table
from spark_enet.pipeline.findings import Findings, PilotRecord, SketchRecord
from spark_enet.pipeline.scanner import Scanner
from spark_enet.pipeline.scans.candidates import DrawCandidates, DrawnBatch
from spark_enet.pipeline.settings import Strategy

MOST_SCORING_SCANS = 4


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
            is_short = draws is None and pilot.from_parts
            if is_short:
                draws = by_priority(candidates, rates)
            if draws is not None:
                statistics = _sampled_statistics(scanner, strategy, job, pilot, drawn, draws)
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
    scanner: Scanner, strategy: Strategy, job: DrawCandidates, pilot: PilotRecord, drawn: DrawnBatch, draws: Draws
) -> SampledStatistics:
    table = scanner.checked(drawn.totals.moments.total())
    asked = [(request, subset) for request in job.requests for subset in request.subsets]
    answers = zip(asked, drawn.totals.losses or (), strict=True)
    expansions = {subset: request.expansion(sums) for (request, subset), sums in answers}
    return SampledStatistics(
        table=table,
        folds=scanner.folds,
        by_fold=drawn.totals.moments,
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
