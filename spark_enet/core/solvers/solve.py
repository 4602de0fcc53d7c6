"""One entry to the solvers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spark_enet.core.data.matrices import Array
from spark_enet.core.gram.sparse import SparseLoss
from spark_enet.core.model.objective import Loss, Scaling, Strength
from spark_enet.core.solvers.active_set import active_set
from spark_enet.core.solvers.newton import Solution, newton
from spark_enet.core.solvers.projected_newton import projected_newton
from spark_enet.limits import DENSE_FEATURES

PATIENCE = 3000  # products with a sparse matrix, after which factors are tried if they fit
WARM_START_TOL = 1e-2  # the smooth fit only has to bring the L1 finish near


def minimize(loss: Loss, scaling: Scaling, strength: Strength, start: Array | None = None) -> Solution:
    """Damped Newton on the smooth penalty, then the finish on true L1; from a warm start, the finish alone."""
    objective, penalty = scaling.objective, scaling.penalty(strength)
    zero = np.zeros_like(penalty.l1)
    if isinstance(loss, SparseLoss) and (penalty.has_kinks or not penalty.has_l1):
        patience = PATIENCE if len(zero) <= DENSE_FEATURES else np.inf
        first = start if start is not None and penalty.l2.all() | penalty.has_l1 else zero
        found = projected_newton(loss, penalty, first, objective.max_iter, objective.tol, patience)
        if found.converged or len(zero) > DENSE_FEATURES:
            return found
        loss = loss.dense()
    if not penalty.has_kinks:  # a quadratic gains nothing from a start, which would stay in its null space
        start = start if start is not None and penalty.has_l1 else zero
        return newton(loss, penalty, start, objective.max_iter, objective.tol)
    steps = 0
    if start is None:
        smooth = newton(loss, replace(penalty, exact=False), zero, objective.max_iter, WARM_START_TOL)
        start, steps = smooth.theta, smooth.steps
    finish = active_set(loss, penalty, start, objective.max_iter, objective.tol)
    return replace(finish, steps=steps + finish.steps)


def path(loss: Loss, scaling: Scaling, strengths: Sequence[Strength], start: Array | None = None) -> list[Solution]:
    """A solution for each strength, from the strongest down, each started from its neighbour's."""
    solutions = {}
    for index, _ in sorted(enumerate(strengths), key=lambda pair: (-pair[1].elastic_net_param, -pair[1].reg_param)):
        solutions[index] = minimize(loss, scaling, strengths[index], start)
        start = solutions[index].theta
    return [solutions[index] for index in range(len(strengths))]
