"""Blocks of rows, which scans work on and samples are made of."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import sparse

from spark_enet.core.data.matrices import Array, Matrix, Mixed, csr, dense, is_by_column, is_dense

BLOCK_BYTES = 2 << 20  # a block is read several times over, so it should stay in cache
MIN_BLOCK_ROWS = 1024  # with fewer, the cost of each column outweighs what the cache saves
GRAM_BLOCK_ROWS = 2048  # on the driver, where several threads share the update
SPARSE_SLACK = 2  # times its best size, up to which a sparse block is left whole, since cutting one is slow
SPARSE_BYTES_A_COLUMN = 256  # some work on a sparse block grows with its width, so a wide one must be long


def block_rows(width: int) -> int:
    return max(MIN_BLOCK_ROWS, BLOCK_BYTES // (8 * (width + 1)))


@dataclass(frozen=True)
class Block:
    """Features x (n by p), labels y, and optional weights w, fold numbers and offsets.

    An `offset` is a known part of the row's linear predictor.

    Until the folds are drawn, a reader of files may say which row group is each row's `origin`.
    """

    x: Matrix
    y: Array
    w: Array | None = None
    fold: Array | None = None
    offset: Array | None = field(default=None, kw_only=True)
    origin: Array | None = field(default=None, kw_only=True)

    @property
    def xy(self) -> Array | None:
        """The n by (p + 1) matrix (x, y) without a copy, if y already lies in memory as x's next column."""
        x, y = self.x, self.y
        if not is_dense(x) or x.base is None or x.base is not y.base or x.strides[0] != y.strides[0] or not x.size:
            return None
        if y.ctypes.data != x.ctypes.data + self.width * x.strides[1]:
            return None
        return as_strided(x, (len(y), self.width + 1), x.strides, writeable=False)

    @cached_property
    def mixed(self) -> Block:
        """With sparse features in the form that is quickest to multiply again and again."""
        return replace(self, x=self.x if is_dense(self.x) else Mixed.of(self.x))

    def __len__(self) -> int:
        return len(self.y)

    @property
    def width(self) -> int:
        return int(self.x.shape[1])

    @property
    def weights(self) -> Array:
        return np.ones(len(self)) if self.w is None else self.w

    @property
    def offset_sum(self) -> float:
        """Weighted."""
        return 0.0 if self.offset is None else float(self.weights @ self.offset)

    @property
    def nbytes(self) -> int:
        return int(self.y.nbytes + (self.x.nbytes if is_dense(self.x) else 12 * self.x.nnz))

    @property
    def best_bytes(self) -> int:
        """For a sparse block of this width."""
        return max(BLOCK_BYTES, SPARSE_BYTES_A_COLUMN * self.width)

    def take(self, rows: Array | slice) -> Block:
        w, fold, offset = (None if v is None else v[rows] for v in (self.w, self.fold, self.offset))
        return replace(self, x=self.x[rows], y=self.y[rows], w=w, fold=fold, offset=offset)

    def with_features(self, x: Matrix) -> Block:
        """A plain block of the same rows, with other features."""
        return Block(x, self.y, self.w, self.fold, offset=self.offset)

    def split(self, least_rows: int = 0, *, outputs: int | None = None) -> Iterator[Block]:
        """Into pieces that suit the cache; and suit a dense result of `outputs` values a row, if that is given."""
        size = block_rows(self.width) if is_dense(self.x) else len(self) * self.best_bytes // max(self.nbytes, 1)
        size = max(size if outputs is None else min(size, block_rows(outputs)), least_rows, 1)
        if 0 < len(self) <= size * (1 if is_dense(self.x) else SPARSE_SLACK):
            yield self
            return
        for start in range(0, len(self), size):
            yield self.take(slice(start, start + size))


def _stacked(xs: Sequence[Matrix]) -> Matrix:
    """Sparse, unless most of the rows are dense."""
    if 2 * sum(x.shape[0] for x in xs if is_dense(x)) >= sum(x.shape[0] for x in xs):
        return np.concatenate([dense(x) for x in xs])
    return sparse.vstack([csr(x) for x in xs], format="csr")


def stack(blocks: Sequence[Block]) -> Block:
    """The features are dense or CSR, and hold no view that would be pickled twice."""
    if len(blocks) == 1:
        return replace(blocks[0], x=x.tocsr() if isinstance(x := blocks[0].x, Mixed) else x)
    return Block(
        _stacked([block.x for block in blocks]),
        np.concatenate([block.y for block in blocks]),
        _joined([block.w for block in blocks]),
        _joined([block.fold for block in blocks]),
        offset=_joined([block.offset for block in blocks]),
    )


def _joined(columns: Sequence[Array | None]) -> Array | None:
    """A column that all the blocks have, or none."""
    present = [column for column in columns if column is not None]
    return np.concatenate(present) if present else None


def resized(blocks: Iterable[Block]) -> Iterator[Block]:
    """Blocks of the best size: long ones are split, and short sparse ones joined. The rows keep their order."""
    held, nbytes = list[Block](), 0
    for block in blocks:
        if is_dense(block.x) or 2 * block.nbytes >= block.best_bytes:
            if held:
                yield stack(held)
                held, nbytes = [], 0
            yield from block.split()
            continue
        held.append(block)
        if (nbytes := nbytes + block.nbytes) >= block.best_bytes:
            yield stack(held)
            held, nbytes = [], 0
    if held:
        yield stack(held)


def gather(pieces: list[Block], rows: Array) -> Block:
    """The given rows, in ascending order, of the pieces laid end to end. The list is emptied to free them."""
    starts = np.cumsum([0, *map(len, pieces)])
    cuts = np.searchsorted(rows, starts)
    rest = stack([piece.with_features(np.empty((len(piece), 0))) for piece in pieces]).take(rows)
    chosen = [rows[low:high] - start for low, high, start in zip(cuts, cuts[1:], starts, strict=False)]
    first = pieces[0].x
    if 2 * sum(piece.nbytes for piece in pieces) < 8 * first.shape[1] * starts[-1]:
        return replace(rest, x=sparse.vstack([csr(pieces.pop(0).x[each]) for each in chosen], format="csr"))
    by_column = is_by_column(first)
    x = np.empty((len(rows), first.shape[1]), order="F" if by_column else "C")  # as they lie, which is quicker
    for index in reversed(range(len(pieces))):
        (low, high), piece = cuts[index : index + 2], pieces.pop().x
        if not is_dense(piece):
            x[low:high] = piece[chosen[index]].toarray()
        elif by_column:
            x[low:high] = piece.T.take(chosen[index], axis=1).T
        else:
            piece.take(chosen[index], axis=0, out=x[low:high], mode="clip")
    return replace(rest, x=x)
