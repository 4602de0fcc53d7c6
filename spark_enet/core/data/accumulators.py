"""Adding blocks of dense rows up into Moments."""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas

from spark_enet.core.data.blocks import GRAM_BLOCK_ROWS, Block
from spark_enet.core.data.centered import AnyCentered, Centered, rough_center
from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments, mirror_upper
from spark_enet.core.linalg import triangle

FLOAT32_ROWS = 4096  # in one product. More would round worse, and fewer would cost more additions in float64.


class Accumulator:
    """Sums blocks that share one center into Moments."""

    def __init__(self, center: Array, probes: Array | None) -> None:
        size = len(center)
        self.center, self.probes = center, probes
        self.rows, self.weight = 0, 0.0
        self.sums, self.squares = np.zeros(size), np.zeros(size)
        self.products = np.zeros((size, size if probes is None else probes.shape[1]), order="F")

    def add(self, block: Block, centered: AnyCentered | None = None, projected: Array | None = None) -> None:
        """The caller may have the block about this center anyway, and its products with the probes."""
        rows, w = len(block), block.w
        self.rows += rows
        self.weight += rows if w is None else float(w.sum())
        if self.probes is None:
            for piece in block.split(GRAM_BLOCK_ROWS, outputs=block.width):
                self._add_gram(Centered.of_dense(piece, self.center).z, piece.w)
            return
        centered = centered or Centered.of(block, self.center)
        factors = np.empty((1 + self.probes.shape[1], rows))
        factors[0] = 1.0  # so that one product gives the sums as well
        factors[1:] = centered.project(self.probes) if projected is None else projected
        if w is not None:
            factors *= w
        totals = centered.combine(factors)
        self.sums += totals[:, 0]
        self.products += totals[:, 1:]
        self.squares += centered.column_squares(w)

    def _add_gram(self, z: Array, w: Array | None) -> None:
        self.sums += z.sum(axis=0) if w is None else np.einsum("i,ij->j", w, z)
        if w is not None:
            z = z * np.sqrt(w)[:, None]
        self._multiply(z)

    def _multiply(self, z: Array) -> None:
        """Add z'z to the upper triangle."""
        operand, transpose = (z, 1) if z.flags.f_contiguous else (z.T, 0)
        blas.dsyrk(1.0, operand, 1.0, self.products, trans=transpose, overwrite_c=1)

    def _gram_squares(self) -> Array:
        """Each column's sum of squares, once all the rows have been multiplied."""
        return self.products.diagonal().copy()

    def finish(self) -> Moments | None:
        """The moments, or None if no row came. The accumulator is spent: its matrix is reused."""
        if not self.rows:
            return None
        drift = self.sums / self.weight
        products = self.products
        if self.probes is None:
            self.squares = self._gram_squares()
            mirror_upper(products)
        products /= self.weight
        if products.size:
            along = drift if self.probes is None else drift @ self.probes
            blas.dger(-1.0, drift, along, a=products, overwrite_a=1)
        variance = np.maximum(self.squares / self.weight - drift**2, 0.0)
        products = products.T if self.probes is None else products  # symmetric, and quicker to read by row
        return Moments(self.rows, self.weight, self.center + drift, variance, products, self.probes)


class Float32Accumulator(Accumulator):
    """A Gram matrix in half the time: runs of rows are multiplied in float32, and their products added up in float64.

    The means and the variances keep all their digits. So the matrix's diagonal shows how large its rounding is.
    """

    def __init__(self, first: Block) -> None:
        """Columns that all lie about zero are not centred, which saves a copy of the rows."""
        center = rough_center(first)
        deviations = np.abs(Centered.of_dense(first.take(slice(65)), center).z).mean(axis=0)
        super().__init__(center if (np.abs(center) > deviations).any() else 0 * center, None)
        self._run, self._waiting = np.empty((FLOAT32_ROWS, len(center)), np.float32, order="F"), 0
        self._product = np.zeros_like(self.products, dtype=np.float32)

    def _multiply(self, z: Array) -> None:
        self.squares += Centered(z, self.center).column_squares(None)
        while len(z):
            count = min(len(z), FLOAT32_ROWS - self._waiting)
            self._run[self._waiting : self._waiting + count], z = z[:count], z[count:]
            self._waiting += count
            if self._waiting == FLOAT32_ROWS:
                self._flush()

    def _flush(self) -> None:
        blas.ssyrk(1.0, self._run[: self._waiting], 0.0, self._product, trans=1, overwrite_c=1)
        self.products += self._product
        self._waiting = 0

    def _gram_squares(self) -> Array:
        if self._waiting:
            self._flush()
        return self.squares


class QRAccumulator:
    """Keeps the triangle of a QR factorization of (1, z), at several times a Gram matrix's cost."""

    def __init__(self, center: Array) -> None:
        self.center, self.rows, self.weight = center, 0, 0.0
        self.upper = np.zeros((0, len(center) + 1))

    def add(self, block: Block) -> None:
        self.rows, self.weight = self.rows + len(block), self.weight + float(block.weights.sum())
        for piece in block.split(GRAM_BLOCK_ROWS, outputs=block.width):
            z = np.column_stack([np.ones(len(piece)), Centered.of_dense(piece, self.center).z])
            self.upper = triangle(self.upper, z * np.sqrt(piece.weights)[:, None])

    def finish(self) -> Moments:
        mean, root = self.center + self.upper[0, 1:] / self.upper[0, 0], self.upper[1:, 1:] / np.sqrt(self.weight)
        covariance = root.T @ root
        return Moments(self.rows, self.weight, mean, covariance.diagonal().copy(), covariance, root=root)
