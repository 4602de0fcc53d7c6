"""One step of proximal Newton, which is a penalised least-squares problem. All is in standardized units."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spark_enet.core.data.joint import JointScaling
from spark_enet.core.data.matrices import Array
from spark_enet.core.gram.base import Gram
from spark_enet.core.gram.forms import dense_gram_of, gram_of
from spark_enet.core.model.objective import Strength
from spark_enet.core.model.parameters import Minimum, Parameters
from spark_enet.core.model.penalty import Penalty
from spark_enet.core.model.scaling import Scaling
from spark_enet.core.solvers.certificate import Point, stationarity
from spark_enet.core.solvers.loss_sums import QuadraticModel
from spark_enet.core.solvers.solve import minimize


@dataclass(frozen=True)
class SmoothMinimum(Minimum):
    """`model` was measured at `parameters`, or within the tolerance of them. `history` has each step's objective.

    If the loss `has_kinks` there, it has no quadratic expansion. A sample can then neither be corrected, nor know its
    own error.
    """

    model: QuadraticModel
    penalty: Penalty
    history: list[float]
    has_kinks: bool = False


class Subproblem:
    """The loss's quadratic model at `point`, plus the penalty, as a function of the step d:

        g'd + (c / 2) E[(x'd_theta + d_intercept)^2] + penalty(theta + d_theta)

    E is the mean under the rows' curvatures, and c is their mean. Centring x under E eliminates the intercept.
    """

    def __init__(self, point: Parameters, model: QuadraticModel, scaling: Scaling, strength: Strength) -> None:
        moments, objective = model.hessian, scaling.objective
        assert moments is not None
        self.point, self.model, self.penalty = point, model, scaling.penalty(strength)
        self.step_size = scaling.weight * scaling.curvature_unit / moments.weight  # 1 / c
        center = moments if objective.fit_intercept else replace(moments, mean=np.zeros_like(moments.mean))
        self.mean_x = (center.feature_mean - scaling.origin) * scaling.inverse
        self.mean_coupling = center.label_mean
        self.gram = self._gram(JointScaling.of(center.feature_mean, scaling.inverse, center.label_mean, 1.0))
        self.gradient = model.gradient * self.step_size
        self.theta_gradient = self.gradient.coefficients - self.mean_x * self.gradient.intercept
        # The flatter the loss, the longer the moves that matter. The inner solvers' tolerance is on such moves.
        self.flatness = objective.family.flatness(point)
        resolution = min(self.flatness, 1.0)
        self.tolerance = max(objective.tol, self.gram.gradient_noise(point.coefficients) / resolution)
        self._scaling = replace(scaling, objective=replace(objective, tol=objective.tol * resolution))
        self._strength = replace(strength, reg_param=self.step_size * strength.reg_param)

    def _gram(self, centred: JointScaling) -> Gram:
        moments, ridge = self.model.hessian, self.model.ridge
        assert moments is not None
        if ridge is None:
            return gram_of(centred, moments)
        return dense_gram_of(centred, moments).with_ridge(np.sqrt(self.step_size) * ridge)

    def minimum(self, damping: float) -> Parameters:
        """The end of the Newton step. The model's Hessian already has that damping."""
        return self._with_intercept(self._solve(self.theta_gradient, np.zeros_like(self.theta_gradient)))

    def _solve(self, gradient: Array, eliminated: Array) -> Array:
        """The best theta for this gradient, with eliminated @ eliminated' taken off the Hessian."""
        theta = self.point.coefficients
        return minimize(self.gram.tilted(theta, gradient, eliminated), self._scaling, self._strength, theta).theta

    def _with_intercept(self, theta: Array) -> Parameters:
        """With the intercept that is best for theta."""
        point = self.point
        intercept = point.intercept - self.gradient.intercept - self.mean_x @ (theta - point.coefficients)
        return replace(point, coefficients=theta, intercept=intercept)

    def promised_gain(self, end: Parameters) -> float:
        """To first order in the loss. At the subproblem's minimum this is the squared Newton decrement."""
        penalty_change = self.penalty.change(self.point.coefficients, end.coefficients)
        return -(self.model.gradient @ (end - self.point) + penalty_change)

    def is_optimal(self) -> bool:
        """Whether each entry of the objective's least-norm subgradient at `point` is within the tolerance."""
        gradient = self.model.gradient
        point = Point(self.point.coefficients, self.model.value, gradient.coefficients)
        subgradient = stationarity(point, self.penalty)
        return bool(np.abs(subgradient).max(initial=abs(gradient.intercept)) <= self.tolerance)

    def has_converged(self, end: Parameters) -> bool:
        """Whether the point is optimal, and the step to `end` promises less than the tolerance squared."""
        return self.is_optimal() and self.promised_gain(end) <= self.tolerance**2 * self.flatness

    def result(self, end: Parameters, history: list[float]) -> SmoothMinimum:
        """The fit, if it ends here. Once it has converged, the last step is taken without measuring it."""
        if not self.has_converged(end) or self.promised_gain(end) <= 0:
            end = self.point
        value = self.model.value + self.model.gradient @ (end - self.point)
        model = replace(self.model, value=value, hessian=None, ridge=None)  # a path would keep many Hessians
        return SmoothMinimum(end, len(history), self.is_optimal(), end, model, self.penalty, history)
