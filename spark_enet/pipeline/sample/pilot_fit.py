"""The pilot's fit: the estimate b0 that the scores and the correction start from."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace

import numpy as np

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.folds import FoldMoments, Subset
from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments
from spark_enet.core.data.typical_labels import TypicalLabels
from spark_enet.core.gram.by_fold import covariance_of, fold_covariances
from spark_enet.core.model.objective import UNPENALISED, Objective, Strength
from spark_enet.core.model.scaling import Scaling
from spark_enet.core.problems.sample_loss import SampleLoss, cold_start, descend
from spark_enet.core.problems.surrogate import Surrogate
from spark_enet.core.sampling.draws import Draws
from spark_enet.core.solvers.loss_sums import Measure
from spark_enet.core.solvers.proximal_newton import Minimum
from spark_enet.pipeline.plan.settings import Plan
from spark_enet.pipeline.sample.pilot import Pilot
from spark_enet.pipeline.scanner import Scanner
from spark_enet.pipeline.scans.remeasure import Measures
from spark_enet.pipeline.tuning.grid import Grid

PILOT_TOL = 1e-3
MOST_FITS, MOST_FITS_A_FOLD = 6, 3  # each becomes a probe, which costs O(p) a row


@dataclass(frozen=True)
class PilotFit:
    """Coefficients in the data's units, the `weakest` penalty's first; and, when tuning, those without each fold."""

    moments: Moments
    coefficients: Sequence[Array] = ()
    by_fold: Sequence[Sequence[Array]] = ()
    weakest: Strength = UNPENALISED
    steps: int = 0
    minimum: Minimum | None = None  # for a loss that is not quadratic,
    measures: Measures | None = None  # whose sums the scan takes at these fits
    typical: TypicalLabels | None = None


def fit_pilot(scanner: Scanner, plan: Plan, pilot: Pilot, grid: Grid) -> PilotFit:
    """A pilot that is an earlier scan's sketch is fitted as one, with that scan's exact totals."""
    settings, earlier = plan.settings, pilot.earlier
    with scanner.stage("pilot fit"):
        moments = earlier.sketch_moments if earlier else fold_covariances(pilot.rows, scanner.folds)
        total = scanner.checked(moments.total())
        if not settings.fits_pilot:
            return PilotFit(total)

        def without(fold: int | None) -> Surrogate:
            if earlier and earlier.by_fold.total(without=fold):
                return earlier.surrogate if fold is None else earlier.surrogate_without(fold)
            training = total if fold is None else moments.total(without=fold)
            return Surrogate.exact(
                training or covariance_of(replace(pilot.rows, y=0 * pilot.rows.y)), settings.objective
            )

        ordered = sorted(set(grid.strengths(total)), key=astuple)
        folds = range(scanner.folds.count if scanner.folds and settings.corrects else 0)
        if settings.objective.huber:
            return _iterated(pilot.rows, moments, folds, ordered[0], settings.objective)
        coefficients, steps = _fit_some(without(None), ordered, MOST_FITS)
        by_fold = [_fit_some(without(fold), ordered, MOST_FITS_A_FOLD)[0] for fold in folds]
    return PilotFit(total, coefficients, by_fold, ordered[0], steps)


def _iterated(rows: Block, moments: FoldMoments, folds: range, weakest: Strength, objective: Objective) -> PilotFit:
    """To a tolerance that is small beside the pilot's own error."""
    assert objective.huber is not None
    loss, objective = objective.huber, replace(objective, tol=max(objective.tol, PILOT_TOL))
    typical, total = TypicalLabels.of(rows.y, rows.weights), moments.total()
    assert total is not None

    def fit(subset: Subset) -> tuple[Minimum, Measure]:
        own, table = rows if subset.is_whole else rows.take(np.flatnonzero(subset.holds(rows))), moments.of(subset)
        if table is None:  # the pilot has no row of another fold
            own = replace(rows, y=0 * rows.y)
            table = covariance_of(own)
        labels = TypicalLabels.of(own.y, own.weights)
        scaling = Scaling.of(labels.for_scaling(table), objective)
        start = cold_start(Surrogate.exact(table, objective), table, labels, weakest)
        found = descend(SampleLoss(Draws.all_of(own), scaling, labels.fence), scaling, weakest, start, warm=False)
        return found, Measure(loss, scaling.about_origin(found.parameters), scaling.origin, typical.fence)

    fits = {fold: fit(Subset(fold)) for fold in (None, *folds)}
    found, measure = fits[None]
    alike = replace(weakest, reg_param=weakest.reg_param * found.parameters.scale)  # against a unit curvature
    by_fold = [[fits[fold][1].parameters.coefficients] for fold in folds]
    measures = {fold: measure for fold, (minimum, measure) in fits.items() if not minimum.collapsed}
    coefficients, steps = [measure.parameters.coefficients], len(found.history)
    return PilotFit(typical.for_scaling(total), coefficients, by_fold, alike, steps, found, measures, typical)


def _fit_some(surrogate: Surrogate, ordered: Sequence[Strength], most: int) -> tuple[list[Array], int]:
    """Coefficients for at most `most` strengths, spread from the weakest to the strongest; and the weakest's steps."""
    solutions = surrogate.fit([ordered[i] for i in np.unique(np.linspace(0, len(ordered) - 1, most).astype(int))])
    return [surrogate.scaling.coefficients(found.theta) for found in solutions], solutions[0].steps
