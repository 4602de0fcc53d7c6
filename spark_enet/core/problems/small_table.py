"""Least squares on a table small enough to hold, without squaring its condition number."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.matrices import Array, dense
from spark_enet.core.model.scaling import Scaling

SMALL_TABLE_BYTES = 256 << 10
RANK_CUTOFF = 1e-12


@dataclass(frozen=True)
class AccurateFit:
    coefficients: Array
    intercept: float
    loss: float  # standardized, as Loss.value gives it


def accurate_least_squares(rows: Block, scaling: Scaling, l2: Array) -> AccurateFit:
    """Solve by SVD, then refine against residuals in extended precision, where the platform has it."""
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
    return AccurateFit(coefficients.astype(float) + 0.0, float(intercept), float(0.5 * ((y - x @ theta) ** 2).sum()))
