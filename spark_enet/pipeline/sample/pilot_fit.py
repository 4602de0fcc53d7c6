"""The pilot's fit: the estimate b0 that the scores and the correction start from."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.folds import WHOLE, Subset
from spark_enet.core.data.moments import Moments
from spark_enet.core.gram.forms import gram_nanoseconds
from spark_enet.core.model.objective import Strength
from spark_enet.core.problems.choice import problem_of
from spark_enet.core.problems.problem import PilotEstimate, Problem
from spark_enet.core.problems.statistics import ExactStatistics, SampledStatistics
from spark_enet.core.solvers.loss_sums import LossRequest
from spark_enet.pipeline.findings import PilotRecord
from spark_enet.pipeline.sample.pilot import Pilot
from spark_enet.pipeline.scanner import Scanner
from spark_enet.pipeline.settings import Strategy
from spark_enet.pipeline.tuning.grid import Grid

HESSIAN_NANOSECONDS = 3000  # a row: about 300 dense features. Beyond that, a second scan costs less.


@dataclass(frozen=True)
class PilotFit:
    """The `moments` of the pilot's rows and their `problem`; its `estimate`; and, when tuning, one without each fold.

    A method that scores by leverage alone has no estimate. `shared_by` counts any folds that share the whole pilot's.
    """

    moments: Moments
    problem: Problem[Any]
    estimate: PilotEstimate | None = None
    by_fold: Sequence[PilotEstimate] = ()
    shared_by: int = 0

    @property
    def asks_hessian(self) -> bool:
        return any(request.damping is not None for request in self.requests)

    def record(self, pilot: Pilot) -> PilotRecord:
        """What must be remembered of the pilot, once its rows are gone."""
        from_parts, estimate = pilot.parts > 0, self.estimate
        if estimate is None:
            return PilotRecord(pilot.size, from_parts)
        products = estimate.products if from_parts else None
        return PilotRecord(
            pilot.size, from_parts, estimate.steps, products, estimate.has_kinks, estimate.least_curvature is not None
        )

    @property
    def requests(self) -> list[LossRequest]:
        """The sums that the scoring scan is to take. Both sides of a fold are measured at the fit that never saw it."""
        whole = tuple(Subset(fold, held_out=True) for fold in range(self.shared_by)) or (WHOLE,)
        sides = [whole, *((Subset(fold), Subset(fold, held_out=True)) for fold in range(len(self.by_fold)))]
        return [
            replace(estimate.request, subsets=subsets)
            for estimate, subsets in zip([self.estimate, *self.by_fold], sides, strict=True)
            if estimate and estimate.request and not estimate.has_kinks
        ]


def fit_pilot(scanner: Scanner, strategy: Strategy, pilot: Pilot, grid: Grid) -> PilotFit:
    """A pilot that is an earlier scan's sketch is fitted as one, with that scan's exact totals."""
    settings = strategy.settings
    with scanner.stage("pilot fit"):
        if pilot.earlier is None:
            statistics = ExactStatistics.of_rows(pilot.rows, scanner.folds)
            moments = scanner.checked(statistics.table)
            problem = problem_of(statistics, settings.objective).as_pilot()
        else:
            assert isinstance(pilot.earlier.statistics, SampledStatistics)
            moments = scanner.checked(pilot.earlier.statistics.drawn)
            problem = pilot.earlier.as_pilot()
        if not settings.fits_pilot:
            return PilotFit(moments, problem)
        strengths = sorted(set(grid.strengths(moments)), key=astuple)
        estimate = problem.pilot_estimate(_spread(strengths, problem.pilot_fits))
        if estimate.request is not None and not _hessian_pays(scanner, strategy):
            estimate = replace(estimate, request=replace(estimate.request, damping=None))
        folds = range(scanner.folds.count if scanner.folds and settings.corrects else 0)
        if not problem.pilot_fits_a_fold:
            return PilotFit(moments, problem, estimate, shared_by=len(folds))
        fewer = _spread(strengths, problem.pilot_fits_a_fold)
        by_fold = [_without(fold, problem, pilot.rows).pilot_estimate(fewer) for fold in folds]
    return PilotFit(moments, problem, estimate, by_fold)


def _hessian_pays(scanner: Scanner, strategy: Strategy) -> bool:
    """The full fit's answer needs one. A sampled fit of wide rows makes do with the gradient."""
    is_cheap = min(gram_nanoseconds(scanner.width, scanner.source.density)) <= HESSIAN_NANOSECONDS
    is_used = strategy.settings.corrects or strategy.settings.refine_passes != 0
    return strategy.refines_to_tol or (is_used and is_cheap)


def _spread(strengths: Sequence[Strength], most: int) -> list[Strength]:
    """At most that many, evenly from the first to the last."""
    return [strengths[at] for at in np.unique(np.linspace(0, len(strengths) - 1, most).astype(int))]


def _without(fold: int, problem: Problem[Any], rows: Block) -> Problem[Any]:
    """If the pilot has no row of another fold, its labels are set to zero, so that none of them reaches the fit."""
    if problem.statistics.by_fold.of(Subset(fold)) is None:
        return problem_of(ExactStatistics.of_rows(replace(rows, y=np.zeros(len(rows)))), problem.objective)
    return problem.restricted(Subset(fold))
