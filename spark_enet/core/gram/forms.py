"""The choice of a Gram matrix's form: how rows are summed into it, and how the solvers then hold it."""

from __future__ import annotations

from typing import Literal

import numpy as np

from spark_enet.core.data.accumulators import Accumulator, Float32Accumulator, QRAccumulator
from spark_enet.core.data.blocks import Block
from spark_enet.core.data.centered import rough_center
from spark_enet.core.data.joint import JointScaling
from spark_enet.core.data.matrices import Density
from spark_enet.core.data.moments import Moments
from spark_enet.core.data.sparse_moments import SparseAccumulator, SparseMoments
from spark_enet.core.gram.base import Gram
from spark_enet.core.gram.dense import DenseGram, QRGram
from spark_enet.core.gram.sparse import SparseGram
from spark_enet.limits import DENSE_FEATURES

AnyAccumulator = Accumulator | QRAccumulator | SparseAccumulator
Precision = Literal["float32", "float64", "qr"]
FLOAT32_WIDTH, FLOAT32_PRODUCTS = 200, 5e10
SMALL_WIDTH = 1000  # up to here a dense factorization takes no time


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
    if sparse or sums_sparsely(first.width, Density.of(first.x)):
        return SparseAccumulator(first)
    return Float32Accumulator(first) if precision == "float32" else Accumulator(rough_center(first), None)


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
