"""A block about a center, and the few products that scans need of it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass

import numpy as np

from spark_enet.core.data.blocks import BLOCK_BYTES, Block
from spark_enet.core.data.matrices import Array, Matrix, Mixed, entry_rows, is_by_column, is_dense

SMALL_PRODUCT = 900_000  # up to about this many multiplications, OpenBLAS does not copy its operands first
FEW_VECTORS = 3  # for a block in cache, a product with each by itself takes half the time of one with them all


def rough_center(block: Block) -> Array:
    """The median of (x, y) in the first rows: no outlier moves it, and it is a constant column's value to the bit."""
    head = block.take(slice(65))
    if is_dense(head.x):
        return np.sort(np.column_stack([head.x, head.y]), axis=0)[len(head) // 2]
    center, x = np.zeros(block.width + 1), Mixed.of(head.x.tocsr())
    center[np.append(x.columns, -1)] = rough_center(Block(x.numbers, head.y))
    return center


@contextmanager
def _unbuffered() -> Iterator[None]:
    """numpy copies columns shorter than its buffer through it, which takes longer than the arithmetic."""
    before = np.setbufsize(256)
    try:
        yield
    finally:
        np.setbufsize(before)


@dataclass(frozen=True)
class Centered:
    """The n by (p + 1) matrix z = (x, y) - center. Subtracting first is what keeps 1e9 + noise accurate."""

    z: Array
    center: Array

    @classmethod
    def of(cls, block: Block, center: Array) -> Centered | SparseCentered:
        return cls.of_dense(block, center) if is_dense(block.x) else SparseCentered.of(block, center)

    @classmethod
    def of_dense(cls, block: Block, center: Array) -> Centered:
        """A sparse block is made dense. About a center of zero, no copy is made where that can be helped."""
        if not center.any() and (xy := block.xy) is not None:
            return cls(xy, center)
        by_column = is_by_column(block.x)
        z = np.empty((len(block), len(center)), order="F" if by_column else "C")
        with _unbuffered() if by_column else nullcontext():
            np.subtract(block.x if is_dense(block.x) else block.x.toarray(), center[:-1], out=z[:, :-1])
        np.subtract(block.y, center[-1], out=z[:, -1])
        return cls(z, center)

    def project(self, vectors: Array) -> Array:
        """k by n: the products of k vectors, given as columns, with every row."""
        return vectors.T @ self.z.T

    def combine(self, weights: Array) -> Array:
        """(p + 1) by k: a weighted sum of the rows for each of the k rows of `weights`."""
        z, panel = self.z, SMALL_PRODUCT // max(weights.size, 1)
        if z.flags.f_contiguous and 0 < len(weights) <= FEW_VECTORS and z.nbytes <= BLOCK_BYTES:
            return np.column_stack([each @ z for each in weights])
        if not z.flags.f_contiguous or panel < 32:
            return z.T @ weights.T
        return np.vstack([z[:, start : start + panel].T @ weights.T for start in range(0, z.shape[1], panel)])

    def column_squares(self, w: Array | None) -> Array:
        z = self.z
        if w is None and z.flags.f_contiguous:  # a dot product a column
            return (z.T[:, None, :] @ z.T[:, :, None]).ravel()
        return np.einsum("ij,ij->j", z, z) if w is None else np.einsum("ij,ij,i->j", z, z, w)


@dataclass(frozen=True)
class SparseCentered:
    """The same for sparse rows. The label and the `columns` that many rows store are `heavy`, and centred at once.

    The others stay sparse in `light`, and their shift is applied to the products: their zeros bound mean / sd.
    """

    heavy: Centered
    columns: Array
    light: Matrix
    center: Array

    @classmethod
    def of(cls, block: Block, center: Array, columns: Array | None = None) -> SparseCentered:
        x = Mixed.of(block.x, columns)
        columns = np.append(x.columns, block.width)
        return cls(Centered.of_dense(Block(x.numbers, block.y), center[columns]), columns, x.light, center)

    @property
    def _offset(self) -> Array:
        offset = self.center.copy()
        offset[self.columns] = 0.0
        return offset

    def project(self, vectors: Array) -> Array:
        projected = self.heavy.project(vectors[self.columns])
        projected += (self.light @ vectors[:-1]).T
        if (offset := self._offset).any():
            projected -= (offset @ vectors)[:, None]
        return projected

    def combine(self, weights: Array) -> Array:
        totals = np.outer(self._offset, -weights.sum(axis=1))
        totals[:-1] += self.light.T @ weights.T
        totals[self.columns] = self.heavy.combine(weights)
        return totals

    def column_squares(self, w: Array | None) -> Array:
        """sum_n w_n z_nj^2 for each column j. Each zero that a light column does not store adds its center squared."""
        light, offset = self.light, self._offset
        entry_w, total = (None, light.shape[0]) if w is None else (w[entry_rows(light)], w.sum())
        stored = (light.data - offset[light.indices]) ** 2 * (1.0 if entry_w is None else entry_w)
        squares = (total - np.bincount(light.indices, entry_w, len(offset))) * offset**2
        if w is not None:  # the two sums round differently, which would give a constant column a variance
            squares[np.bincount(light.indices, minlength=len(offset)) == len(w)] = 0.0
        squares += np.bincount(light.indices, stored, len(offset))
        squares[self.columns] = self.heavy.column_squares(w)
        return squares


AnyCentered = Centered | SparseCentered


def feature_center(centered: AnyCentered) -> Array:
    return centered.center[:-1]


def features_times(centered: AnyCentered, coefficients: Array, origin: Array) -> Array:
    """(x - origin) @ coefficients for each of the n rows."""
    products = centered.project(np.append(coefficients, 0.0)[:, None])[0]
    return products + (feature_center(centered) - origin) @ coefficients


def feature_sums(centered: AnyCentered, weights: Array, origin: Array) -> Array:
    """k by p: sum_n weight_n (x_n - origin), for each of the k rows of `weights`."""
    return centered.combine(weights)[:-1].T + np.outer(weights.sum(axis=1), feature_center(centered) - origin)
