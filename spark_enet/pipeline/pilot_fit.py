"""The pilot's fit: the estimate b0 that the scores and the correction start from."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace

import numpy as np

from spark_enet.core.folds import fold_grams, gram_moments
from spark_enet.core.iterated import Descent, cold_start, descend
from spark_enet.core.iterated_sketch import SampleLoss
from spark_enet.core.matrices import Array
from spark_enet.core.moments import Moments
from spark_enet.core.objective import UNPENALISED, Objective, Strength
from spark_enet.core.sampling import Draws
from spark_enet.core.surrogate import Surrogate
from spark_enet.pipeline.grid import Grid
from spark_enet.pipeline.pilot import Pilot
from spark_enet.pipeline.scanner import Scanner
from spark_enet.pipeline.settings import Plan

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
    descent: Descent | None = None  # for a loss that is not quadratic


def fit_pilot(scanner: Scanner, plan: Plan, pilot: Pilot, grid: Grid) -> PilotFit:
    """A pilot that is an earlier scan's sketch is fitted as one, with that scan's exact totals."""
    settings, earlier = plan.settings, pilot.earlier
    with scanner.stage("pilot fit"):
        moments = earlier.sketch_moments if earlier else fold_grams(pilot.rows, scanner.folds)
        total = scanner.checked(moments.total())
        if not settings.fits_pilot:
            return PilotFit(total)

        def without(fold: int | None) -> Surrogate:
            if earlier and earlier.by_fold.total(without=fold):
                return earlier.surrogate if fold is None else earlier.surrogate_without(fold)
            training = total if fold is None else moments.total(without=fold)
            return Surrogate.exact(
                training or gram_moments(replace(pilot.rows, y=0 * pilot.rows.y)), settings.objective
            )

        ordered = sorted(set(grid.strengths(total)), key=astuple)
        if settings.objective.huber:
            return _iterated(pilot, total, ordered[0], settings.objective)
        coefficients, steps = _fit_some(without(None), ordered, MOST_FITS)
        folds = range(scanner.folds.count if scanner.folds and settings.corrects else 0)
        by_fold = [_fit_some(without(fold), ordered, MOST_FITS_A_FOLD)[0] for fold in folds]
    return PilotFit(total, coefficients, by_fold, ordered[0], steps)


def _iterated(pilot: Pilot, total: Moments, weakest: Strength, objective: Objective) -> PilotFit:
    """To a tolerance that is small beside the pilot's own error."""
    start = Surrogate.exact(total, replace(objective, tol=max(objective.tol, PILOT_TOL)))
    scaling, rows = start.scaling, Draws.all_of(pilot.rows)
    found = descend(SampleLoss(rows, scaling), scaling, weakest, cold_start(start.loss, scaling, weakest), 1.0)
    alike = replace(weakest, reg_param=weakest.reg_param * found.v[-1])  # its weight against a unit curvature
    return PilotFit(total, [scaling.coefficients(found.v[:-2])], (), alike, len(found.history), found)


def _fit_some(surrogate: Surrogate, ordered: Sequence[Strength], most: int) -> tuple[list[Array], int]:
    """Coefficients for at most `most` strengths, spread from the weakest to the strongest; and the weakest's steps."""
    solutions = surrogate.fit([ordered[i] for i in np.unique(np.linspace(0, len(ordered) - 1, most).astype(int))])
    return [surrogate.scaling.coefficients(found.theta) for found in solutions], solutions[0].steps
