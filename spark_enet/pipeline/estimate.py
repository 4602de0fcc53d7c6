"""The fit of the sketch, on the driver."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from spark_enet.core.data.matrices import Array
from spark_enet.core.model.objective import Strength
from spark_enet.core.model.scaling import Scaling, residual_vector
from spark_enet.core.problems.inference import Step
from spark_enet.core.solvers.certificate import Point
from spark_enet.core.solvers.newton import Solution
from spark_enet.pipeline.scanner import Scanner
from spark_enet.pipeline.statistics import Statistics


@dataclass(frozen=True)
class Estimate:
    """`solution` is the sketch's, and `step` led to `point`.

    After refinement `history` has each pass's objective, and the next pass would make `next_move` for `expected_gain`.
    """

    strength: Strength
    solution: Solution
    point: Point
    step: Step | None
    history: Sequence[float] = ()
    next_move: Array | None = None
    expected_gain: float = 0.0
    iterated: Any = None  # for a loss that is not quadratic, `iterating.Iterated` has the rest

    def scaling(self, statistics: Statistics) -> Scaling:
        return self.iterated.problem.scaling if self.iterated else statistics.surrogate.scaling


def fit_sketch(scanner: Scanner, statistics: Statistics, strengths: Sequence[Strength]) -> list[Estimate]:
    with scanner.stage("fit"):
        surrogate, probes, start = statistics.surrogate, statistics.sampling.probes, None
        if probes.pilot and not statistics.by_qr and statistics.plan.settings.objective.exact_l1:
            start = surrogate.scaling.theta(probes.pilot[0])
        loss, estimates = surrogate.loss, []
        for strength, found in zip(strengths, surrogate.fit(strengths, start), strict=True):
            point = Point(found.theta, loss.value(found.theta), loss.gradient(found.theta))
            step = Step(loss, surrogate.anchors, surrogate.guard, residual_vector(found.theta), refines=False)
            estimates.append(Estimate(strength, found, point, step))
    return estimates
