"""Proximal Newton: minimise a smooth loss plus the penalty by a series of penalised least-squares problems.

All is in standardized units. Where a model can fit most rows exactly, the best scale is zero and the Huber loss
becomes least absolute deviations. The scale then acts as the barrier parameter of an interior-point method does: it
is lowered only as fast as the coefficients keep up.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments
from spark_enet.core.gram.base import Gram
from spark_enet.core.gram.forms import dense_gram_of, gram_of
from spark_enet.core.model.objective import Strength
from spark_enet.core.model.parameters import Parameters
from spark_enet.core.model.penalty import Penalty
from spark_enet.core.model.scaling import Scaling
from spark_enet.core.solvers.loss_sums import QuadraticModel
from spark_enet.core.solvers.minimum import Minimum
from spark_enet.core.solvers.solve import minimize

# From a point, and a damping if the Hessian is wanted too, to the loss there.
LossFunction = Callable[[Parameters, float | None], QuadraticModel]

COLD_DAMPING, WARM_DAMPING, LEAST_DAMPING = 1.0, 0.02, 1e-5
RESOLVED_DIGITS = 1e5  # the least scale over the rounding of a gradient, so that psi keeps five digits
AT_LEAST_SCALE = 1.001  # that limit moves a little with the coefficients, so a scale may never quite reach it
SHRINK = 10.0  # the most by which one step divides the scale
CENTRING = 100.0  # the scale stays above this many times what the coefficients still promise to gain
SUFFICIENT_DECREASE = 0.25
SHORTEST_STEP = 1e-12
VALUE_ROUNDING = 1e-13
RESTART_SCALE = 0.1  # from a collapsed scale the coefficients could hardly move


@dataclass(frozen=True)
class SmoothMinimum(Minimum):
    """`model` was measured at `parameters`, or within the tolerance of them. `history` has each step's objective.

    It has `converged` if the optimality conditions hold. It has `collapsed` if the best scale is zero, or too small to
    resolve; `parameters` then has the limit of the coefficients, and the least scale that was tried.
    """

    model: QuadraticModel
    history: list[float]
    collapsed: bool

    @classmethod
    def at(
        cls, point: Parameters, model: QuadraticModel, history: list[float], *, converged: bool, collapsed: bool
    ) -> SmoothMinimum:
        warm_start = replace(point, scale=RESTART_SCALE) if collapsed else point
        return cls(point, len(history), converged, warm_start, model, history, collapsed)


class _Subproblem:
    """The quadratic model at `point`, plus the penalty:

        g'd + (c / 2s) E[(x'd_theta + d_intercept + u d_scale)^2] + penalty(theta + d_theta)

    E is the mean under the rows' curvatures, and c their mean. The intercept is eliminated by centring.
    """

    def __init__(self, point: Parameters, model: QuadraticModel, scaling: Scaling, strength: Strength) -> None:
        moments = model.hessian
        assert moments is not None
        self.point, self.model, self.penalty = point, model, scaling.penalty(strength)
        self.step_size = point.scale * scaling.weight / moments.weight  # s / c
        origin = moments.mean if scaling.objective.fit_intercept else np.zeros_like(moments.mean)
        centred = replace(scaling, origin=origin, inverse=np.append(scaling.inverse[:-1], 1.0))
        self.form = _curvature(centred, moments, None if model.ridge is None else self.step_size**0.5 * model.ridge)
        self.mean_x = (origin - scaling.origin)[:-1] * scaling.inverse[:-1]
        self.mean_u = origin[-1]
        zero = np.zeros_like(point.coefficients)
        self.covariance_xu, self.variance_u = -self.form.gradient(zero), 2 * self.form.value(zero)
        gradient = model.gradient * self.step_size
        self.theta_gradient = gradient.coefficients - self.mean_x * gradient.intercept
        self.scale_gradient = gradient.scale - self.mean_u * gradient.intercept
        has_scale = scaling.objective.row_loss.has_scale
        self.least_scale = RESOLVED_DIGITS * self.form.gradient_noise(zero) if has_scale else 0.0
        self.gradient_rounding = self.form.gradient_noise(point.coefficients) / min(point.scale, 1.0)
        # The solvers' tolerance is on moves in theta, and those that matter are in proportion to the scale.
        objective = replace(scaling.objective, tol=scaling.objective.tol * min(point.scale, 1.0))
        self._scaling = replace(scaling, objective=objective)
        self._strength = replace(strength, reg_param=self.step_size * strength.reg_param)

    def minimum(self, damping: float) -> Parameters:
        """Over the scale too, whose curvature gets the damping added: where every row is an outlier it has none."""
        curvature = self.variance_u + damping
        coupling = self.covariance_xu
        theta = self._solve(self.theta_gradient - coupling * self.scale_gradient / curvature, coupling / curvature**0.5)
        scale_move = -(self.scale_gradient + coupling @ (theta - self.point.coefficients)) / curvature
        return self._with_intercept(theta, self.point.scale + scale_move)

    def minimum_at(self, scale: float) -> Parameters:
        gradient = self.theta_gradient + self.covariance_xu * (scale - self.point.scale)
        return self._with_intercept(self._solve(gradient, np.zeros_like(gradient)), scale)

    def _solve(self, gradient: Array, eliminated: Array) -> Array:
        theta = self.point.coefficients
        return minimize(self.form.tilted(theta, gradient, eliminated), self._scaling, self._strength, theta).theta

    def _with_intercept(self, theta: Array, scale: float) -> Parameters:
        point = self.point
        mean_move = self.mean_x @ (theta - point.coefficients) + self.mean_u * (scale - point.scale)
        return Parameters(theta, point.intercept - self.step_size * self.model.gradient.intercept - mean_move, scale)

    def promised_gain(self, end: Parameters) -> float:
        """To first order in the loss. At the subproblem's minimum this is the squared Newton decrement."""
        penalty_change = self.penalty.change(self.point.coefficients, end.coefficients)
        return -(self.model.gradient @ (end - self.point) + penalty_change)


def _curvature(scaling: Scaling, moments: Moments, ridge: Array | None) -> Gram:
    if ridge is None:
        return gram_of(scaling, moments)
    dense = dense_gram_of(scaling, moments)
    if ridge.size:
        dense.matrix[:-1, :-1] += ridge @ ridge.T
    return dense


def optimality_violation(point: Parameters, gradient: Parameters, penalty: Penalty, *, scale_is_held: bool) -> float:
    """The largest entry of the objective's least-norm subgradient. A scale at its lower limit may want to fall."""
    theta = point.coefficients
    subgradient = penalty.least_norm_subgradient(theta, gradient.coefficients + penalty.l2 * theta)
    on_theta = np.abs(subgradient).max(initial=0.0)
    on_scale = max(-gradient.scale, 0.0) if scale_is_held else abs(gradient.scale)
    return float(max(on_theta, abs(gradient.intercept), on_scale))


def proximal_newton(
    loss: LossFunction, scaling: Scaling, strength: Strength, start: Parameters, damping: float
) -> SmoothMinimum:
    """The damping rises after a step that had to be shortened, and falls after a whole one.

    It has converged when the optimality conditions hold to `tol`, and a further step promises under tol^2 of the scale.
    That step is then taken unmeasured.
    """
    penalty, tol = scaling.penalty(strength), scaling.objective.tol
    point = replace(start, coefficients=penalty.within(start.coefficients))
    model = loss(point, damping)
    history = [model.value + penalty.value(point.coefficients)]
    for steps_left in reversed(range(scaling.objective.max_iter + 1)):
        subproblem = _Subproblem(point, model, scaling, strength)
        end = _newton_step(subproblem, damping)
        gain = subproblem.promised_gain(end)
        collapsed = point.scale <= AT_LEAST_SCALE * subproblem.least_scale and model.gradient.scale > 0
        tolerance = max(tol, subproblem.gradient_rounding)
        optimal = optimality_violation(point, model.gradient, penalty, scale_is_held=collapsed) <= tolerance
        if optimal and collapsed:
            return SmoothMinimum.at(_limit_at_zero_scale(subproblem), model, history, converged=True, collapsed=True)
        if optimal and gain <= tolerance**2 * point.scale:
            end = end if gain > 0 else point
            model = replace(model, value=model.value + model.gradient @ (end - point))
            return SmoothMinimum.at(end, model, history, converged=True, collapsed=False)
        found = _backtrack(loss, subproblem, end, damping) if steps_left and gain > 0 else None
        if found is not None:
            point, model, damping = found
            history.append(model.value + penalty.value(point.coefficients))
        elif steps_left and damping < 1:
            damping = 1.0
            model = loss(point, damping)
        else:
            break
    return SmoothMinimum.at(point, model, history, converged=optimal, collapsed=collapsed)


def _newton_step(subproblem: _Subproblem, damping: float) -> Parameters:
    """The subproblem's minimum, with the scale held up until the coefficients are near their best for it."""
    scale = subproblem.point.scale
    end = subproblem.minimum(damping)
    if end.scale >= max(scale / 2, subproblem.least_scale):
        return end
    still_to_gain = subproblem.promised_gain(subproblem.minimum_at(scale))
    least = max(scale / SHRINK, min(CENTRING * still_to_gain, scale), subproblem.least_scale)
    return end if end.scale >= least else subproblem.minimum_at(least)


def _backtrack(
    loss: LossFunction, subproblem: _Subproblem, end: Parameters, damping: float
) -> tuple[Parameters, QuadraticModel, float] | None:
    """The first of ever shorter steps that gains enough: its end, the model there, and that model's damping."""
    point, here, penalty = subproblem.point, subproblem.model, subproblem.penalty
    move, promised = end - point, subproblem.promised_gain(end)
    length, next_damping = 1.0, max(damping / 5, LEAST_DAMPING)
    while length >= SHORTEST_STEP:
        trial = end if length == 1 else point + move * length
        there = loss(trial, next_damping)
        slope_rise = (there.gradient - here.gradient) @ move
        loss_change = there.value - here.value
        if length * promised < VALUE_ROUNDING * max(abs(here.value), 1.0):  # the values cannot show so small a gain
            loss_change = length * (here.gradient @ move + slope_rise / 2)
        gain = -(loss_change + penalty.change(point.coefficients, trial.coefficients))
        if gain > SUFFICIENT_DECREASE * length * promised:
            return trial, there, next_damping
        length *= _shortening(length * promised, gain, length * slope_rise)
        next_damping = min(max(5 * next_damping, 3 * damping), 1.0)
    return None


def _shortening(promised: float, gain: float, slope_rise: float) -> float:
    """Where the best point of a failed step lies: at the vertex of a parabola, or where the ends' tangents meet."""
    parabola = 0.5 * promised / (promised - gain)
    tangents = 1.0 - (promised - gain) / slope_rise if slope_rise > 0 else 1.0
    return float(np.clip(min(parabola, tangents), 1e-3, 0.5))


def _limit_at_zero_scale(subproblem: _Subproblem) -> Parameters:
    """Near zero the best coefficients are linear in the scale, so one step reaches their limit, but for rounding."""
    limit, scale = subproblem.minimum_at(0.0), subproblem.point.scale
    theta = np.where(np.abs(limit.coefficients) < 0.01 * scale, 0.0, limit.coefficients)
    return Parameters(subproblem.penalty.within(theta), limit.intercept, scale)
