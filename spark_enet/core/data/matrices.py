"""The three forms of a block's features: a dense array, a CSR matrix, or dense numbers beside sparse levels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any

HEAVY = 0.25  # a column that this share of the rows store is quicker to handle densely


@dataclass(frozen=True)
class Mixed:
    """`numbers` holds the ascending `columns`, and `light`, a CSR matrix of the whole width, all the others."""

    numbers: Array
    columns: Array
    light: Matrix

    @classmethod
    def of(cls, x: Matrix, columns: Array | None = None) -> Mixed:
        """With those `columns` dense; or else the ones that at least the share HEAVY of the rows store."""
        if isinstance(x, Mixed) and (columns is None or np.array_equal(columns, x.columns)):
            return x
        x = csr(x)
        if columns is None:
            columns = np.flatnonzero(np.bincount(x.indices, minlength=x.shape[1]) >= max(HEAVY * x.shape[0], 1))
        is_light = np.ones(x.shape[1], dtype=bool)
        is_light[columns] = False
        return cls(x[:, columns].toarray(), columns, masked(x, is_light[x.indices]))

    @property
    def shape(self) -> tuple[int, int]:
        return self.light.shape

    @property
    def nnz(self) -> int:
        return self.numbers.size + self.light.nnz

    def __getitem__(self, rows: Array | slice) -> Mixed:
        return Mixed(self.numbers[rows], self.columns, self.light[rows])

    def __matmul__(self, other: Array) -> Array:
        return self.numbers @ other[self.columns] + self.light @ other

    def tocsr(self) -> Matrix:
        return spread(self.numbers, self.columns, self.shape[1]) + self.light

    def toarray(self) -> Array:
        matrix = self.light.toarray()
        matrix[:, self.columns] = self.numbers
        return matrix


@dataclass(frozen=True)
class Density:
    """The values that a row stores, and how many of them lie in columns that few rows have."""

    stored: float
    light: float = 0.0

    @classmethod
    def of(cls, x: Matrix) -> Density:
        """From the first rows."""
        if is_dense(x) or not x.shape[0]:
            return cls(x.shape[1])
        head = Mixed.of(x[:1000])
        return cls(head.nnz / head.shape[0], head.light.nnz / head.shape[0])


def is_dense(x: Matrix) -> bool:
    return isinstance(x, np.ndarray)


def is_by_column(x: Matrix) -> bool:
    return is_dense(x) and x.strides[0] < x.strides[1]


def dense(x: Matrix) -> Array:
    return x if is_dense(x) else x.toarray()


def csr(x: Matrix) -> Matrix:
    return sparse.csr_matrix(x) if is_dense(x) else x.tocsr()


def masked(x: Matrix, keep: Array) -> Matrix:
    """A CSR matrix with only some of its entries."""
    kept = np.flatnonzero(keep)
    return sparse.csr_matrix((x.data[kept], x.indices[kept], np.searchsorted(kept, x.indptr)), x.shape)


def entry_rows(x: Matrix) -> Array:
    return np.repeat(np.arange(x.shape[0], dtype=np.int32), np.diff(x.indptr))


def spread(numbers: Array, columns: Array, width: int) -> Matrix:
    """A CSR matrix that has the numbers in those columns. Zeros are stored."""
    rows, pointers = len(numbers), np.arange(len(numbers) + 1) * len(columns)
    return sparse.csr_matrix((numbers.ravel(), np.tile(columns.astype(np.int32), rows), pointers), (rows, width))


def moved(x: Matrix, positions: Array, width: int) -> Matrix:
    """A CSR matrix with its columns at new `positions`, in the same order; -1 drops a column."""
    x = x if positions.min(initial=0) >= 0 else masked(x, positions[x.indices] >= 0)
    return sparse.csr_matrix((x.data, positions.astype(np.int32)[x.indices], x.indptr), (x.shape[0], width))
