"""Further scans toward the exact fit.

A pass measures the exact loss and gradient at the proposed coefficients. The loss is quadratic, so the gradients
at both ends of a step give an exact line search, and the objective never rises. The step then joins the anchors,
which improves the Hessian for the next proposal.
"""

from dataclasses import replace

import numpy as np

from spark_enet.core.data.moments import Moments
from spark_enet.core.model.scaling import Scaling, residual_vector
from spark_enet.core.problems.correction import Anchors
from spark_enet.core.problems.inference import Step
from spark_enet.core.problems.surrogate import corrected_loss, guard
from spark_enet.core.solvers.certificate import Point, duality_gap
from spark_enet.core.solvers.newton import line_search
from spark_enet.core.solvers.solve import minimize
from spark_enet.pipeline.estimate import Estimate
from spark_enet.pipeline.sample.probes import LABEL, PILOT_RESIDUAL
from spark_enet.pipeline.scanner import Scanner, require_same
from spark_enet.pipeline.scans.remeasure import Probe
from spark_enet.pipeline.statistics import Statistics

ROUNDING = 1e-15  # of a standardized objective


def measured(moments: Moments, scaling: Scaling, probe: int) -> Point:
    """The point whose residual vector was that probe."""
    assert moments.probes is not None
    theta = scaling.theta(-moments.probes[:-1, probe])
    product = scaling.products(moments)[:, probe] / scaling.scale[-1]
    return Point(theta, 0.5 * float(residual_vector(theta) @ product), -product[:-1])


class Refinement:
    """The state of one fit: the best point measured so far, and the next one to measure, with the step to it."""

    def __init__(self, statistics: Statistics, estimate: Estimate) -> None:
        self.estimate, self.surrogate, self.table = estimate, statistics.surrogate, statistics.table
        self.proposal, self.step, scaling = estimate.solution.theta, estimate.step, self.surrogate.scaling
        self.penalty = scaling.penalty(estimate.strength)
        self.anchors = Anchors.from_scan(self.table, scaling)
        self.point = measured(self.table, scaling, PILOT_RESIDUAL if statistics.corrected else LABEL)
        self.guard = self.surrogate.guard
        if not statistics.corrected and statistics.draws is not None:
            self.guard = guard(self.surrogate.plain, scaling, statistics.draws, self.anchors, statistics.damping)
        self.done = False

    def advance(self, end: Point) -> None:
        start, penalty, scaling = self.point, self.penalty, self.surrogate.scaling
        move, turn = end.theta - start.theta, end.gradient - start.gradient
        slope, curvature = float(start.gradient @ move), max(float(move @ turn), 0.0)
        feasible = np.array_equal(
            start.theta, penalty.within(start.theta)
        )  # zero, where uncorrected fits start, may not be
        t = line_search(slope, curvature, penalty, start.theta, move) if feasible else 1.0
        best = Point(start.theta + t * move, start.loss + t * slope + t * t * curvature / 2, start.gradient + t * turn)
        # The whole step has the exact zeros and the known error bars, so it stands unless it has overshot by much.
        gain = start.objective(penalty) - best.objective(penalty)
        point = self.point = (
            end if end.objective(penalty) - best.objective(penalty) <= max(0.1 * gain, ROUNDING) else best
        )

        label_turn = turn @ end.theta - end.gradient @ move
        self.anchors = self.anchors.extended(np.append(move, 0.0), np.append(turn, label_turn))
        self.guard = self.guard * (0.5 if t > 0.8 else 1.0 if t > 0.4 else 2.0)
        hessian = corrected_loss(self.surrogate.plain, scaling, self.table, self.anchors, self.surrogate.mended_below)
        model = hessian.around(point.theta, point.loss, point.gradient, self.guard)
        self.proposal = minimize(model, scaling, self.estimate.strength, point.theta).theta

        move = self.proposal - point.theta
        change = float(point.gradient @ move + 0.5 * hessian.squares(move))
        gain = max(penalty.value(point.theta) - penalty.value(self.proposal) - change, 0.0)
        tol, objective, gap = scaling.objective.tol, point.objective(penalty), duality_gap(point, penalty, scaling.used)
        self.done = gain <= tol**2 * objective and (gap is None or gap <= tol * objective)
        history = [*self.estimate.history, objective]
        self.estimate = Estimate(self.estimate.strength, self.estimate.solution, point, self.step, history, move, gain)
        self.step = Step(hessian, self.anchors, self.guard, np.append(move, 0.0), refines=True)


def refine(scanner: Scanner, statistics: Statistics, estimates: list[Estimate]) -> list[Estimate]:
    """One scan a pass serves every fit that has not yet met `tol`."""
    if statistics.exact or not statistics.plan.settings.refine_passes:
        return estimates
    scaling, refinements = statistics.surrogate.scaling, [Refinement(statistics, each) for each in estimates]
    for _ in range(statistics.plan.settings.refine_passes):
        if not (active := [refinement for refinement in refinements if not refinement.done]):
            break
        probes = np.column_stack([residual_vector(scaling.coefficients(each.proposal)) for each in active])
        moments = scanner.checked(scanner.scan(Probe(probes), "refine"))
        require_same(statistics.table, moments, "refinePasses", "set refinePasses=0")
        with scanner.stage("fit"):
            for index, refinement in enumerate(active):
                refinement.advance(replace(measured(moments, scaling, index), theta=refinement.proposal))
    return [refinement.estimate for refinement in refinements]
