"""The Gram matrix of sparse rows, kept sparse: numbers by numbers in BLAS, and levels by anything as CSR."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.centered import rough_center
from spark_enet.core.data.matrices import Array, Matrix, Mixed, entry_rows, masked, moved, spread
from spark_enet.core.data.moments import Moments, mirror_upper
from spark_enet.limits import check_nonzeros

PAIRS_A_PRODUCT = 8_000_000  # rows wait until they have this many pairs, as every sum rewrites the whole matrix
FEWEST_PAIRS = 500_000  # with fewer, a product's time goes into setting it up
CANCELLED = 1e-10  # an uncentred column whose variance is less of its mean square than this is constant


def _upper(symmetric: Matrix) -> Matrix:
    """Transposing the lower triangle also sorts it."""
    return masked(symmetric, symmetric.indices <= entry_rows(symmetric)).T.tocsr()


def _symmetrized(numbers: Array, columns: Array) -> Matrix:
    """The upper triangle of M + M', where M has the numbers in those columns."""
    matrix = spread(numbers, columns, len(numbers))
    rows, stored = entry_rows(matrix), matrix.data != 0
    return masked(matrix, stored & (matrix.indices >= rows)) + masked(matrix, stored & (matrix.indices <= rows)).T


@dataclass(frozen=True, kw_only=True)
class SparseMoments(Moments):
    """`products` is the upper triangle of the second moment about `center`, and the mean is center + `drift`.

    The center is zero but in the columns that every row stores, which keeps those accurate and the others sparse.
    """

    products: Matrix
    center: Array
    drift: Array

    @classmethod
    def of(cls, rows: int, weight: float, center: Array, drift: Array, upper: Matrix) -> SparseMoments:
        check_nonzeros(len(center) - 1, upper.nnz)
        squares = upper.diagonal()
        variance = np.maximum(squares - drift**2, 0.0)
        variance[(center == 0) & (variance < CANCELLED * squares)] = 0.0
        return cls(rows, weight, center + drift, variance, products=upper, center=center, drift=drift)

    def __add__(self, other: Moments) -> Moments:
        if not isinstance(other, SparseMoments):
            return self.dense() + other
        weight, center = self.weight + other.weight, self.center * (other.center != 0)
        upper, drift, shifts = 0, 0 * center, np.flatnonzero((self.center != center) | (other.center != center))
        shifted = np.zeros((len(center), len(shifts)))
        for part in (self, other):
            share, shift = part.weight / weight, part.center - center
            upper, drift = upper + share * part.products, drift + share * (part.drift + shift)
            shifted += np.outer(part.drift + shift / 2, share * shift[shifts])
        return SparseMoments.of(self.rows + other.rows, weight, center, drift, upper + _symmetrized(shifted, shifts))

    def __radd__(self, other: Moments) -> Moments:
        return other + self.dense()

    def dense(self) -> Moments:
        covariance = self.products.toarray()
        mirror_upper(covariance)
        for start in range(0, len(covariance), 128):
            covariance[start : start + 128] -= np.outer(self.drift[start : start + 128], self.drift)
        return Moments(self.rows, self.weight, self.mean, self.variance, covariance)

    def probed(self, probes: Array) -> Moments:
        upper, drift = self.products, self.drift
        products = (
            upper @ probes + upper.T @ probes - upper.diagonal()[:, None] * probes - np.outer(drift, drift @ probes)
        )
        return Moments(self.rows, self.weight, self.mean, self.variance, products, probes)

    def moved(self, positions: Array, width: int) -> SparseMoments:
        """With the features at new `positions`, in the same order; -1 drops one. The others are zero in every row."""
        positions = np.append(positions, width)
        kept, upper = positions >= 0, moved(self.products, positions, width + 1)
        upper = upper if kept.all() else upper[kept]

        def placed(values: Array) -> Array:
            full = np.zeros(width + 1, dtype=values.dtype)
            full[positions[kept]] = values
            return full

        pointers = np.append(0, np.cumsum(placed(np.diff(upper.indptr))))
        upper = sparse.csr_matrix((upper.data, upper.indices, pointers), (width + 1, width + 1))
        vectors = {name: placed(getattr(self, name)[kept]) for name in ("mean", "variance", "center", "drift")}
        return replace(self, products=upper, **vectors)  # type: ignore[arg-type]


class SparseAccumulator:
    """Sums blocks into SparseMoments. The first block decides which columns are dense, and which are centred."""

    def __init__(self, first: Block) -> None:
        x, size = Mixed.of(first.x), first.width + 1
        check_nonzeros(first.width, (len(x.columns) + 1) * (size - len(x.columns) / 2))
        self.columns, self.center = x.columns, np.zeros(size)
        full = np.append(x.numbers.all(axis=0), True)
        self.center[np.append(x.columns, -1)] = rough_center(Block(x.numbers, first.y)) * full
        self.rows, self.weight, self.sums = 0, 0.0, np.zeros(size)
        self.by_heavy, self.by_light = np.zeros((size, len(x.columns) + 1)), sparse.csr_matrix((size - 1, size - 1))
        self.waiting: list[Matrix] = []
        self.pairs = 0

    def add(self, block: Block) -> None:
        """The products with the dense columns are added at once. Those of the sparse ones with each other wait."""
        x, count = Mixed.of(block.x, self.columns), len(self.columns)
        columns, light = np.append(self.columns, block.width), x.light
        # The centred dense columns, the label, and ones, which give the sums. scipy multiplies it by row.
        z = np.empty((len(block), count + 2))
        np.subtract(x.numbers, self.center[self.columns], out=z[:, :count])
        z[:, -2], z[:, -1] = block.y - self.center[-1], 1.0
        if block.w is not None:
            roots = np.sqrt(block.w)
            z *= roots[:, None]
            data = light.data * np.repeat(roots, np.diff(light.indptr))
            light = sparse.csr_matrix((data, light.indices, light.indptr), light.shape)
        with_light, with_heavy = light.T @ z, z.T @ z
        self.rows, self.weight = self.rows + len(block), self.weight + float(block.weights.sum())
        self.sums[:-1] += with_light[:, -1]
        self.sums[columns] += with_heavy[:-1, -1]
        self.by_heavy[:-1] += with_light[:, :-1]
        self.by_heavy[columns] += 0.5 * with_heavy[:-1, :-1]
        self._queue(light)

    def _queue(self, light: Matrix) -> None:
        """Hold the rows, and multiply all that are held whenever their pairs of entries reach PAIRS_A_PRODUCT."""
        pairs = np.diff(light.indptr).astype(np.int64) ** 2
        check_nonzeros(light.shape[1], pairs.max() / 2)
        products = (self.pairs + np.cumsum(pairs)) // PAIRS_A_PRODUCT
        start, self.pairs = 0, (self.pairs + int(pairs.sum())) % PAIRS_A_PRODUCT
        for stop in (np.flatnonzero(np.diff(products, prepend=0)) + 1).tolist():
            self.waiting.append(light[start:stop])
            self._multiply()
            start = stop
        self.waiting.append(light[start:] if start else light)
        if self.pairs >= max(
            light.shape[1] ** 2, FEWEST_PAIRS
        ):  # they outnumber the matrix's entries, so waiting saves nothing
            self._multiply()
            self.pairs = 0

    def _multiply(self) -> None:
        if not self.waiting:
            return
        light, self.waiting = sparse.vstack(self.waiting, format="csr"), []
        upper = _upper(light.T.tocsr() @ light)
        self.by_light = self.by_light + upper if self.by_light.nnz else upper
        check_nonzeros(light.shape[1], self.by_light.nnz)

    def finish(self) -> SparseMoments:
        self._multiply()
        size = len(self.center)
        self.by_light.resize((size, size))
        upper = self.by_light + _symmetrized(self.by_heavy, np.append(self.columns, size - 1))
        upper.data /= self.weight
        return SparseMoments.of(self.rows, self.weight, self.center, self.sums / self.weight, upper)
