"""Whether a Gram matrix, which squares the condition number, holds the digits that a fit needs."""

import numpy as np

from spark_enet.core.data.matrices import Array
from spark_enet.core.gram.sparse import SparseLoss
from spark_enet.core.model.objective import Loss
from spark_enet.core.model.penalty import Penalty
from spark_enet.limits import DENSE_FEATURES

ILL_CONDITIONED = 1e10  # beyond this, fewer than six digits are left


def loses_digits(loss: Loss, penalty: Penalty, used: Array) -> bool:
    """True if the problem is ill-conditioned, or if the label leans on a direction that the matrix has lost.

    A direction of curvature s has a gradient of up to sqrt(s), which outlives s itself: with features that really
    are collinear it is rounding, and otherwise it is not.
    """
    if isinstance(loss, SparseLoss):  # levels are collinear or not, but never nearly so
        numbers = loss.numbers[:-1]
        return len(used) <= DENSE_FEATURES and loses_digits(loss.of_numbers, penalty.only(numbers), used[numbers])
    # No coefficient goes far along a flat direction against a penalty that outweighs its curvature, or its gradient.
    if ((penalty.l2 > len(used) / ILL_CONDITIONED) | (penalty.l1 > 10 / ILL_CONDITIONED**0.5))[used].all():
        return False
    hessian, zero = loss.factor(penalty.l2), np.zeros(len(used))
    if hessian.condition > ILL_CONDITIONED or not hessian.nullity:
        return hessian.condition > ILL_CONDITIONED
    theta = -hessian.solve(loss.gradient(zero))
    theta -= hessian.solve(loss.gradient(theta) + penalty.l2 * theta)
    return bool(np.abs(loss.gradient(theta) + penalty.l2 * theta).max() > 10 * loss.gradient_noise(theta))
