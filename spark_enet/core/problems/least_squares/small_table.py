"""Least squares on a tiny table, solved again from its rows for the last digits.

A Gram matrix squares the condition number. On NIST's Wampler sets that leaves six correct digits, fewer than Spark has.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.matrices import Array, dense
from spark_enet.core.model.parameters import Parameters
from spark_enet.core.model.scaling import Scaling

MOST_BYTES, MOST_FEATURES = 256 << 10, 200  # up to here the second solve takes no time that a user would notice
RANK_CUTOFF = 1e-12


@dataclass(frozen=True)
class AccurateFit:
    parameters: Parameters  # in the data's units
    loss: float  # standardized


def is_small(rows: Block) -> bool:
    return rows.nbytes <= MOST_BYTES and 0 < rows.width <= MOST_FEATURES


def accurate_least_squares(rows: Block, scaling: Scaling, l2: Array) -> AccurateFit:
    """Minimise |y - X theta|^2 / 2 + l2 @ theta^2 / 2 by SVD.

    Iterative refinement follows, with the residuals in extended precision where the platform has it.
    """
    x, y = dense(rows.x).astype(np.longdouble), rows.y.astype(np.longdouble)
    share = rows.weights.astype(np.longdouble) / rows.weights.sum()
    x_origin, y_origin = np.zeros_like(x[0]), np.longdouble(0)
    if scaling.objective.fit_intercept:
        x_origin = x[0] + share @ (x - x[0])
        y_origin = y[0] + share @ (y - y[0])
    label_inverse = 1.0 / scaling.predictor_unit
    x = (x - x_origin) * np.sqrt(share)[:, None] * scaling.inverse
    y = (y - y_origin) * np.sqrt(share) * (label_inverse if scaling.label_size else 0.0)

    design = np.vstack([x.astype(float), np.diag(np.sqrt(l2))])
    norms = np.maximum(linalg.norm(design, axis=0), 1.0)  # a huge ridge on one column must not hide the others
    left, values, right = linalg.svd(design / norms, full_matrices=False, lapack_driver="gesvd")
    real = values > RANK_CUTOFF * values[0]
    root = right[real].T / values[real] / norms[:, None]
    theta = (root @ (left[: len(y), real].T @ y.astype(float))).astype(np.longdouble)
    for _ in range(3):
        theta += root @ (root.T @ (x.T @ (y - x @ theta) - l2 * theta))
    coefficients = theta * scaling.inverse / label_inverse
    intercept = y_origin - x_origin @ coefficients
    parameters = Parameters(coefficients.astype(float) + 0.0, float(intercept))
    return AccurateFit(parameters, float(0.5 * ((y - x @ theta) ** 2).sum()))
