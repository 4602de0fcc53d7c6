"""Certified bounds on the distance from the optimum, given the exact loss and gradient at a point."""

from dataclasses import dataclass

import numpy as np

from spark_enet.core.matrices import Array
from spark_enet.core.penalty import Penalty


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
    return penalty.steepest(point.theta, point.gradient + penalty.l2 * point.theta)


def duality_gap(point: Point, penalty: Penalty, used: Array) -> float | None:
    """An upper bound on objective - optimum, or None where a used coefficient has no penalty to give one.

    With a ridge the objective is strongly convex, and the bound is sum g_j^2 / 2 l2_j. With true L1 it is also
    the Fenchel gap at the residual, shrunk by s until |s x_j'r| <= l1_j, where the penalty's conjugate is zero.
    """
    bounds = []
    if (penalty.l2[used] > 0).all():
        bounds.append(0.5 * np.sum(stationarity(point, penalty)[used] ** 2 / penalty.l2[used]))
    if penalty.exact and (penalty.l1[used] > 0).all():
        s = 1.0 / max(1.0, np.max(np.abs(point.gradient[used]) / penalty.l1[used], initial=0.0))
        bounds.append((1 - s) ** 2 * point.loss + penalty.value(point.theta) + s * point.gradient @ point.theta)
    return max(float(min(bounds)), 0.0) if bounds else None
