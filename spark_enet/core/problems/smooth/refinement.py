"""Further scans toward the table's own fit. Each scan serves all the fits that still need it."""

from collections.abc import Callable, Mapping, Sequence

from spark_enet.core.model.parameters import Parameters
from spark_enet.core.problems.problem import Passes
from spark_enet.core.problems.smooth.fit import SmoothFit
from spark_enet.core.problems.smooth.path import SmoothPath
from spark_enet.core.problems.smooth.sample_loss import CorrectedLoss

PASSES_TO_TOL = 3  # after these, a fit that must be within `tol` takes its curvature from every row too

Fits = Mapping[int, SmoothFit]  # by position among the penalties


def finished(
    problem: SmoothPath,
    first_fits: Sequence[SmoothFit],
    passes: Passes,
    is_within: Callable[[SmoothFit, float], bool],
    *,
    can_refine: bool,
) -> list[SmoothFit]:
    """Refine a sample's fits by those passes. Where a sample will not do, finish on every row.

    `is_within` says whether a fit's estimated excess meets a tolerance.
    """
    fits, tol = dict(enumerate(first_fits)), problem.objective.tol
    goals = [tol**2] * passes.count + ([tol] * PASSES_TO_TOL if passes.until_tol else [])  # one for each pass
    for goal in goals if can_refine else ():
        smooth = {at: fit for at, fit in fits.items() if not fit.minimum.has_kinks}
        fits |= _refined(problem, {at: fit for at, fit in smooth.items() if not is_within(fit, goal)})

    def falls_short(fit: SmoothFit) -> bool:
        return not can_refine or fit.minimum.has_kinks or (passes.until_tol and not is_within(fit, tol))

    short = {at: fit for at, fit in fits.items() if falls_short(fit)}
    minima = problem.on_every_row([(fit.strength, fit.minimum.warm_start) for fit in short.values()])
    for (at, fit), minimum in zip(short.items(), minima, strict=True):
        fits[at] = SmoothFit(fit.strength, fit.penalty, minimum, None, fit.history + minimum.history)
    return list(fits.values())


def _refined(problem: SmoothPath, fits: Fits) -> Fits:
    """One pass: correct the sample at each fit, and fit it again. A step that has not gained is halved first."""

    def corrected_at(points: Mapping[int, Parameters]) -> dict[int, CorrectedLoss]:
        return dict(zip(points, problem.corrected_samples(list(points.values())), strict=True))

    samples = corrected_at({at: fit.minimum.parameters for at, fit in fits.items()})
    samples |= corrected_at({at: fit.halfway for at, fit in fits.items() if fit.has_overshot(samples[at])})
    return {
        at: fit.after_refining(samples[at], problem.minimize_sample(samples[at], fit.strength, None))
        for at, fit in fits.items()
    }
