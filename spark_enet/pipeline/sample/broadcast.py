"""From the pilot's fit to the scan that is broadcast, with its scores, its emission rates and its probes."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments, combine
from spark_enet.core.gram.by_fold import covariance_of
from spark_enet.core.gram.forms import dense_gram_of
from spark_enet.core.linalg import Factor
from spark_enet.core.model.parameters import Parameters
from spark_enet.core.model.scaling import Scaling
from spark_enet.core.problems.problem import PilotEstimate, Problem
from spark_enet.core.problems.statistics import Probes
from spark_enet.core.sampling.importance import Importance, Norms, high_leverages, pilot_hessian
from spark_enet.core.sampling.posp import LEVERAGE, RESIDUAL, UNIFORM
from spark_enet.core.sampling.rates import EmissionRates
from spark_enet.core.sampling.unseen import UNSEEN_ROWS
from spark_enet.core.streams import stream
from spark_enet.pipeline.sample.pilot import Pilot
from spark_enet.pipeline.sample.pilot_fit import PilotFit
from spark_enet.pipeline.scanner import Scanner
from spark_enet.pipeline.scans.candidates import DrawCandidates
from spark_enet.pipeline.scans.covariances import Covariances
from spark_enet.pipeline.settings import Strategy
from spark_enet.sources.base import Summed

CALIBRATION_ROWS = 4000  # pilot rows scored to estimate the normalizer
ALONE = 0.9  # a pilot row of more leverage than this is the only one of its kind
SHARED_RANKS = (4, 12)  # of the norm, whose noise the residual's drowns, and of the leverage; small samples get more
NEAR_ZERO = 10.0  # standard deviations; uncentred, such a mean costs two digits
SOFT_DIRECTIONS = 16  # each costs O(p) a row, and takes a dimension out of what the sketch must estimate
SOFT_WIDTH = 400  # beyond this, 16 dimensions are too few to matter
SOFT_EXCESS = 1e-5  # below this (p / C0) (p / C), the fit is close enough without them


@dataclass(frozen=True)
class _Hessian:
    """M's `factor`, under the `scaling` of the `moments` that it came from.

    If those are the pilot's, `high_leverages` has its rows' leverages where they stand out, and zero elsewhere.
    """

    moments: Moments
    scaling: Scaling
    factor: Factor
    high_leverages: Array | None = None


def uniform_scan(scanner: Scanner, strategy: Strategy, counted: int) -> DrawCandidates:
    settings = strategy.settings
    scores = np.eye(3)[:, [UNIFORM]]
    rates = EmissionRates.estimate(
        strategy.sketch_size, settings.replacement, settings.shares(label_free=True), scores, counted
    )
    return DrawCandidates(None, rates, Probes(np.zeros((scanner.width, 0))), settings.seed, scanner.folds)


def optimal_scan(scanner: Scanner, strategy: Strategy, pilot: Pilot, fit: PilotFit) -> DrawCandidates:
    """Scores from M at the pilot's estimate.

    Tuning uses leverage alone, since residuals would leak held-out labels; unless the folds share the pilot's fit.
    """
    settings, rng = strategy.settings, stream(strategy.settings.seed, "projection")
    estimate = fit.estimate if scanner.folds is None or not fit.problem.pilot_fits_a_fold else None
    shares = settings.shares(label_free=estimate is None)
    with scanner.stage("pilot fit"):
        if settings.hessian == "full":
            hessian = _hessian(_table_moments(scanner, estimate), fit.problem, estimate)
        else:
            hessian = _hessian_from_pilot(pilot.rows, fit, estimate, rng)
        scaling = hessian.scaling
        are_small = not fit.asks_hessian and _samples_are_small(strategy, pilot)
        ranks = _ranks(strategy, shares, are_small)
        norms = Norms.of(scaling, hessian.factor, lopt=settings.method == "lopt", ranks=ranks, rng=rng)
        importance = Importance.of(scaling, _standardized(estimate, scaling), norms)
        if estimate is not None:
            importance = replace(importance, least_curvature=estimate.least_curvature)
        if settings.hessian == "pilot":
            importance = importance.with_unseen(
                np.flatnonzero(scaling.sd == 0), hessian.moments.feature_mean, pilot.rows
            )
        return DrawCandidates(
            importance,
            _rates(strategy, pilot, importance, shares, hessian.high_leverages),
            _probes(fit, hessian, are_small, rng),
            settings.seed,
            scanner.folds,
            center=_center(hessian.moments),
            requests=fit.requests,
            task_bytes=scanner.hessian_bytes(fit.requests),
        )


def _standardized(estimate: PilotEstimate | None, scaling: Scaling) -> Parameters:
    """Least squares needs no intercept of its own: its fit passes through the origin."""
    if estimate is None:
        return Parameters(np.zeros(len(scaling.used)))
    if estimate.request is None:
        return Parameters(scaling.theta(estimate.coefficients[0]))
    return scaling.standardized(estimate.request.in_data_units)


def _table_moments(scanner: Scanner, estimate: PilotEstimate | None) -> Moments:
    """In one more scan. They are weighted by the rows' curvatures, if those count."""
    job = Covariances(scanner.width)
    if estimate is None or estimate.least_curvature is None:
        return scanner.checked(scanner.scan(job, "hessian").finish(None).total())
    return scanner.checked(scanner.scan(Summed(partial(_curved_moments, estimate), job.task_bytes), "hessian"))


def _curved_moments(estimate: PilotEstimate, blocks: Iterable[Block]) -> Moments | None:
    return combine(covariance_of(estimate.weighted(block)) for block in blocks)


def _hessian(
    moments: Moments, problem: Problem[Any], estimate: PilotEstimate | None, pilot_rows: int | None = None
) -> _Hessian:
    """M = E[x x'] + the smooth penalty's curvature at the estimate, which is the paper's equation (13)."""
    for_scaling = problem.for_scaling(moments)
    scaling = Scaling.of(for_scaling, problem.objective)
    gram, curvature = dense_gram_of(scaling.joint, moments).hessian, np.zeros(moments.width)
    if estimate is not None:
        smooth_penalty = replace(scaling.penalty(estimate.strength), exact=False)
        curvature = smooth_penalty.curvature(scaling.theta(estimate.coefficients[0]))
    factor = Factor.of(gram, curvature) if pilot_rows is None else pilot_hessian(gram, curvature, pilot_rows)
    return _Hessian(for_scaling, scaling, factor)


def _hessian_from_pilot(
    rows: Block, fit: PilotFit, estimate: PilotEstimate | None, rng: np.random.Generator
) -> _Hessian:
    """What the pilot saw in one row may be that row alone, and not N / C0 like it. So M counts k rare rows as k - 1."""
    moments = fit.moments
    if estimate is not None and estimate.least_curvature is not None:
        moments = covariance_of(rows := estimate.weighted(rows))
    hessian = _hessian(moments, fit.problem, estimate, len(rows))
    leverages = high_leverages(rows, hessian.scaling, hessian.factor, rng)
    if leverages.any():
        kept = np.where(leverages < ALONE, 1.0 - leverages, 0.0)
        moments = covariance_of(replace(rows, w=rows.weights * kept).take(kept > 0))
        hessian = _hessian(moments, fit.problem, estimate, len(rows))
    return replace(hessian, high_leverages=leverages)


def _samples_are_small(strategy: Strategy, pilot: Pilot) -> bool:
    """Whether the corrected fit would gain by more work on each row."""
    width = pilot.rows.width
    return (
        strategy.settings.corrects
        and width <= SOFT_WIDTH
        and width**2 > SOFT_EXCESS * pilot.size * strategy.sketch_size
    )


def _ranks(strategy: Strategy, shares: Array, samples_are_small: bool) -> Array:
    """How many random directions estimate the norm, and how many the leverage. A score with no share needs none."""
    ranks = strategy.score_rank * (shares[[RESIDUAL, LEVERAGE]] > 0)
    if ranks.all() and strategy.settings.score_rank is None and not samples_are_small:
        return np.array(SHARED_RANKS)
    return ranks


def _rates(
    strategy: Strategy, pilot: Pilot, importance: Importance, shares: Array, leverages: Array | None
) -> EmissionRates:
    """The pilot's own scores estimate the normalizers. Unless some of its rows stand out, a part of it will do."""
    rows = replace(pilot.rows, w=pilot.rows.weights / pilot.sampling_weights)
    has_rare_rows = leverages is not None and leverages.any()
    part = slice(None, None, 1 if has_rare_rows else max(len(rows) // CALIBRATION_ROWS, 1))
    score, blocks = importance.for_partition(), rows.take(part).split(outputs=importance.matrix.shape[1])
    scores = np.hstack([score(block) for block in blocks])
    if leverages is not None:
        _leave_one_out(scores, leverages[part], mean_leverage=rows.width / len(rows))
    size, weights = strategy.sketch_size, pilot.sampling_weights[part]
    rates = EmissionRates.estimate(size, strategy.settings.replacement, shares, scores, pilot.table_rows, weights)
    if pilot.parts:
        return rates.for_partial_pilot(rows.nbytes / len(rows) * size, pilot.partition_rows, pilot.parts)
    return rates


def _leave_one_out(scores: Array, leverages: Array, mean_leverage: float) -> None:
    """Raise the pilot's scores, in place, to those of rows that had no part in M or in the fit.

    A row of leverage h would have h / (1 - h) without itself. The fit has taken up the residual of a row that stands
    out, so its residual score is put level with its leverage.

    `leverages` holds h, from 0 to 1, and is zero for an ordinary row. The leverage *score* is about C0 times h.
    """
    stands_out = leverages > 0
    in_hessian = np.where(leverages < ALONE, leverages, 0.0)
    scores[LEVERAGE] /= 1.0 - np.where(stands_out, in_hessian, min(mean_leverage, 1.0 - UNSEEN_ROWS))
    level = scores[RESIDUAL].sum() / max(scores[LEVERAGE].sum(), 1e-300)
    scores[RESIDUAL, stands_out] = np.maximum(scores[RESIDUAL], level * scores[LEVERAGE])[stands_out]


def _probes(fit: PilotFit, hessian: _Hessian, samples_are_small: bool, rng: np.random.Generator) -> Probes:
    """The pilot's fits and, for small samples, the soft directions: those of little curvature, in which errors grow."""
    width = fit.moments.width
    soft = np.zeros((width, min(SOFT_DIRECTIONS, width // 3) if samples_are_small else 0))
    if soft.size:
        soft = linalg.qr(hessian.factor.solve(rng.standard_normal(soft.shape)), mode="economic")[0]
    whole = () if fit.estimate is None else fit.estimate.coefficients
    return Probes(soft * hessian.scaling.inverse[:, None], whole, [each.coefficients for each in fit.by_fold])


def _center(moments: Moments) -> Array:
    """Where no mean is far from zero, the scan spares itself the copy that centring takes."""
    is_far = moments.mean**2 > NEAR_ZERO**2 * moments.variance
    return moments.mean if is_far.any() else np.zeros_like(moments.mean)
