"""The paper's pseudo-optimal subsampling probabilities (POSP). Its equation (27) is

    pi_n = |r_n| ||M^-1 x_n|| / sum_m |r_m| ||M^-1 x_m||

where r_n is the row's residual at the pilot's estimate, and M is the objective's Hessian there, equation (13). Of all
probabilities, these give the sketch's fit the least mean squared error.

Under every loss and penalty, our M is E[x x'] plus the curvature of the smoothed penalty, from the pilot's rows. In a
generalized linear model that mean is weighted by the rows' curvatures, and r_n is the derivative of the row's loss.

A row has three scores, which are the rows of a 3 by n matrix: that numerator, its leverage x_n' M^-1 x_n, and 1. The
probability that is used mixes the three. As published, the first has the whole share.
"""

import numpy as np

from spark_enet.core.data.matrices import Array

RESIDUAL, LEVERAGE, UNIFORM = range(3)


def posp_score(residuals: Array, squared_norms: Array) -> Array:
    """|r_n| ||M^-1 x_n|| for n rows, the numerator of equation (27)."""
    return np.abs(residuals) * np.sqrt(squared_norms)


def normalizers(scores: Array) -> Array:
    """Each score's sum over the rows. That of the first, over the whole table, is the denominator of equation (27)."""
    return scores.sum(axis=1)


def mixture(shares: Array, table_normalizers: Array) -> Array:
    """The three factors c for which pi_n = c @ scores_n, which is sum_k share_k score_kn / normalizer_k.

    A score that is zero in every row gives up its share.
    """
    present = table_normalizers > 0
    shares = np.where(present, shares, 0.0)
    return shares / shares.sum() / np.where(present, table_normalizers, 1.0)
