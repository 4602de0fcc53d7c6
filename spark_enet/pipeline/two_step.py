"""The paper's two-step algorithm: pilot, broadcast, score and sample, fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from spark_enet.core.blocks import Array, gather
from spark_enet.core.folds import Folds
from spark_enet.core.moments import Moments, combine, gram_moments
from spark_enet.core.objective import Strength, residual_vector
from spark_enet.core.sampling import Draws, redesign, stream, thin
from spark_enet.errors import SparkEnetError
from spark_enet.pipeline.evidence import Evidence, fold_grams, without
from spark_enet.pipeline.finish import finish
from spark_enet.pipeline.journal import Journal
from spark_enet.pipeline.pilot import Scoring, draw_pilot, fit_pilot, pilot_scoring, uniform_scoring
from spark_enet.pipeline.result import Fit
from spark_enet.pipeline.scans import Collect, Gram, Score
from spark_enet.pipeline.settings import Plan, Settings
from spark_enet.sources.base import Source

# The strengths to fit. An automatic path depends on the data, so it is asked first of the pilot, then of the table.
Grid = Callable[[Moments], Sequence[Strength]]

MOST_PILOT_FITS = 6
MOST_PILOT_FITS_A_FOLD = 3
MOST_SCORING_SCANS = 4


def fit(source: Source, settings: Settings, strengths: Sequence[Strength]) -> list[Fit]:
    """A fit for each strength, all from the same scans."""
    journal = Journal(source)
    return finish(journal, survey(journal, settings.plan(journal.width), lambda _: strengths), strengths)


def survey(journal: Journal, plan: Plan, grid: Grid, folds: Folds | None = None) -> Evidence:
    """Scan the table for all that the final fit needs."""
    settings = plan.settings
    if settings.method == "exact":
        return _exact(journal, plan, folds)
    counted = journal.count()
    if counted <= plan.sketch_size:
        return _whole(journal, plan, folds)
    label = residual_vector(np.zeros(journal.width))[:, None]
    if settings.method == "uniform":
        return _score_and_sample(journal, plan, uniform_scoring(plan, journal.width, counted), label, folds)

    # 1. Draw C0 rows uniformly, and fit them by damped Newton.
    pilot = draw_pilot(journal, plan, counted, folds)
    with journal.stage("pilot fit"):
        by_fold = fold_grams(pilot.rows, folds)
        moments = journal.checked(combine(by_fold))
        fits = []
        if settings.fits_pilot:
            strengths = grid(moments)
            fits.append(fit_pilot(moments, settings.objective, strengths, MOST_PILOT_FITS))
            for fold in range(folds.count if folds and settings.corrects else 0):
                training = without(by_fold, fold) or gram_moments(replace(pilot.rows, y=0 * pilot.rows.y))
                fits.append(fit_pilot(training, settings.objective, strengths, MOST_PILOT_FITS_A_FOLD))
    if settings.hessian == "full":
        moments = journal.checked(combine(journal.scan(Gram(journal.width), "hessian").finish(None)))

    # 2. The estimate and M^-1 go to the executors. Residuals would carry held-out labels into every fold's draw.
    with journal.stage("pilot fit"):
        scoring = pilot_scoring(plan, pilot, moments, fits[0] if fits and folds is None else None)
    groups = [label, *(found.probes for found in fits), scoring.soft_directions]
    ends = np.cumsum([group.shape[1] for group in groups])
    pilot_size = pilot.size
    del pilot, by_fold, moments  # the sketch is about to need the memory

    # 3 and 4. Score every row and sample by the scores, in one scan. `finish` is step 5.
    evidence = _score_and_sample(journal, plan, scoring, np.hstack(groups), folds)
    return replace(
        evidence,
        pilot_size=pilot_size,
        pilot_fit=fits[0] if fits else None,
        fold_probes=[np.r_[0, start:stop] for start, stop in pairwise(ends[1:-1])],
    )


def _score_and_sample(journal: Journal, plan: Plan, scoring: Scoring, probes: Array, folds: Folds | None) -> Evidence:
    """Each scan stands alone, so the fit is one of the rows that the last scan saw, even if the table has changed."""
    design, seed = scoring.design, plan.settings.seed
    for attempt in range(MOST_SCORING_SCANS):
        stage = f"score {attempt}"
        scored = journal.scan(Score(scoring.scorer, design, probes, seed, stage, folds), "score and sample")
        table = journal.checked(combine(scored.moments))
        if table.rows <= plan.sketch_size:
            return _whole(journal, plan, folds)
        with journal.stage("fit"):
            draws = thin(scored.candidates, design, stream(seed, "thin", attempt))
        if draws is not None:
            normalizer = float(scored.candidates.totals[np.argmax(design.shares > 1e-9)])
            return Evidence(plan, scored.moments, draws, candidates=len(scored.candidates.marks), normalizer=normalizer)
        design = redesign(scored.candidates, design)
    raise SparkEnetError(
        f"{MOST_SCORING_SCANS} scans in a row found a different table from the one before, so no sample could be "
        "drawn. Write the input to a table, or checkpoint it, and fit that; or use method='exact', which scans once."
    )


def _exact(journal: Journal, plan: Plan, folds: Folds | None) -> Evidence:
    grams = journal.scan(Gram(journal.width, folds), "exact scan")
    with journal.stage("fit"):
        moments = grams.finish(folds)
    journal.checked(combine(moments))
    return Evidence(plan, moments, None, rows=None if grams.moments or not grams.rows else grams.rows[0])


def _whole(journal: Journal, plan: Plan, folds: Folds | None) -> Evidence:
    """A table no larger than the sketch is its own sketch."""
    pieces = journal.scan(Collect(plan.sketch_size + 1, folds), "collect")
    found = sum(map(len, pieces))
    if not 0 < found <= plan.sketch_size:
        if found:  # it has grown since it was counted
            return _exact(journal, plan, folds)
        raise journal.no_rows()
    with journal.stage("fit"):
        rows = gather(pieces, np.arange(found))
        moments = fold_grams(rows, folds)
    journal.checked(combine(moments))
    return Evidence(plan, moments, Draws(rows, np.full(found, 1.0 / found), np.ones(found), False), rows=rows)
