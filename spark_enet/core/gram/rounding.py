"""Whether a Gram matrix that was multiplied in float32 gives the exact fit's answer, as method="auto" promises."""

import numpy as np

from spark_enet.core.data.accumulators import FLOAT32_ROWS
from spark_enet.core.data.joint import residual_vector
from spark_enet.core.data.moments import Moments
from spark_enet.core.gram.forms import dense_gram_of
from spark_enet.core.model.objective import Strength
from spark_enet.core.model.scaling import Scaling

LEAST_ROUNDING = 2.0**-24  # of one float32
MARGIN = 5.0  # the estimated error is multiplied by this
STANDARD_ERRORS = 0.1  # that a coefficient may be off by
MEAN_SQUARE = 5e-3  # the share by which the residuals' mean square may be off


def float32_suffices(table: Moments, scaling: Scaling, weakest: Strength) -> bool:
    """Let A be the standardized matrix, H its features' block plus the ridge, and v = (-theta, 1).

    The exact variances show the largest relative error d on A's diagonal. An entry's error is taken to have the
    variance d^2 (A_ij^2 + 1 / FLOAT32_ROWS), so the gradient's i-th entry has s_i^2, the sum of those times v_j^2. The
    fit then moves by D in the norm of H, where D^2 = sum_i s_i^2 (H^-1)_ii. That is an excess objective of D^2 / 2, and
    at most D sqrt(N) / sigma standard errors in any coefficient.

    The fit that is judged has no L1 penalty. That makes theta the largest, and sigma the smallest.
    """
    if not np.isfinite(table.products).all():
        return False
    varies = table.variance > 0
    errors = np.abs(table.products.diagonal()[varies] / table.variance[varies] - 1.0)
    rounding = MARGIN * errors.max(initial=LEAST_ROUNDING)
    gram, width = dense_gram_of(scaling.joint, table), table.width
    factor = gram.factor(scaling.penalty(weakest).l2)
    if factor.nullity or rounding * factor.condition > 0.1:  # then not even H^-1 is known
        return False
    theta = -factor.solve(gram.gradient(np.zeros(width)))
    weights, sigma_square = residual_vector(theta) ** 2, 2.0 * gram.value(theta)
    variances = rounding**2 * (np.square(gram.matrix) @ weights + weights.sum() / FLOAT32_ROWS)
    moved_square = variances[:-1] @ np.sum(factor.whiten(np.eye(width)) ** 2, axis=0)
    is_close = moved_square <= sigma_square * min(scaling.objective.tol, STANDARD_ERRORS**2 / table.rows)
    return bool(is_close and np.sqrt(variances @ weights) <= MEAN_SQUARE * sigma_square)
