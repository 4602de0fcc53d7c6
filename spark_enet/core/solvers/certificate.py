"""Certified bounds on the distance from the optimum, given the exact loss and gradient at a point."""

from dataclasses import dataclass

import numpy as np

from spark_enet.core.data.matrices import Array
from spark_enet.core.model.penalty import Penalty


@dataclass(frozen=True)
class Point:
    """Coefficients, with the full table's loss and its gradient there."""

    theta: Array
    loss: float
    gradient: Array

    def objective(self, penalty: Penalty) -> float:
        return max(self.loss, 0.0) + penalty.value(self.theta)


def stationarity(point: Point, penalty: Penalty) -> Array:
    """The objective's gradient or, at a kink, its shortest subgradient."""
    return penalty.least_norm_subgradient(point.theta, point.gradient + penalty.l2 * point.theta)


def duality_gap(point: Point, penalty: Penalty, used: Array) -> float | None:
    """An upper bound on objective - optimum, or None where a used coefficient has no penalty to give one.

    With a ridge the objective is strongly convex, and the bound is sum g_j^2 / 2 l2_j. With true L1 or bounds it is
    also the Fenchel gap at the residual, shrunk by s until the penalty's conjugate is finite at s x'r.
    """
    bounds, penalty = [], penalty.only(used)
    point = Point(point.theta[used], point.loss, point.gradient[used])
    if (penalty.l2 > 0).all():
        bounds.append(0.5 * np.sum(stationarity(point, penalty) ** 2 / penalty.l2))
    unlimited = (penalty.l2 == 0) & np.isinf(np.where(point.gradient < 0, penalty.upper, penalty.lower))
    if penalty.exact and penalty.has_kinks and (penalty.l1[unlimited] > 0).all():
        s = (1 - 1e-15) / max(1.0, np.max(np.abs(point.gradient[unlimited]) / penalty.l1[unlimited], initial=0.0))
        gap = (1 - s) ** 2 * point.loss + penalty.value(point.theta) + s * point.gradient @ point.theta
        bounds.append(gap + penalty.conjugate(-s * point.gradient))
    return max(float(min(bounds)), 0.0) if bounds else None
