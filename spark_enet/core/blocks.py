"""Blocks of rows, dense or sparse, and the few BLAS operations that scans need on them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # a dense float64 array or a CSR matrix

BLOCK_BYTES = 2 << 20  # a block is read several times over, so it should stay in cache
MIN_BLOCK_ROWS = 1024  # with fewer, the cost of each column outweighs what the cache saves
SMALL_PRODUCT = 900_000  # up to about this many multiplications, OpenBLAS does not copy its operands first
GRAM_BLOCK_ROWS = 2048  # on the driver, where several threads share the update


def block_rows(width: int) -> int:
    return max(MIN_BLOCK_ROWS, BLOCK_BYTES // (8 * (width + 1)))


def dense(x: Matrix) -> Array:
    return x.toarray() if sparse.issparse(x) else x


def is_by_column(x: Matrix) -> bool:
    return not sparse.issparse(x) and x.strides[0] < x.strides[1]


@dataclass(frozen=True)
class Block:
    """Features x (n by p), labels y, and optional weights w and fold numbers. x and y may be views of one `xy`."""

    x: Matrix
    y: Array
    w: Array | None = None
    fold: Array | None = None
    xy: Array | None = field(default=None, init=False)

    def viewing(self, xy: Array) -> Block:
        object.__setattr__(self, "xy", xy)
        return self

    def __len__(self) -> int:
        return len(self.y)

    @property
    def width(self) -> int:
        return int(self.x.shape[1])

    @property
    def weights(self) -> Array:
        return np.ones(len(self)) if self.w is None else self.w

    @property
    def nbytes(self) -> int:
        return int(self.y.nbytes + (12 * self.x.nnz if sparse.issparse(self.x) else self.x.nbytes))

    @property
    def stored(self) -> float:
        """Values a row."""
        return self.x.nnz / max(len(self), 1) if sparse.issparse(self.x) else self.width

    def take(self, rows: Array | slice) -> Block:
        return Block(self.x[rows], self.y[rows], *(None if v is None else v[rows] for v in (self.w, self.fold)))

    def split(self, least_rows: int = 0) -> Iterator[Block]:
        size = max(block_rows(self.width), least_rows)
        if sparse.issparse(self.x):
            size = max(size, len(self) * BLOCK_BYTES // max(16 * self.nbytes, 1))
        for start in range(0, len(self), size):
            yield self.take(slice(start, start + size))


def stack(blocks: Sequence[Block]) -> Block:
    if len(blocks) == 1:
        return replace(blocks[0])  # without `xy`, which would be pickled beside its views
    xs = [block.x for block in blocks]
    x = sparse.vstack(xs, format="csr") if all(map(sparse.issparse, xs)) else np.concatenate([dense(x) for x in xs])
    w = None if blocks[0].w is None else np.concatenate([block.weights for block in blocks])
    folds = [block.fold for block in blocks if block.fold is not None]
    return Block(x, np.concatenate([block.y for block in blocks]), w, np.concatenate(folds) if folds else None)


def gather(pieces: list[Block], rows: Array) -> Block:
    """The given rows, in ascending order, of the pieces laid end to end. The list is emptied to free them."""
    starts = np.cumsum([0, *map(len, pieces)])
    cuts = np.searchsorted(rows, starts)
    rest = stack([Block(np.empty((len(piece), 0)), piece.y, piece.w, piece.fold) for piece in pieces]).take(rows)
    by_column = is_by_column(first := pieces[0].x)
    x = np.empty((len(rows), first.shape[1]), order="F" if by_column else "C")  # as they lie, which is quicker
    for index in reversed(range(len(pieces))):
        low, high = cuts[index : index + 2]
        piece, chosen = pieces.pop().x, rows[low:high] - starts[index]
        if sparse.issparse(piece):
            x[low:high] = piece[chosen].toarray()
        elif by_column:
            x[low:high] = piece.T.take(chosen, axis=1).T
        else:
            piece.take(chosen, axis=0, out=x[low:high], mode="clip")
    return Block(x, rest.y, rest.w, rest.fold)


def rough_center(block: Block) -> Array:
    """The median of (x, y) in the first rows: no outlier moves it, and it is a constant column's value to the bit."""
    head = block.take(slice(65))
    return np.sort(np.column_stack([dense(head.x), head.y]), axis=0)[len(head) // 2]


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
    """The n by (p + 1) matrix (x, y) - center, held as `z - offset`.

    Subtracting first is what keeps a column like 1e9 + noise accurate. A sparse block stays sparse: only columns
    stored in every row are shifted, and the others, whose zeros bound mean / sd, keep their shift in `offset`.
    """

    z: Matrix
    center: Array
    offset: Array | None = None

    @classmethod
    def of(cls, block: Block, center: Array) -> Centered:
        if sparse.issparse(block.x):
            z = sparse.hstack([block.x, sparse.csr_matrix(block.y[:, None])], format="csr")
            full = np.bincount(z.indices, minlength=len(center)) == len(block)
            z.data -= np.where(full, center, 0.0)[z.indices]
            return cls(z, center, np.where(full, 0.0, center))
        if block.xy is not None and not center.any():
            return cls(block.xy, center)
        by_column = is_by_column(block.x)
        z = np.empty((len(block), len(center)), order="F" if by_column else "C")
        with _unbuffered() if by_column else nullcontext():
            np.subtract(block.x, center[:-1], out=z[:, :-1])
        np.subtract(block.y, center[-1], out=z[:, -1])
        return cls(z, center)

    def project(self, vectors: Array) -> Array:
        """k by n: the products of k vectors, given as columns, with every row."""
        if self.offset is None:
            return vectors.T @ self.z.T
        return (self.z @ vectors - self.offset @ vectors).T

    def combine(self, weights: Array) -> Array:
        """(p + 1) by k: a weighted sum of the rows for each of the k rows of `weights`."""
        z = self.z
        if self.offset is not None:
            return z.T @ weights.T - np.outer(self.offset, weights.sum(axis=1))
        panel = SMALL_PRODUCT // max(weights.size, 1)
        if not z.flags.f_contiguous or panel < 32:
            return z.T @ weights.T
        return np.vstack([z[:, start : start + panel].T @ weights.T for start in range(0, z.shape[1], panel)])

    def column_squares(self, w: Array | None) -> Array:
        if self.offset is None:
            z = self.z
            if w is None and z.flags.f_contiguous:  # a dot product a column
                return (z.T[:, None, :] @ z.T[:, :, None]).ravel()
            return np.einsum("ij,ij->j", z, z) if w is None else np.einsum("ij,ij,i->j", z, z, w)
        w = np.ones(self.z.shape[0]) if w is None else w
        columns, size = self.z.indices, len(self.offset)
        entry_w = np.repeat(w, np.diff(self.z.indptr))
        stored = np.bincount(columns, entry_w * (self.z.data - self.offset[columns]) ** 2, size)
        return stored + (w.sum() - np.bincount(columns, entry_w, size)) * self.offset**2

    def to_dense(self) -> Array:
        return self.z if self.offset is None else self.z.toarray() - self.offset
