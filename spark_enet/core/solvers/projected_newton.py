"""Newton's method by conjugate gradients, with exact zeros, for a loss that can only be multiplied by."""

import numpy as np

from spark_enet.core.data.matrices import Array
from spark_enet.core.gram.sparse import SparseGram
from spark_enet.core.model.penalty import Penalty
from spark_enet.core.solvers.newton import Solution

TIGHTER = 1e-4  # of `tol`: a rare level's gradient is small even when its effect is well off
POLISHING_STEPS = 10  # toward that, once `tol` itself is met
FIRST_FISTA_STEPS, MOST_FISTA_STEPS = 20, 320
FIRST_DAMPING, LEAST_DAMPING = 0.1, 1e-11


def projected_newton(
    loss: SparseGram, penalty: Penalty, start: Array, max_iter: int, tol: float, most_products: float = np.inf
) -> Solution:
    """Each step frees the zeros that break |g_j| <= l1_j, solves roughly for the signs that it then has, and puts at
    zero whatever would change its sign.

    One-hot levels make that system singular, so it is damped, the less the better the steps go.
    """
    theta = penalty.within(start)
    gradient = loss.gradient(theta) + penalty.l2 * theta
    damping = FIRST_DAMPING if penalty.has_kinks else 0.0
    active, products = None, 0
    fista_steps, polished = FIRST_FISTA_STEPS // 2, 0
    for step in range(1, max_iter + 1):
        slope = penalty.least_norm_subgradient(theta, gradient)
        size, enough = np.abs(slope).max(initial=0.0), max(TIGHTER * tol, loss.gradient_noise(theta))
        polished += size <= tol
        if size <= enough or products > most_products or polished > POLISHING_STEPS:
            return Solution(theta, step, bool(size <= max(enough, tol)))
        before, active = active, penalty.free(theta) | (slope != 0)
        forcing = 0.0 if not penalty.has_kinks else 1e-3 if np.array_equal(before, active) else 0.1  # type: ignore[arg-type]
        hessian, direction = loss.factor(penalty.l2 + damping, keep=active), np.zeros_like(theta)
        direction[active] = -hessian.solve(slope[active], max(forcing * size, enough / 2))
        products += hessian.steps
        found = _backtrack(loss, penalty, theta, gradient, slope, direction)
        if found is None and (not damping or damping > 1e3):
            return Solution(theta, step, bool(size <= tol))
        theta, gradient, length = found or (theta, gradient, 0.0)
        if damping and length < 1:
            fista_steps = min(2 * fista_steps, MOST_FISTA_STEPS)
            theta, gradient = _fista(loss, penalty, theta, gradient, fista_steps)
            products += fista_steps
        if damping:
            damping = max(damping * (0.1 if length == 1 else 1.0 if length > 0.1 else 10.0), LEAST_DAMPING)
    return Solution(theta, max_iter, False)


def _backtrack(
    loss: SparseGram, penalty: Penalty, theta: Array, gradient: Array, slope: Array, direction: Array
) -> tuple[Array, Array, float] | None:
    """The first of ever shorter steps that gains: its end, the smooth part's gradient there, and its length."""
    low, high = penalty.orthant(theta, slope)
    for length in 0.5 ** np.arange(12):
        end = np.clip(theta + length * direction, low, high)
        move = end - theta
        gradient_change = loss.times(np.append(move, 0.0))[:-1] + penalty.l2 * move
        if move @ (slope + gradient_change / 2) < 1e-4 * (move @ slope) < 0:
            return end, gradient + gradient_change, float(length)
    return None


def _fista(loss: SparseGram, penalty: Penalty, theta: Array, gradient: Array, steps: int) -> tuple[Array, Array]:
    """Accelerated proximal gradient steps (FISTA), restarted whenever they turn back.

    Nested levels make valleys with a kink at every level. Newton's step stops at each, and these pass them.
    """
    crowding = np.where(loss.numbers[:-1], np.count_nonzero(loss.numbers), 1.0)
    curvature = 1.5 * (np.maximum(loss.diagonal[:-1], LEAST_DAMPING) * crowding + penalty.l2)
    ahead, gradient_ahead, run = theta, gradient, 0
    for _ in range(steps):
        end = penalty.prox(ahead - gradient_ahead / curvature, curvature)
        move = end - ahead
        gradient_change = loss.times(np.append(move, 0.0))[:-1] + penalty.l2 * move
        if move @ gradient_change > curvature @ move**2:
            curvature = 1.5 * curvature
            continue
        run = 0 if (curvature * move) @ (end - theta) < 0 else run + 1
        momentum, reached = run / (run + 3), gradient_ahead + gradient_change
        ahead, gradient_ahead = end + momentum * (end - theta), reached + momentum * (reached - gradient)
        theta, gradient = end, reached
    return theta, gradient
