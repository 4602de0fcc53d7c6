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
    """Minimise a least-squares loss plus the penalty, by the solver that suits the loss's form."""
    penalty = scaling.penalty(strength)
    found = _minimize(gram, penalty, scaling.objective, start)
    return replace(found, theta=_with_ties_broken(found.theta, penalty, scaling))


def _with_ties_broken(theta: Array, penalty: Penalty, scaling: Scaling) -> Array:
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


def _minimize(gram: Gram, penalty: Penalty, objective: Objective, start: Array | None) -> Solution:
    """A sparse loss goes to conjugate gradients. It is factored after all if they are slow or the penalty is smooth."""
    if isinstance(gram, DenseGram):
        return _by_factors(gram, penalty, objective, start)
    assert isinstance(gram, SparseGram)
    zero = np.zeros_like(penalty.l1)
    if penalty.has_l1 and not penalty.has_kinks:
        return newton(gram, penalty, zero if start is None else start, objective.max_iter, objective.tol)
    can_factor = len(zero) <= DENSE_FEATURES
    is_unique = penalty.l2.all() or penalty.has_l1  # otherwise a start would stay in the null space
    first = start if start is not None and is_unique else zero
    found = projected_newton(
        gram, penalty, first, objective.max_iter, objective.tol, PATIENCE if can_factor else np.inf
    )
    return found if found.converged or not can_factor else _by_factors(gram.dense(), penalty, objective, start)


def _by_factors(gram: DenseGram, penalty: Penalty, objective: Objective, start: Array | None) -> Solution:
    """Damped Newton on the smooth penalty, then the active set on the true one; from a warm start, that alone."""
    zero = np.zeros_like(penalty.l1)
    if not penalty.has_kinks:  # a quadratic gains nothing from a start, which would stay in its null space
        start = start if start is not None and penalty.has_l1 else zero
        return newton(gram, penalty, start, objective.max_iter, objective.tol)
    steps = 0
    if start is None:
        smooth = newton(gram, replace(penalty, exact=False), zero, objective.max_iter, WARM_START_TOL)
        start, steps = smooth.theta, smooth.steps
    finish = active_set(gram, penalty, start, objective.max_iter, objective.tol)
    return replace(finish, steps=steps + finish.steps)
