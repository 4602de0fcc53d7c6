"""Further scans toward the table's own fit. Each scan serves all the fits that still need it."""

from __future__ import annotations

from collections.abc import Callable, Mapping

from spark_enet.core.model.parameters import Parameters
from spark_enet.core.problems.smooth.fit import SmoothFit
from spark_enet.core.problems.smooth.path import SmoothPath
from spark_enet.core.problems.smooth.sample_loss import CorrectedLoss

SHORTER_STEPS = (1 / 2, 1 / 8, 1 / 64, 1 / 1024)  # shares of a step that overshot. Each that is tried costs a scan.

Fits = Mapping[int, SmoothFit]  # by position. They are of the problem that scans, or of one on some of its rows.


def refined(problem: SmoothPath, fits: Fits, passes: int, is_done: Callable[[SmoothFit], bool]) -> Fits:
    """After at most that many passes. A loss that has kinks at a fit cannot be corrected there."""
    active = fits
    for _ in range(passes):
        active = {at: fit for at, fit in active.items() if not fit.minimum.has_kinks and not is_done(fit)}
        active = _after_a_pass(problem, active)
        fits = {**fits, **active}
    return fits


def _after_a_pass(problem: SmoothPath, fits: Fits) -> Fits:
    """Correct the sample at each fit, and fit it again. A step that has not gained is shortened first."""

    def corrected_at(points: Mapping[int, Parameters]) -> dict[int, CorrectedLoss]:
        samples = problem.corrected_samples([(fits[at].problem, point) for at, point in points.items()])
        return dict(zip(points, samples, strict=True))

    samples = corrected_at({at: fit.minimum.parameters for at, fit in fits.items()})
    for share in SHORTER_STEPS:
        samples |= corrected_at({at: fit.part_way(share) for at, fit in fits.items() if fit.has_overshot(samples[at])})
    return {
        at: fit.after_refining(samples[at], fit.problem.minimize_sample(samples[at], fit.strength, None))
        for at, fit in fits.items()
    }


def finished_on_every_row(problem: SmoothPath, fits: Fits) -> Fits:
    """For fits that a sample will not do for."""
    minima = problem.on_every_row([(fit.problem, fit.strength, fit.minimum.warm_start) for fit in fits.values()])
    return {
        at: SmoothFit(fit.problem, fit.strength, minimum, None, fit.history + minimum.history)
        for (at, fit), minimum in zip(fits.items(), minima, strict=True)
    }
