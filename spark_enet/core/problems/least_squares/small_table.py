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
    z = np.column_stack([dense(rows.x), rows.y]).astype(np.longdouble)
    share = rows.weights.astype(np.longdouble) / rows.weights.sum()
    origin = np.zeros_like(z[0])
    if scaling.objective.fit_intercept:
        origin = z[0] + share @ (z - z[0])
    z = (z - origin) * np.sqrt(share)[:, None]
    x, y = z[:, :-1] * scaling.inverse[:-1], z[:, -1] * scaling.inverse[-1]

    design = np.vstack([x.astype(float), np.diag(np.sqrt(l2))])
    norms = np.maximum(linalg.norm(design, axis=0), 1.0)  # a huge ridge on one column must not hide the others
    left, values, right = linalg.svd(design / norms, full_matrices=False, lapack_driver="gesvd")
    real = values > RANK_CUTOFF * values[0]
    root = right[real].T / values[real] / norms[:, None]
    theta = (root @ (left[: len(y), real].T @ y.astype(float))).astype(np.longdouble)
    for _ in range(3):
        theta += root @ (root.T @ (x.T @ (y - x @ theta) - l2 * theta))
    coefficients = theta * scaling.inverse[:-1] / (scaling.inverse[-1] or 1.0)
    intercept = origin[-1] - origin[:-1] @ coefficients
    parameters = Parameters(coefficients.astype(float) + 0.0, float(intercept))
    return AccurateFit(parameters, float(0.5 * ((y - x @ theta) ** 2).sum()))
