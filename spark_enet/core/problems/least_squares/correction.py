"""The correction: a sketch's loss, corrected by what a scan knows exactly.

A scan returns A V for a few vectors V, where A is the table's second moment of (x, y). They include the pilot's
residual, so A V holds the exact gradient at the pilot's estimate. With V scaled so that V'AV = I, each row splits
into its regression on the known columns zV and a remainder z - (zV)(AV)'. The first part's second moment is known,
so the sketch has to estimate only the remainder's:

    A+ = (AV)(AV)' + P' S P,    P = I - V (AV)',    S = the sketch's estimate of A.

A+ is unbiased and positive semidefinite, and A+ V = A V.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.linalg import blas

from spark_enet.core.data.joint import JointScaling
from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments
from spark_enet.core.gram.dense import DenseGram

NEGLIGIBLE = 1e-12


@dataclass(frozen=True)
class SecantPairs:
    """Standardized vectors V and their exact products A V, with V'AV = I. Both are (p + 1) by k."""

    vectors: Array
    products: Array

    @classmethod
    def of(cls, vectors: Array, products: Array) -> SecantPairs:
        """Drops vectors that depend on the others, or along which the table does not vary."""
        lengths = linalg.norm(vectors, axis=0)
        vectors, products = (m[:, lengths > 0] / lengths[lengths > 0] for m in (vectors, products))
        if not vectors.size:
            return cls(vectors, products)
        inner = vectors.T @ products
        values, rotation = linalg.eigh((inner + inner.T) / 2)
        real = values > NEGLIGIBLE * max(values[-1], 1.0)
        basis = rotation[:, real] / np.sqrt(values[real])
        return cls(vectors @ basis, products @ basis)

    @classmethod
    def from_scan(cls, moments: Moments, scaling: JointScaling) -> SecantPairs:
        assert moments.probes is not None
        scale = np.divide(1.0, scaling.inverse, out=np.zeros_like(scaling.inverse), where=scaling.inverse > 0)
        return cls.of(moments.probes * scale[:, None], scaling.products(moments))

    def extended(self, vector: Array, product: Array) -> SecantPairs:
        return SecantPairs.of(np.column_stack([self.vectors, vector]), np.column_stack([self.products, product]))

    def project(self, matrix: Array) -> Array:
        """P @ matrix: z @ project(v) is the remainder of z @ v."""
        return matrix - self.vectors @ (self.products.T @ matrix)


def corrected(sketch: DenseGram, secants: SecantPairs) -> DenseGram:
    """A+, as a symmetric update S + U (AV)' + (AV) U' of low rank."""
    vectors, products = secants.vectors, secants.products
    if not vectors.size:
        return sketch
    estimated = sketch.matrix @ vectors
    update = 0.5 * products @ (np.eye(vectors.shape[1]) + vectors.T @ estimated) - estimated
    left, right = np.hstack([update, products]), np.hstack([products, update])
    return DenseGram(blas.dgemm(1.0, left, right, 1.0, sketch.matrix.T, trans_b=1).T)
