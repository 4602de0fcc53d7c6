"""The scan that scores every row and draws the sketch."""

from spark_enet.core.data.folds import WHOLE
from spark_enet.core.gram.by_fold import fold_covariances
from spark_enet.core.model.scaling import Scaling
from spark_enet.core.problems.least_squares.surrogate import proximal_weight
from spark_enet.core.problems.statistics import SampledStatistics
from spark_enet.core.sampling.draws import Draws
from spark_enet.core.sampling.thinning import by_priority, redesign, thin
from spark_enet.core.streams import stream
from spark_enet.errors import SparkEnetError
from spark_enet.pipeline.exact import whole_table
from spark_enet.pipeline.findings import Findings, Sampling
from spark_enet.pipeline.plan.settings import Plan
from spark_enet.pipeline.sample.scoring import Scoring
from spark_enet.pipeline.scanner import Scanner
from spark_enet.pipeline.scans.score import Score, Scored

MOST_SCORING_SCANS = 4


def score_and_sample(scanner: Scanner, plan: Plan, scoring: Scoring) -> Findings:
    """Each scan stands alone, so the fit is one of the rows that the last scan saw, even if the table has changed."""
    design, seed = scoring.design, plan.settings.seed
    for _ in range(MOST_SCORING_SCANS):
        job = Score(
            scoring.scorer,
            design,
            scoring.probes.matrix,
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
            is_short = draws is None and scoring.from_parts
            if is_short:
                draws = by_priority(candidates, design)
            if draws is not None:
                statistics = _sampled_statistics(scanner, plan, scoring, scored, draws)
                sampling = Sampling(
                    draws,
                    table,
                    statistics.proximal_weight if statistics.corrected else None,
                    scoring.pilot,
                    candidates=len(candidates.marks),
                    normalizer=float(candidates.normalizers[design.main_score]),
                    is_short=is_short,
                )
                return Findings.of(scanner, plan, statistics, sampling)
        design = redesign(candidates, design)
    raise SparkEnetError(
        f"{MOST_SCORING_SCANS} scans in a row found a different table from the one before, so no sample could be "
        "drawn. Write the input to a table, or checkpoint it, and fit that; or use method='exact', which scans once."
    )


def _sampled_statistics(
    scanner: Scanner, plan: Plan, scoring: Scoring, scored: Scored, draws: Draws
) -> SampledStatistics:
    table = scanner.checked(scored.moments.total())
    expansions = {} if scored.measured is None else scored.measured.expansions(scoring.measures)
    return SampledStatistics(
        table=table,
        folds=scanner.folds,
        by_fold=scored.moments,
        labels=scanner.tally.labels,
        draws=draws,
        drawn_by_fold=fold_covariances(draws.rows, scanner.folds),
        corrected=plan.settings.corrects,
        proximal_weight=proximal_weight(Scaling.of(table, plan.settings.objective), draws, scoring.pilot.size),
        probes=scoring.probes,
        expansions=expansions if plan.settings.corrects else {},
        at_pilot=expansions.get(WHOLE),
        pilot_collapsed=scoring.pilot.collapsed,
    )
