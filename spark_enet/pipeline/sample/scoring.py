"""From the pilot's fit to what is broadcast: the scores, the rate at which to emit rows, and the probes."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from spark_enet.core.data.centered import Centered
from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments
from spark_enet.core.gram.by_fold import covariance_of
from spark_enet.core.gram.forms import dense_gram_of
from spark_enet.core.linalg import Factor
from spark_enet.core.model.scaling import Scaling, residual_vector
from spark_enet.core.sampling.draws import Design
from spark_enet.core.sampling.scores import (
    LEVERAGE,
    RESIDUAL,
    UNIFORM,
    UNSEEN_ROWS,
    Scorer,
    high_leverages,
    pilot_hessian,
)
from spark_enet.core.streams import stream
from spark_enet.pipeline.plan.settings import Plan
from spark_enet.pipeline.sample.pilot import Pilot
from spark_enet.pipeline.sample.pilot_fit import PilotFit
from spark_enet.pipeline.sample.probes import Probes
from spark_enet.pipeline.scanner import Scanner
from spark_enet.pipeline.scans.covariances import Covariances
from spark_enet.pipeline.scans.remeasure import Measures
from spark_enet.pipeline.statistics import Sampling

CALIBRATION_ROWS = 4000  # pilot rows scored to estimate the normalizer
ALONE = 0.9  # a pilot row of more leverage than this is the only one of its kind
SHARED_RANKS = (4, 12)  # of the norm, whose noise the residual's drowns, and of the leverage; small samples get more
NEAR_ZERO = 10.0  # standard deviations; uncentred, such a mean costs two digits
SOFT_DIRECTIONS = 16  # each costs O(p) a row, and takes a dimension out of what the sketch must estimate
SOFT_WIDTH = 400  # beyond this, 16 dimensions are too few to matter
SOFT_EXCESS = 1e-5  # below this (p / C0) (p / C), the fit is close enough without them


@dataclass(frozen=True)
class Scoring:
    scorer: Scorer | None
    design: Design
    sampling: Sampling
    provisional: bool = False  # the pilot may prove not to be typical
    center: Array | None = None
    measures: Measures | None = None


def uniform_scoring(plan: Plan, width: int, counted: int) -> Scoring:
    settings = plan.settings
    scores = np.eye(3)[:, [UNIFORM]]
    design = Design.estimate(plan.sketch_size, settings.replacement, settings.shares(label_free=True), scores, counted)
    return Scoring(None, design, Sampling(Probes(np.zeros((width + 1, 0)))))


def optimal_scoring(scanner: Scanner, plan: Plan, pilot: Pilot, fit: PilotFit) -> Scoring:
    """Scores from M at the pilot's estimate. Tuning uses leverage alone: residuals would leak held-out labels."""
    moments, label_free = fit.moments, not fit.coefficients or scanner.folds is not None
    if plan.settings.hessian == "full":
        moments = scanner.checked(scanner.scan(Covariances(scanner.width), "hessian").finish(None).total())
    with scanner.stage("pilot fit"):
        return _scoring(plan, pilot, moments, fit, label_free)


def _scoring(plan: Plan, pilot: Pilot, moments: Moments, fit: PilotFit, label_free: bool) -> Scoring:
    settings, width, rows = plan.settings, moments.width, pilot.rows
    rng, from_pilot = stream(settings.seed, "projection"), settings.hessian == "pilot"
    shares, own = settings.shares(label_free=label_free), np.zeros(len(rows))

    def hessian_of(moments: Moments) -> tuple[Scaling, Array, Factor]:
        scaling = Scaling.of(fit.typical.for_scaling(moments) if fit.typical else moments, settings.objective)
        theta = np.zeros(width) if label_free else scaling.theta(fit.coefficients[0])
        curvature = 0.0 * theta if label_free else replace(scaling.penalty(fit.weakest), exact=False).curvature(theta)
        gram = dense_gram_of(scaling, moments).hessian
        return scaling, theta, pilot_hessian(gram, curvature, len(rows)) if from_pilot else Factor.of(gram, curvature)

    scaling, theta, hessian = hessian_of(moments)
    if from_pilot:
        own = high_leverages(rows, scaling, hessian, rng)
    if own.any():
        # What the pilot saw in one row may be that row alone, not N / C0 like it. So it counts k rows as k - 1.
        kept = np.where(own < ALONE, 1.0 - own, 0.0)
        moments = covariance_of(replace(rows, w=rows.weights * kept).take(kept > 0))
        scaling, theta, hessian = hessian_of(moments)
    lopt = settings.method == "lopt"
    helpful = settings.corrects and width <= SOFT_WIDTH and width**2 > SOFT_EXCESS * pilot.size * plan.sketch_size
    ranks = plan.score_rank * (shares[[RESIDUAL, LEVERAGE]] > 0)
    if ranks.all() and settings.score_rank is None and not helpful:
        ranks = np.array(SHARED_RANKS)
    scorer = Scorer.build(scaling, hessian, theta, lopt=lopt, ranks=ranks, rng=rng)
    gradient = _gradient(fit, settings.objective.fit_intercept) if fit.coefficients and not fit.minimum else None
    if fit.minimum is not None and (loss := settings.objective.huber) is not None:
        own_scaling = Scaling.of(fit.moments, settings.objective)
        point = scaling.standardized(own_scaling.in_data_units(fit.minimum.parameters))
        scorer = replace(scorer, shift=point.intercept, clip=loss.epsilon * point.scale)
        gradient = fit.minimum.model.gradient.coefficients * own_scaling.scale[:-1]
    if from_pilot:
        scorer = scorer.with_unseen(np.flatnonzero(scaling.sd[:-1] == 0), moments.mean, rows)
    scores, expansion = _as_if_new(scorer, pilot, own, from_pilot)
    design = Design.estimate(plan.sketch_size, settings.replacement, shares, scores, pilot.table_rows, expansion)
    if pilot.parts:
        design = design.hedged(rows.nbytes / len(rows) * plan.sketch_size, pilot.task_rows, pilot.parts)

    soft = np.zeros((width + 1, min(SOFT_DIRECTIONS, width // 3) if helpful else 0))
    if soft.size:
        soft[:-1] = linalg.qr(hessian.solve(rng.standard_normal(soft[:-1].shape)), mode="economic")[0]
    probes = Probes(soft * scaling.inverse[:, None], fit.coefficients, fit.by_fold)
    sampling = Sampling(probes, pilot.size, fit.steps, pilot_gradient=gradient if pilot.parts else None)
    sampling = replace(sampling, measures=fit.measures, collapsed=bool(fit.minimum and fit.minimum.collapsed))
    center = _center(fit.typical.for_scaling(moments) if fit.typical else moments)
    return Scoring(scorer, design, sampling, pilot.parts > 0, center, fit.measures)


def _center(pilot: Moments) -> Array:
    """Where no mean is far from zero, the scan spares itself the copy that centring takes."""
    return pilot.mean * bool((pilot.mean**2 > NEAR_ZERO**2 * pilot.variance).any())


def _gradient(fit: PilotFit, centred: bool) -> Array:
    vector, mean = residual_vector(fit.coefficients[0]), fit.moments.mean
    return fit.moments.probed(vector[:, None]).products[:, 0] + (not centred) * mean * (mean @ vector)


def _as_if_new(scorer: Scorer, pilot: Pilot, own: Array, made_hessian: bool) -> tuple[Array, Array]:
    """The pilot's scores, as a sample of the table's, and how many rows each stands for.

    A row that had a part in the fit scores less than a new one.
    """
    rows, expansion = replace(pilot.rows, w=pilot.rows.weights / pilot.expansion), pilot.expansion
    if not own.any():  # then a part of it will do
        part = slice(None, None, max(len(rows) // CALIBRATION_ROWS, 1))
        rows, own, expansion = rows.take(part), own[part], expansion[part]
    score = scorer.for_task()
    scores = np.hstack(
        [score(block, Centered.of(block, scorer.origin)) for block in rows.split(outputs=scorer.matrix.shape[1])]
    )
    if made_hessian:
        typical = min(rows.width / len(pilot.rows), 1.0 - UNSEEN_ROWS)
        scores[LEVERAGE] /= 1.0 - np.where(own > 0, own * (own < ALONE), typical)
        # The fit has taken up such a row's residual, so its residual score is put level with its leverage.
        level = scores[RESIDUAL].sum() / max(scores[LEVERAGE].sum(), 1e-300)
        scores[RESIDUAL] = np.maximum(scores[RESIDUAL], level * scores[LEVERAGE] * (own > 0))
    return scores, expansion
