"""Damped Newton's method for the smooth elastic net."""

from dataclasses import dataclass

import numpy as np
import scipy  # it loads `optimize` on first use, which spares the command line's start

from spark_enet.core.data.matrices import Array
from spark_enet.core.gram.base import Gram, Solver
from spark_enet.core.model.penalty import Penalty


@dataclass(frozen=True)
class Solution:
    """Standardized coefficients, and how the solver came by them."""

    theta: Array
    steps: int
    converged: bool


def line_search(slope: float, curvature: float, penalty: Penalty, theta: Array, direction: Array) -> float:
    """The t in [0, 1] that minimises slope t + curvature t^2 / 2 + penalty(theta + t direction).

    The function is convex, so t is where its derivative changes sign.
    """

    def derivative(t: float) -> float:
        return slope + t * curvature + float(penalty.gradient(theta + t * direction) @ direction)

    if derivative(1.0) <= 0:
        return 1.0
    if derivative(0.0) >= 0:
        return 0.0
    return float(scipy.optimize.brentq(derivative, 0.0, 1.0, xtol=1e-300, rtol=1e-12, maxiter=300, disp=False))


def newton_step(hessian: Solver, gradient: Array) -> Array:
    """-H^-1 g, the step in the paper's equation (7). Its equations (8) and (9) are the gradient g and the Hessian H."""
    return -hessian.solve(gradient)


def newton(loss: Gram, penalty: Penalty, start: Array, max_iter: int, tol: float) -> Solution:
    """Minimise loss + a penalty without kinks by Newton steps, whose lengths come from an exact line search.

    It stops after a step whose Newton decrement sqrt(g' H^-1 g) is at most `tol`: the step then moves the
    predictions by at most `tol` times the label's scale. Without L1 the steps after the first only remove rounding
    errors, and stop when they no longer shrink; and a singular problem gets its shortest solution.
    """
    theta, hessian, last_decrement = start, None, np.inf
    for step in range(1, max_iter + 1):
        if hessian is None or penalty.has_l1:
            hessian = loss.factor(penalty.curvature(theta), damp=penalty.has_l1)
        loss_gradient = loss.gradient(theta)
        gradient = loss_gradient + penalty.gradient(theta)
        direction = newton_step(hessian, gradient)
        length = 1.0
        if penalty.has_l1:
            curvature = float(loss.squares(direction))
            length = line_search(float(loss_gradient @ direction), curvature, penalty, theta, direction)
        theta = theta + length * direction
        decrement = -gradient @ direction
        if decrement <= max(tol, 1e-12) ** 2 or (not penalty.has_l1 and decrement >= last_decrement):
            return Solution(theta, step, True)
        last_decrement = decrement
    return Solution(np.array(theta), max_iter, False)
