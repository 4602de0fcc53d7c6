"""The final fit and its refinement for a loss that no single scan settles. The stages before them are the same."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spark_enet.core.certificate import Point, stationarity
from spark_enet.core.inference import Errors, noise_variances
from spark_enet.core.iterated import WARM, Descent, Guess, Landscape, Local, Measure, Totals, cold_start, descend
from spark_enet.core.iterated_sketch import Anchor, SampleError, SampleLoss, ridge_of
from spark_enet.core.matrices import Array
from spark_enet.core.moments import combine, gram_is_sparse
from spark_enet.core.newton import Solution
from spark_enet.core.objective import Scaling, Strength
from spark_enet.core.sampling import Draws
from spark_enet.core.surrogate import Surrogate
from spark_enet.core.threads import small_solves
from spark_enet.errors import InputError
from spark_enet.pipeline.estimate import Estimate
from spark_enet.pipeline.measuring import Remeasure
from spark_enet.pipeline.scanner import Scanner, require_same
from spark_enet.pipeline.scans import Gram
from spark_enet.pipeline.statistics import Statistics

REUSE = 2.0  # for a random symmetric error D, |D D e|^2 is twice what two independent ones would leave
AUTO_PASSES = 3  # after these, "auto" takes its curvature from every row too


def with_spread(scanner: Scanner, statistics: Statistics) -> Statistics:
    """Spark's Huber penalty has standard deviations with the denominator W - sum(w^2) / W."""
    plan, left = statistics.plan, 1.0 - scanner.tally.weight_squares / statistics.table.weight**2
    objective = replace(plan.settings.objective, spread=left**-0.5 if left > 0 else 1.0)
    return replace(statistics, plan=replace(plan, settings=replace(plan.settings, objective=objective)))


class Problem:
    """The loss of the folds that are `kept`, or of all: from rows in hand if there are any, and else by scans."""

    def __init__(self, scanner: Scanner, statistics: Statistics, kept: tuple[int, ...] | None = None) -> None:
        self.scanner, self.statistics, self.kept = scanner, statistics, kept
        objective, draws = statistics.plan.settings.objective, statistics.draws
        table = statistics.table if kept is None else statistics.by_fold.only(kept)
        assert table is not None
        left = 1.0 - (1.0 - objective.spread**-2) * statistics.table.weight / table.weight  # exact for even weights
        objective = objective if kept is None else replace(objective, spread=left**-0.5 if left > 0 else 1.0)
        self.table, self.scaling = table, Scaling.of(table, objective)
        self.draws = Draws.all_of(statistics.rows) if statistics.rows is not None else draws
        if self.draws is not None and kept is not None:
            self.draws = self.draws.take(np.flatnonzero(np.isin(self.draws.rows.fold, kept)))  # type: ignore[arg-type]
            if not len(self.draws):
                raise InputError("A fold has no drawn row to fit or validate on. Raise sketchSize, or use fewer folds.")
        self.anchor: Anchor | None = None
        if statistics.corrected and (guess := statistics.sampling.guess) is not None:
            totals = combine(each for fold, each in enumerate(statistics.measured) if kept is None or fold in kept)
            self.anchor = None if totals is None else Anchor(guess, totals)

    @cached_property
    def squares(self) -> Surrogate:
        """Least squares on the same rows, for a start and for its guards."""
        statistics, objective = self.statistics, self.scaling.objective
        if self.kept is None:
            return statistics.surrogate
        if statistics.exact or self.draws is None:
            return Surrogate.exact(self.table, objective)
        damping = statistics.damping if statistics.corrected else None
        return Surrogate.sketched(self.table, statistics.sketch_moments.only(self.kept), objective, self.draws, damping)

    def sample(self, anchor: Anchor | None) -> SampleLoss:
        assert self.draws is not None
        return SampleLoss(self.draws, self.scaling, anchor, ridge_of(self.squares, self.table) if anchor else None)

    @cached_property
    def landscape(self) -> Landscape:
        return self.by_scan if self.draws is None else self.sample(self.anchor)

    def totals(self, guess: Guess, caution: float | None = None) -> Totals:
        scanner, loss, width = self.scanner, self.scaling.objective.huber, self.table.width
        assert loss is not None
        nbytes = 0 if caution is None else Gram(width, sparse=gram_is_sparse(width, scanner.source.density)).task_bytes
        job = Remeasure(
            Measure(loss, guess, self.scaling.origin, caution),
            nbytes,
            scanner.folds if self.kept else None,
            self.kept or (),
        )
        totals, moments = scanner.scan(job, "refine") or (None, None)
        require_same(self.table, moments, "the Huber loss", "use method='posp' with refinePasses=0")
        assert totals is not None
        return totals

    def by_scan(self, v: Array, caution: float | None) -> Local:
        return self.totals(Guess.of(v, self.scaling), caution).local(self.scaling)

    def path(self, strengths: Sequence[Strength]) -> list[Descent]:
        """From the strongest penalty down, each started from its neighbour's."""
        found, v = {}, None if self.anchor is None else self.anchor.guess.under(self.scaling)
        for strength in sorted(set(strengths), key=lambda each: (-each.elastic_net_param, -each.reg_param)):
            start, caution = (cold_start(self.squares.plain, self.scaling, strength), 1.0) if v is None else (v, WARM)
            found[strength] = descend(self.landscape, self.scaling, strength, start, caution)
            v = found[strength].v
        return [found[strength] for strength in strengths]

    def mean_square(self, guess: Guess) -> float:
        """Of the residuals, in the label's units."""
        scaling = self.squares.scaling
        v = guess.under(scaling)
        return max(2 * self.squares.loss.value(v[:-2]), 0.0) * scaling.scale[-1] ** 2 + (v[-2] * scaling.scale[-1]) ** 2

    def losses(self, guesses: Sequence[Guess]) -> Array:
        """The mean loss at each, in the label's units."""
        if self.draws is None:
            return np.array([self.totals(guess).value / self.table.weight for guess in guesses])
        sample = SampleLoss(self.draws, self.scaling, self.anchor)
        return np.array([sample.value(guess) for guess in guesses]) * self.scaling.scale[-1]


@dataclass
class Iterated:
    """One penalty's fit, and how close it is. `sample` is None where every row was fitted."""

    problem: Problem
    strength: Strength
    descent: Descent
    sample: SampleLoss | None
    history: list[float]
    claimed: float | None = None  # the sandwich's excess for the fit that `history` last measured
    duality_gap = None

    def __post_init__(self) -> None:
        self.penalty, self.guess = (
            self.problem.scaling.penalty(self.strength),
            Guess.of(self.descent.v, self.problem.scaling),
        )
        v, local = self.descent.v, self.descent.local
        self.loss = local.value if self.sample is None else self.sample.value(self.guess)
        self.objective, self.gradient_norm = self.loss + self.penalty.value(v[:-2]), None
        self.sampling = None if self.sample is None else SampleError(self.sample, v, self.penalty)
        self.sandwich, self.inflation = 0.0 if self.sampling is None else self.sampling.excess_loss(), 1.0
        if self.claimed:  # each step reuses the sample, and repeats its error; this one's gain shows the last one's
            self.inflation = max((self.history[-1] - self.objective) / self.claimed, REUSE)
        self.excess = self.inflation * self.sandwich
        if self.sample is None:
            slope = stationarity(Point(v[:-2], self.loss, local.gradient[:-2]), self.penalty)
            self.gradient_norm = float(np.linalg.norm(np.append(slope, local.gradient[-2:])))

    @property
    def degrees_of_freedom(self) -> int:
        return self.problem.table.rows - self.problem.table.width - self.problem.scaling.objective.fit_intercept

    @cached_property
    def errors(self) -> Errors:
        """The table's own noise is by Huber's formula: least squares', with (scale / the share of inliers)^2 for
        sigma^2.
        """
        scaling, v, noise = self.problem.scaling, self.descent.v, None
        with small_solves(len(v) - 2):
            variances = np.zeros(len(v) - 1) if self.sampling is None else self.inflation * self.sampling.variances()
            if not self.penalty.has_l1 and (spread := v[-1] / max(self.descent.local.inside, 1e-12)):
                alike = replace(self.penalty, l2=spread * self.penalty.l2)
                noise = noise_variances(self.problem.squares, alike, v[:-2], spread**2 / 2, self.degrees_of_freedom)
        units = np.append(scaling.unit, scaling.scale[-1] * scaling.objective.fit_intercept)
        return Errors(np.sqrt(variances) * units, None if noise is None else np.sqrt(variances + noise) * units)

    def refined(self) -> Iterated:
        """Measure this fit on every row, and correct the sample there. A step that has not gained is halved."""
        assert self.sample is not None
        problem, scaling, before, v = self.problem, self.problem.scaling, self.sample.anchor, self.descent.v
        anchor, history = Anchor(self.guess, problem.totals(self.guess)), [*self.history]
        history.append(anchor.totals.local(scaling).value + self.penalty.value(v[:-2]))
        if before is not None:
            start = before.guess.under(scaling)
            if history[-1] > (old := before.totals.local(scaling).value + self.penalty.value(start[:-2])) * (1 + 1e-13):
                anchor = Anchor(halfway := Guess.of(v := (v + start) / 2, scaling), problem.totals(halfway))
                history[-1] = min(old, anchor.totals.local(scaling).value + self.penalty.value(v[:-2]))
        with problem.scanner.stage("fit"):
            sample = problem.sample(anchor)
            return Iterated(
                problem, self.strength, descend(sample, scaling, self.strength, v), sample, history, self.sandwich
            )

    def estimate(self) -> Estimate:
        theta, descent = self.descent.v[:-2], self.descent
        solution, point = (
            Solution(theta, len(descent.history), descent.converged),
            Point(theta, self.loss, descent.local.gradient[:-2]),
        )
        return Estimate(self.strength, solution, point, None, self.history, iterated=self)


def fit_iterated(scanner: Scanner, statistics: Statistics, strengths: Sequence[Strength]) -> list[Estimate]:
    problem, plan, estimates = Problem(scanner, statistics), statistics.plan, []
    tol = problem.scaling.objective.tol
    goals = [tol**2] * plan.settings.refine_passes + [tol] * AUTO_PASSES * plan.refines_to_tol  # one for each pass
    with scanner.stage("fit"):
        sample = problem.landscape if isinstance(problem.landscape, SampleLoss) and not statistics.exact else None
        fits = [
            Iterated(problem, strength, found, sample, [])
            for strength, found in zip(strengths, problem.path(strengths), strict=True)
        ]
    for fit in fits:
        for goal in goals:
            fit = fit.refined() if fit.excess > goal * fit.objective else fit
        if plan.refines_to_tol and fit.excess > tol * fit.objective:
            loose = replace(problem.scaling, objective=replace(problem.scaling.objective, tol=tol**0.5))
            descent = descend(problem.by_scan, loose, fit.strength, fit.descent.v)
            fit = Iterated(problem, fit.strength, descent, None, fit.history + descent.history)
        estimates.append(fit.estimate())
    return estimates
