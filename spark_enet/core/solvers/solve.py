"""One entry to the solvers."""

from dataclasses import replace

import numpy as np

from spark_enet.core.data.label_sample import weighted_quantiles
from spark_enet.core.data.matrices import Array
from spark_enet.core.gram.base import Gram
from spark_enet.core.gram.dense import DenseGram
from spark_enet.core.gram.sparse import SparseGram
from spark_enet.core.model.objective import Objective, Strength
from spark_enet.core.model.penalty import Penalty
from spark_enet.core.model.scaling import Scaling
from spark_enet.core.solvers.active_set import active_set
from spark_enet.core.solvers.newton import Solution, newton
from spark_enet.core.solvers.projected_newton import projected_newton
from spark_enet.limits import DENSE_FEATURES

PATIENCE = 3000  # products with a sparse matrix, after which factors are tried if they fit
TIE = 1e-9  # a share of the weight, which rounding stays well below
WARM_START_TOL = 1e-2  # the smooth fit only has to bring the L1 finish near


def minimize(gram: Gram, scaling: Scaling, strength: Strength, start: Array | None = None) -> Solution:
    """Minimise a least-squares loss plus the penalty. With no penalty, that gives the shortest of the best fits."""
    penalty = scaling.penalty(strength)
    may_start = penalty.has_kinks or penalty.has_l1 or penalty.l2.all()  # or else it would stay in the null space
    found = minimize_from(start if may_start else None, gram, penalty, scaling.objective)
    return replace(found, theta=with_ties_broken(found.theta, penalty, scaling))


def with_ties_broken(theta: Array, penalty: Penalty, scaling: Scaling) -> Array:
    """Beside an intercept, adding c to the coefficients beta_j of all a column's levels changes no prediction.

    A pure lasso then minimises sum w_j |beta_j + c|, so -c is a weighted median of the beta_j. Where there are two
    medians, as for any column of two levels, every c between them is optimal. This takes the lower one.
    """
    theta = theta.copy()
    for span in scaling.objective.one_hot if scaling.objective.fit_intercept and penalty.exact else ():
        levels = span.start + np.flatnonzero(scaling.used[span])
        own, unit = penalty.only(levels), scaling.unit[levels]
        if not own.has_l1 or own.l2.any() or np.isfinite([own.lower, own.upper]).any():
            continue
        beta = theta[levels] * unit
        median = weighted_quantiles(beta, own.l1 / unit, 0.5 - TIE)
        if median:
            theta[levels] = (beta - median) / unit
    return theta


def minimize_from(start: Array | None, gram: Gram, penalty: Penalty, objective: Objective) -> Solution:
    """By the solver that suits the loss's form. Along a direction that changes nothing, it stays at the start.

    A sparse loss goes to conjugate gradients. It is factored after all if they are slow or the penalty is smooth.
    """
    first = np.zeros_like(penalty.l1) if start is None else start
    if not penalty.has_kinks and (penalty.has_l1 or isinstance(gram, DenseGram)):
        return newton(gram, penalty, first, objective.max_iter, objective.tol)
    if isinstance(gram, DenseGram):
        return _by_active_set(start, gram, penalty, objective)
    assert isinstance(gram, SparseGram)
    can_factor = len(first) <= DENSE_FEATURES
    patience = PATIENCE if can_factor else np.inf
    found = projected_newton(gram, penalty, first, objective.max_iter, objective.tol, patience)
    return found if found.converged or not can_factor else minimize_from(start, gram.dense(), penalty, objective)


def _by_active_set(start: Array | None, gram: DenseGram, penalty: Penalty, objective: Objective) -> Solution:
    """Without a start, damped Newton on the smooth penalty finds one."""
    steps = 0
    if start is None:
        zero = np.zeros_like(penalty.l1)
        smooth = newton(gram, replace(penalty, exact=False), zero, objective.max_iter, WARM_START_TOL)
        start, steps = smooth.theta, smooth.steps
    finish = active_set(gram, penalty, start, objective.max_iter, objective.tol)
    return replace(finish, steps=steps + finish.steps)
