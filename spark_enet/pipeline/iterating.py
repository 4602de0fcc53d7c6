"""The final fit and its refinement for a loss that no single scan settles. The stages before them are the same."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spark_enet.core.data.folds import Subset
from spark_enet.core.data.matrices import Array
from spark_enet.core.data.typical_labels import LARGEST_LABEL, TypicalLabels
from spark_enet.core.gram.forms import sums_sparsely
from spark_enet.core.model.objective import Strength
from spark_enet.core.model.parameters import Parameters
from spark_enet.core.model.scaling import Scaling
from spark_enet.core.problems.inference import Errors, noise_variances
from spark_enet.core.problems.sample_loss import (
    ExpansionPoint,
    SampleError,
    SampleLoss,
    cold_start,
    descend,
    fitted,
    restarted,
    ridge_of,
)
from spark_enet.core.problems.surrogate import Surrogate
from spark_enet.core.sampling.draws import Draws
from spark_enet.core.solvers.certificate import Point, stationarity
from spark_enet.core.solvers.loss_sums import LossSums, Measure, QuadraticModel
from spark_enet.core.solvers.newton import Solution
from spark_enet.core.solvers.proximal_newton import LossFunction, Minimum
from spark_enet.core.threads import small_solves
from spark_enet.errors import InputError
from spark_enet.pipeline.estimate import Estimate
from spark_enet.pipeline.scanner import Scanner, require_same
from spark_enet.pipeline.scans.covariances import Covariances
from spark_enet.pipeline.scans.remeasure import Remeasure
from spark_enet.pipeline.statistics import Statistics

REUSE = 2.0  # for a random symmetric error D, |D D e|^2 is twice what two independent ones would leave
AUTO_PASSES = 3  # after these, "auto" takes its curvature from every row too
USUAL_OBJECTIVE = 3.0  # scales. Outliers can make the objective larger, which must not loosen a tolerance.


def with_spread(scanner: Scanner, statistics: Statistics) -> Statistics:
    """Spark's Huber penalty has standard deviations with the denominator W - sum(w^2) / W."""
    plan, left = statistics.plan, 1.0 - scanner.tally.weight_squares / statistics.table.weight**2
    objective = replace(plan.settings.objective, spread=left**-0.5 if left > 0 else 1.0)
    return replace(statistics, plan=replace(plan, settings=replace(plan.settings, objective=objective)))


def typical_labels(scanner: Scanner, statistics: Statistics) -> TypicalLabels:
    if (rows := statistics.rows) is not None:
        typical = TypicalLabels.of(rows.y, rows.weights)
    else:
        assert scanner.tally.labels is not None
        typical = TypicalLabels.of(scanner.tally.labels.labels, scanner.tally.labels.weights)
    if scanner.tally.capped and abs(typical.median) > 1e-20 * LARGEST_LABEL:
        label = scanner.source.columns.roles.label
        raise InputError(f"Column {label!r} holds mostly values whose squares overflow a float64. Rescale it.")
    return typical


class Problem:
    """The loss of a subset of the rows: from rows in hand if there are any, and else by scans."""

    def __init__(self, scanner: Scanner, statistics: Statistics, subset: Subset = Subset()) -> None:  # noqa: B008
        self.scanner, self.statistics, self.subset = scanner, statistics, subset
        objective, draws = statistics.plan.settings.objective, statistics.draws
        table = statistics.table if subset.is_whole else statistics.by_fold.of(subset)
        assert table is not None
        left = 1.0 - (1.0 - objective.spread**-2) * statistics.table.weight / table.weight  # exact for even weights
        objective = objective if subset.is_whole else replace(objective, spread=left**-0.5 if left > 0 else 1.0)
        self.typical = typical_labels(scanner, statistics)
        self.table, self.scaling = table, Scaling.of(self.typical.for_scaling(table), objective)
        self.draws = Draws.all_of(statistics.rows) if statistics.rows is not None else draws
        if self.draws is not None and not subset.is_whole:
            self.draws = self.draws.take(np.flatnonzero(subset.holds(self.draws.rows)))
            if not len(self.draws):
                raise InputError("A fold has no drawn row to fit or validate on. Raise sketchSize, or use fewer folds.")
        self.expansion, self.fence = None, self.typical.fence
        measure = (statistics.sampling.measures or {}).get(subset.fold)
        if statistics.corrected and measure is not None and statistics.measured is not None:
            parameters = measure.parameters.about(-measure.origin)
            self.expansion, self.fence = ExpansionPoint(parameters, statistics.measured.sums[subset]), measure.fence

    @cached_property
    def squares(self) -> Surrogate:
        """Least squares on the same rows, for a start and for its guards."""
        statistics, objective, table = self.statistics, self.scaling.objective, self.table
        if self.subset.fold is None:
            return statistics.surrogate
        if statistics.exact or self.draws is None:
            return Surrogate.exact(table, objective)
        damping = statistics.damping if statistics.corrected else None
        table = table.select(statistics.sampling.probes.without(self.subset.fold)) if statistics.corrected else table
        return Surrogate.sketched(table, statistics.sketch_moments.of(self.subset), objective, self.draws, damping)

    def sample(self, expansion: ExpansionPoint | None) -> SampleLoss:
        assert self.draws is not None
        ridge = ridge_of(self.squares, self.table) if expansion else None
        return SampleLoss(self.draws, self.scaling, self.fence, expansion, ridge)

    @cached_property
    def landscape(self) -> LossFunction:
        return self.by_scan if self.draws is None else self.sample(self.expansion)

    def sums(self, point: Parameters, damping: float | None = None) -> LossSums:
        scanner, loss, width = self.scanner, self.scaling.objective.huber, self.table.width
        assert loss is not None
        nbytes = (
            0 if damping is None else Covariances(width, sparse=sums_sparsely(width, scanner.source.density)).task_bytes
        )
        measure = Measure(loss, self.scaling.about_origin(point), self.scaling.origin, self.fence, damping)
        sums, moments = scanner.scan(Remeasure(measure, nbytes, scanner.folds, self.subset), "refine") or (None, None)
        require_same(self.table, moments, "the Huber loss", "use method='posp' with refinePasses=0")
        assert sums is not None
        return sums

    def by_scan(self, point: Parameters, damping: float | None) -> QuadraticModel:
        return self.sums(point, damping).standardized(self.scaling)

    def path(self, strengths: Sequence[Strength]) -> list[Minimum]:
        """From the strongest penalty down, each started from its neighbour's."""
        found, warm = {}, self.expansion and self.scaling.standardized(self.expansion.parameters)
        for strength in sorted(set(strengths), key=lambda each: (-each.elastic_net_param, -each.reg_param)):
            start = warm or cold_start(self.squares, self.table, self.typical, strength)
            found[strength] = descend(self.landscape, self.scaling, strength, start, warm=warm is not None)
            warm = restarted(found[strength])
        return [found[strength] for strength in strengths]

    def mean_square(self, parameters: Parameters) -> float:
        """Of the residuals, in the label's units."""
        scaling = self.squares.scaling
        point = scaling.standardized(parameters)
        return (max(2 * self.squares.loss.value(point.coefficients), 0.0) + point.intercept**2) * scaling.scale[-1] ** 2

    def losses(self, fits: Sequence[Parameters]) -> Array:
        """For each fit, in the label's units: its mean loss, with a far label counted as if at the fence; and the mean
        of s (1 + psi^2) / 2, which counts every outlier as if it lay at epsilon.
        """
        points = [self.scaling.standardized(parameters) for parameters in fits]
        if self.draws is None:
            models = [self.by_scan(point, None) for point in points]
        else:
            models = list(map(SampleLoss(self.draws, self.scaling, self.fence, self.expansion).estimate, points))
        bounded = [point.scale * (1.0 - model.gradient.scale) for point, model in zip(points, models, strict=True)]
        return np.array([[model.value for model in models], bounded]) * self.scaling.scale[-1]


@dataclass
class Iterated:
    """One penalty's fit, and how close it is. `sample` is None where every row was fitted.

    `history` and `objective` leave out the constant `beyond_fence`.
    """

    problem: Problem
    strength: Strength
    minimum: Minimum
    sample: SampleLoss | None
    history: list[float]
    claimed: float | None = None  # the sandwich's excess for the fit that `history` last measured
    duality_gap = None

    def __post_init__(self) -> None:
        problem, point = self.problem, self.minimum.parameters
        self.penalty = problem.scaling.penalty(self.strength)
        self.parameters = fitted(self.minimum, problem.scaling, problem.typical)
        model = self.minimum.model if self.sample is None else self.sample.estimate(point)
        self.loss, self.beyond_fence = model.value, model.beyond_fence
        self.objective, self.gradient_norm = self.loss + self.penalty.value(point.coefficients), None
        self.sampling = None if self.sample is None else SampleError(self.sample, point, self.penalty)
        self.sandwich, self.inflation = 0.0 if self.sampling is None else self.sampling.excess_loss(), 1.0
        if self.claimed:  # each step reuses the sample, and repeats its error; this one's gain shows the last one's
            self.inflation = max((self.history[-1] - self.objective) / self.claimed, REUSE)
        self.excess = self.inflation * self.sandwich
        if self.sample is None:
            gradient = model.gradient
            slope = stationarity(Point(point.coefficients, self.loss, gradient.coefficients), self.penalty)
            on_scale = 0.0 if self.minimum.collapsed else gradient.scale
            self.gradient_norm = float(np.linalg.norm([*slope, gradient.intercept, on_scale]))

    def is_within(self, tol: float) -> bool:
        size = min(self.objective + self.beyond_fence, USUAL_OBJECTIVE * self.minimum.parameters.scale)
        return not self.minimum.collapsed and self.excess <= tol * size

    @property
    def degrees_of_freedom(self) -> int:
        return self.problem.table.rows - self.problem.table.width - self.problem.scaling.objective.fit_intercept

    @cached_property
    def errors(self) -> Errors:
        """The table's own noise is by Huber's formula: least squares', with (scale / the share of inliers)^2 for
        sigma^2. At a scale of zero it does not hold.
        """
        scaling, point, noise = self.problem.scaling, self.minimum.parameters, None
        theta = point.coefficients
        with small_solves(len(theta)):
            variances = (
                np.zeros(len(theta) + 1) if self.sampling is None else self.inflation * self.sampling.variances()
            )
            if not self.penalty.has_l1 and not self.minimum.collapsed:
                spread = point.scale / max(self.minimum.model.inliers, 1e-12)
                alike = replace(self.penalty, l2=spread * self.penalty.l2)
                noise = noise_variances(self.problem.squares, alike, theta, spread**2 / 2, self.degrees_of_freedom)
        units = np.append(scaling.unit, scaling.scale[-1] * scaling.objective.fit_intercept)
        return Errors(np.sqrt(variances) * units, None if noise is None else np.sqrt(variances + noise) * units)

    def _measured(self, point: Parameters, sums: LossSums) -> float:
        return sums.standardized(self.problem.scaling).value + self.penalty.value(point.coefficients)

    def refined(self) -> Iterated:
        """Measure this fit on every row, and correct the sample there. A step that has not gained is halved."""
        assert self.sample is not None
        problem, scaling, point = self.problem, self.problem.scaling, self.minimum.parameters
        objective = self._measured(point, sums := problem.sums(point))
        if (before := self.sample.expansion) is not None:
            old = self._measured(self.sample.center, before.sums)
            if objective > old + 1e-13 * abs(old):
                point = (point + self.sample.center) * 0.5
                objective = min(old, self._measured(point, sums := problem.sums(point)))
        with problem.scanner.stage("fit"):
            sample = problem.sample(ExpansionPoint(scaling.in_data_units(point), sums))
            found = descend(sample, scaling, self.strength, point, warm=True)
            return Iterated(problem, self.strength, found, sample, [*self.history, objective], self.sandwich)

    def on_every_row(self) -> Iterated:
        problem = self.problem
        found = descend(problem.by_scan, problem.scaling, self.strength, restarted(self.minimum), warm=True)
        return Iterated(problem, self.strength, found, None, self.history + found.history)

    def estimate(self) -> Estimate:
        found = self.minimum
        theta, history = found.parameters.coefficients, [each + self.beyond_fence for each in self.history]
        point = Point(theta, self.loss + self.beyond_fence, found.model.gradient.coefficients)
        solution = Solution(theta, len(found.history), found.converged)
        return Estimate(self.strength, solution, point, None, history, iterated=self)


def fit_iterated(scanner: Scanner, statistics: Statistics, strengths: Sequence[Strength]) -> list[Estimate]:
    """At a scale of zero the loss has kinks, and a sample neither can be corrected nor knows its own error."""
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
        for goal in goals if sample and not statistics.sampling.collapsed else ():
            fit = fit if fit.is_within(goal) or fit.minimum.collapsed else fit.refined()
        collapsed = statistics.sampling.collapsed or fit.minimum.collapsed
        if sample and (collapsed or (plan.refines_to_tol and not fit.is_within(tol))):
            fit = fit.on_every_row()
        estimates.append(fit.estimate())
    return estimates
