"""The choice of a Gram matrix's form: how rows are summed into it, and how the solvers then hold it."""

from __future__ import annotations

from typing import Literal

import numpy as np

from spark_enet.core.data.accumulators import FLOAT32_ROWS, Accumulator, Float32Accumulator, QRAccumulator
from spark_enet.core.data.blocks import Block
from spark_enet.core.data.centered import rough_center
from spark_enet.core.data.joint import JointScaling, residual_vector
from spark_enet.core.data.matrices import Density, Mixed
from spark_enet.core.data.moments import Moments
from spark_enet.core.data.sparse_moments import SparseAccumulator, SparseMoments
from spark_enet.core.gram.base import Gram
from spark_enet.core.gram.dense import DenseGram, QRGram
from spark_enet.core.gram.sparse import SparseGram
from spark_enet.core.model.objective import Strength
from spark_enet.core.model.scaling import Scaling
from spark_enet.limits import DENSE_FEATURES

AnyAccumulator = Accumulator | QRAccumulator | SparseAccumulator
Precision = Literal["float32", "float64", "qr"]
FLOAT32_WIDTH, FLOAT32_PRODUCTS = 200, 5e10
SMALL_WIDTH = 1000  # up to here a dense factorization takes no time
FEW_LEVELS = 8  # a row. Rows that come with so few apart from their numbers are quicker to sum than to make dense.
LEAST_ROUNDING = 2.0**-24  # of one float32
MARGIN = 5.0  # the estimated error is multiplied by this
STANDARD_ERRORS = 0.1  # that a coefficient may be off by
MEAN_SQUARE = 5e-3  # the share by which the residuals' mean square may be off


def gram_nanoseconds(width: float, density: Density) -> tuple[float, float]:
    """A row's update of the Gram matrix on one core: as a dense row, and as a sparse one."""
    heavy, light = density.stored - density.light, density.light
    as_sparse = 15.0 * density.stored + heavy * (2.0 + 0.023 * heavy) + light * (heavy + 10.0 * light)
    return width * (2.0 + 0.023 * width), as_sparse


def sums_sparsely(width: int, density: Density) -> bool:
    """Whether a sparse Gram matrix is the quicker to sum, or the only one that fits."""
    as_dense, as_sparse = gram_nanoseconds(width, density)
    return width > DENSE_FEATURES or as_sparse < as_dense


def float32_pays(width: int, density: Density, rows: int | None) -> bool:
    """Whether multiplying is most of the scan's time, and more than a moment."""
    is_dense = not sums_sparsely(width, density)
    return is_dense and width >= FLOAT32_WIDTH and (rows or 0) * width**2 >= FLOAT32_PRODUCTS


def covariance_accumulator(first: Block, *, precision: Precision, sparse: bool) -> AnyAccumulator:
    """For rows like the `first`. If `sparse`, the caller has already decided."""
    if precision == "qr":
        return QRAccumulator(rough_center(first))
    density = Density.of(first.x)
    if sparse or sums_sparsely(first.width, density):
        return SparseAccumulator(first)
    if precision == "float32":
        return Float32Accumulator(first)
    if isinstance(first.x, Mixed) and 0 < density.light <= FEW_LEVELS:
        return SparseAccumulator(first)
    return Accumulator(rough_center(first), None)


def gram_of(scaling: JointScaling, table: Moments) -> Gram:
    """The loss of rows whose whole covariance is known. It stays sparse if it is wide and under half full."""
    width = table.width
    if isinstance(table, SparseMoments) and (
        width > DENSE_FEATURES or (width > SMALL_WIDTH and 4 * table.products.nnz < width**2)
    ):
        return SparseGram.of(scaling, table)
    return dense_gram_of(scaling, table)


def dense_gram_of(scaling: JointScaling, moments: Moments, weight: float | None = None) -> DenseGram:
    """The same for a caller that needs the entries. The rows' sum is divided by `weight`, or else by their own."""
    share = 1.0 if weight is None else moments.weight / weight
    matrix = scaling.products(moments)
    matrix *= scaling.inverse * share
    unused = np.flatnonzero(~scaling.used)
    matrix[unused, unused] = 1.0  # keeps the matrix regular; their gradient is zero, so they stay zero
    if moments.root is None:
        return DenseGram(matrix)
    root = np.vstack([moments.root, moments.mean - scaling.origin]) * (scaling.inverse * np.sqrt(share))
    return QRGram(matrix, np.vstack([root, np.eye(len(matrix))[unused]]))


def float32_suffices(table: Moments, scaling: Scaling, weakest: Strength) -> bool:
    """Whether a Gram matrix that was multiplied in float32 gives the exact fit's answer, as method="auto" promises.

    Let A be the standardized matrix, H its features' block plus the ridge, and v = (-theta, 1).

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
