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
from spark_enet.core.solvers.solve import minimize_from, with_ties_broken

VALUE_ROUNDING = 1e-13
GRADIENT_ROUNDING = 1e-13  # of a feature's mean, which is taken off its gradient
LOST_VARIANCE = 1e-18  # of a feature's squared mean
MOVED = 1e-6  # a smaller share of the largest coefficient may be the rounding of a solution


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
        self.gradient = model.gradient * self.step_size
        self.theta_gradient = self.gradient.coefficients - self.mean_x * self.gradient.intercept
        # A feature that varies only in separated rows has no curvature left, and rounding must not drive its step.
        self.theta_gradient[np.abs(self.theta_gradient) < GRADIENT_ROUNDING * np.abs(self.mean_x)] = 0.0
        self.gram, self.size = self._rescaled_gram(
            JointScaling.of(center.feature_mean, scaling.inverse, center.label_mean, 1.0)
        )
        # The flatter the loss, the longer the moves that matter. The inner solvers' tolerance is on such moves.
        self.flatness = objective.family.flatness(point)
        resolution = min(self.flatness, 1.0)
        self.tolerance = max(objective.tol, self.gram.gradient_noise(point.coefficients) / resolution)
        self._scaling, self._inner = scaling, replace(objective, tol=objective.tol * resolution)
        self._inner_penalty = scaling.penalty(replace(strength, reg_param=self.step_size * strength.reg_param))

    def _rescaled_gram(self, centred: JointScaling) -> tuple[Gram, Array]:
        """The Hessian over c, as a function of size * theta; and those sizes.

        A skewed amount whose largest rows have no curvature is far smaller under E than in the table, and the solvers
        for kinks would take its gradient for rounding. So they get it at its root mean square under E. The sizes are
        powers of two, so that a coefficient at a bound stays exactly there.

        A feature whose variance under E is lost to rounding stands apart, with the least variance that would not be.
        """
        moments, ridge = self.model.hessian, self.model.ridge
        assert moments is not None
        variances, least = centred.diagonal(moments)[:-1], LOST_VARIANCE * self.mean_x**2
        is_lost = variances < least
        variances = np.maximum(variances, least)
        if ridge is not None:
            variances += self.step_size * np.sum(ridge**2, axis=1) * ~is_lost
        is_rescaled = (is_lost | self.penalty.has_kinks) & (variances > 0)
        size = np.exp2(np.round(np.log2(np.where(is_rescaled, variances, 1.0)) / 2))
        rescaled = replace(centred, inverse=centred.inverse * np.append(~is_lost / size, 1.0))
        if ridge is None:
            return gram_of(rescaled, moments), size
        return dense_gram_of(rescaled, moments).with_ridge(np.sqrt(self.step_size) * ridge / size[:, None]), size

    @property
    def rounding(self) -> float:
        """A change in the loss that its sum over the rows is too coarse to show. Large coefficients cost digits."""
        cancelled = np.abs(self.mean_x) @ np.abs(self.point.coefficients)
        return VALUE_ROUNDING * max(abs(self.model.value), 1.0) * (1.0 + float(cancelled))

    @property
    def objective(self) -> float:
        return self.model.value + self.penalty.value(self.point.coefficients)

    def shortest_equivalent(self) -> Parameters | None:
        """The point, less its part in the Hessian's null space; or None, if it has no such part or there is a penalty.

        No step changes that part, so taking it out of the start gives collinear features their shortest fit. But a
        direction is also null if only separated rows vary along it, so the caller must see that the loss is the same.
        """
        theta, zero = self.point.coefficients, np.zeros_like(self.size)
        if self.penalty.has_kinks or self.penalty.has_l1 or self.penalty.l2.any() or not theta.any():
            return None
        level = self.gram.tilted(self.size * theta, zero, zero)
        shortest = minimize_from(None, level, self.penalty, self._inner).theta / self.size
        if np.abs(shortest - theta).max() <= MOVED * np.abs(theta).max():
            return None
        return Parameters(shortest, self.point.intercept - self.mean_x @ (shortest - theta), self.point.scale)

    def minimum(self, damping: float) -> Parameters:
        """The end of the Newton step. The model's Hessian already has that damping."""
        return self._with_intercept(self._solve(self.theta_gradient, np.zeros_like(self.theta_gradient)))

    def _solve(self, gradient: Array, eliminated: Array) -> Array:
        """The best theta for this gradient, with eliminated @ eliminated' taken off the Hessian."""
        size, start = self.size, self.size * self.point.coefficients
        quadratic = self.gram.tilted(start, gradient / size, eliminated / size)
        found = minimize_from(start, quadratic, self._inner_penalty.rescaled(size), self._inner)
        return with_ties_broken(found.theta / size, self._inner_penalty, self._scaling)

    def _with_intercept(self, theta: Array) -> Parameters:
        """With the intercept that is best for theta."""
        point = self.point
        intercept = point.intercept - self.gradient.intercept - self.mean_x @ (theta - point.coefficients)
        return replace(point, coefficients=theta, intercept=intercept)

    def promised_gain(self, end: Parameters) -> float:
        """To first order in the loss. At the subproblem's minimum this is the squared Newton decrement."""
        penalty_change = self.penalty.change(self.point.coefficients, end.coefficients)
        return -(self.model.gradient @ (end - self.point) + penalty_change)

    @property
    def slope(self) -> float:
        """The largest entry of the objective's least-norm subgradient at `point`."""
        gradient = self.model.gradient
        point = Point(self.point.coefficients, self.model.value, gradient.coefficients)
        return float(np.abs(stationarity(point, self.penalty)).max(initial=abs(gradient.intercept)))

    def has_converged(self, end: Parameters) -> bool:
        """Whether the Newton decrement sqrt(g' H^-1 g) is within the tolerance, or that share of a large loss.

        A steep slope would show that the step to `end` is short only because the subproblem was not solved.
        """
        size = max(self.model.value, 1.0)
        is_short = self.promised_gain(end) <= self.tolerance**2 * self.flatness * size
        return is_short and self.slope <= self.tolerance**0.5 * size

    def result(self, end: Parameters, history: list[float]) -> SmoothMinimum:
        """The fit, if it ends here. Once it has converged, the last step is taken without measuring it."""
        converged = bool(self.has_converged(end))
        if not converged or self.promised_gain(end) <= 0:
            end = self.point
        value = self.model.value + self.model.gradient @ (end - self.point)
        model = replace(self.model, value=value, hessian=None, ridge=None)  # a path would keep many Hessians
        return SmoothMinimum(end, len(history), converged, end, model, self.penalty, history)
