"""Newton's method on the true L1 penalty and within bounds, which leaves coefficients exactly at zero or at a bound."""

import numpy as np

from spark_enet.core.data.matrices import Array
from spark_enet.core.gram.dense import DenseGram
from spark_enet.core.model.penalty import Penalty
from spark_enet.core.solvers.newton import Solution

ROUNDING = 1e-14


def active_set(loss: DenseGram, penalty: Penalty, start: Array, max_iter: int, tol: float) -> Solution:
    """Minimise loss + penalty. With the signs of theta fixed, that is a quadratic, which Newton solves at once.

    A step lets in, by coordinate descent, the zeros that break |g_j| <= l1_j, then moves to the minimum for the
    signs it has. It stops when a step finds the optimality conditions met: no zero has to enter, and the gradient
    of the others is at most `tol`; or when a step gains no more than rounding.
    """
    theta = penalty.within(start)
    value = np.inf
    for step in range(1, max_iter + 1):
        gradient = loss.gradient(theta) + penalty.l2 * theta
        free = penalty.free(theta)
        noise = loss.gradient_noise(theta)
        slope = np.abs(penalty.least_norm_subgradient(theta, gradient))
        excess = np.where(free, 0.0, slope - noise)
        entering = np.argsort(-excess, kind="stable")[: np.count_nonzero(excess > 0)]
        unbalanced = slope[free].max(initial=0.0)
        if not len(entering) and unbalanced <= noise:
            return Solution(theta, step, True)
        _coordinate_descent(loss.hessian, penalty, theta, gradient, entering)
        for _ in range(min(len(theta) // 200, 10)):  # at this width a sweep is far cheaper than a factorization
            _coordinate_descent(loss.hessian, penalty, theta, gradient, np.arange(len(theta)))
        signs = _face(penalty, theta)
        theta = _minimize_on_face(loss, penalty, theta)
        settled = not len(entering) and unbalanced <= tol and np.array_equal(signs, _face(penalty, theta))
        previous, value = value, loss.value(theta) + penalty.value(theta)
        if settled or value >= previous:
            return Solution(theta, step, True)
    return Solution(theta, max_iter, False)


def _face(penalty: Penalty, theta: Array) -> Array:
    return np.sign(theta) * (1 + penalty.at_bound(theta))


def _coordinate_descent(gram: Array, penalty: Penalty, theta: Array, gradient: Array, coordinates: Array) -> None:
    """Soft-threshold each coordinate in turn, updating theta and the smooth part's gradient in place."""
    curvatures, l1 = (gram.diagonal() + penalty.l2).tolist(), penalty.l1.tolist()
    lower, upper = penalty.lower.tolist(), penalty.upper.tolist()
    for j in coordinates.tolist():
        if curvatures[j] <= ROUNDING:
            continue
        unpenalised = curvatures[j] * theta[j] - gradient[j]
        new = min(max((unpenalised - min(max(unpenalised, -l1[j]), l1[j])) / curvatures[j], lower[j]), upper[j])
        if change := new - theta[j]:
            theta[j] = new
            gradient += change * gram[j]
            gradient[j] += change * penalty.l2[j]


def _minimize_on_face(loss: DenseGram, penalty: Penalty, theta: Array) -> Array:
    """Take Newton steps with the signs fixed, dropping the coefficients that reach a limit, until one step is whole."""
    while True:
        free = penalty.free(theta)
        gradient = loss.gradient(theta) + penalty.gradient(theta)
        direction = np.zeros_like(theta)
        direction[free] = -loss.factor(penalty.l2, keep=free, damp=True).solve(gradient[free])
        limit = np.where(direction < 0, *penalty.orthant(theta, 0 * theta))
        crossing = np.where(direction < 0, theta + direction < limit, theta + direction > limit)
        if not crossing.any():
            return theta + direction
        reach = np.full_like(theta, np.inf)
        reach[crossing] = (limit - theta)[crossing] / direction[crossing]
        # Stopping at the first limit always gains; a longer step, clipped, may drop many coefficients at once.
        lengths = np.unique(np.append(np.quantile(reach[crossing], np.linspace(0, 1, 8)), 1.0))
        ends = np.where(reach[:, None] <= lengths, limit[:, None], theta[:, None] + direction[:, None] * lengths)
        moves = ends - theta[:, None]
        changes = gradient @ moves + 0.5 * (loss.squares(moves) + penalty.l2 @ moves**2)
        theta = ends[:, np.argmin(changes)].copy()
