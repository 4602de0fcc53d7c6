"""Sums as a header that JSON can hold, and the bytes of their arrays. docs/format.md describes both."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from spark_enet.core.data.folds import FoldMoments
from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments, mirror_upper
from spark_enet.core.data.sparse_moments import SparseMoments
from spark_enet.pipeline.sums.adding import Sums
from spark_enet.sources.columns.roles import Roles
from spark_enet.sources.columns.validation import Tally

FLOAT = np.dtype("<f8")


def _index_type(size: int) -> np.dtype[Any]:
    return np.dtype("<u2" if size < 2**16 else "<u4")


def _upper(size: int) -> Array:
    """A mask of the upper triangle, which takes its entries row by row."""
    return np.tri(size, dtype=bool).T


def encode(sums: Sums) -> tuple[dict[str, Any], bytes]:
    tally, present = sums.tally, sums.by_fold.present().values()
    header = {
        "width": sums.width,
        "tally": [tally.read, tally.skipped, tally.weightless, tally.weight_squares, dict(+tally.blamed)],
        "levels": [[list(levels), list(levels.values())] for levels in sums.levels.values()],
        "folds": [each and [each.rows, each.weight, _nonzeros(each)] for each in sums.by_fold.each],
    }
    return header, b"".join(np.ascontiguousarray(array).data for moments in present for array in _arrays(moments))


def _nonzeros(moments: Moments) -> int | None:
    return int(moments.products.nnz) if isinstance(moments, SparseMoments) else None


def _arrays(moments: Moments) -> list[Array]:
    size = moments.width + 1
    if not isinstance(moments, SparseMoments):
        return [np.asarray(each, FLOAT) for each in (moments.mean, moments.variance, moments.products[_upper(size)])]
    products = moments.products
    floats = [np.asarray(each, FLOAT) for each in (moments.center, moments.drift, products.data)]
    return [*floats, *(each.astype(_index_type(size)) for each in (np.diff(products.indptr), products.indices))]


def encoded_bytes(sums: Sums) -> int:
    """About as many as `encode` gives, with the header as text."""
    total = 160 + sum(len(level) + 10 for levels in sums.levels.values() for level in levels)
    for moments in sums.by_fold.present().values():
        size, nonzeros = moments.width + 1, _nonzeros(moments)
        total += 20 + 16 * size
        total += (
            4 * size * (size + 1) if nonzeros is None else 8 * nonzeros + _index_type(size).itemsize * (size + nonzeros)
        )
    return total


class _Arrays:
    """Those that lie end to end in some bytes."""

    def __init__(self, data: bytes | memoryview) -> None:
        self.data, self.offset = data, 0

    def next(self, count: int, kind: np.dtype[Any] = FLOAT) -> Array:
        values = np.frombuffer(self.data, kind, count, self.offset)
        self.offset += values.nbytes
        return values.astype(float if kind == FLOAT else np.int32)

    def moments(self, size: int, rows: int, weight: float, nonzeros: int | None) -> Moments:
        if nonzeros is None:
            mean, variance, covariance = self.next(size), self.next(size), np.zeros((size, size))
            covariance[_upper(size)] = self.next(size * (size + 1) // 2)
            mirror_upper(covariance)
            return Moments(rows, weight, mean, variance, covariance)
        center, drift, values = self.next(size), self.next(size), self.next(nonzeros)
        counts, indices = self.next(size, _index_type(size)), self.next(nonzeros, _index_type(size))
        upper = sparse.csr_matrix((values, indices, np.append(0, np.cumsum(counts))), (size, size))
        upper.check_format()
        return SparseMoments.of(rows, weight, center, drift, upper)


def decode(roles: Roles, header: Mapping[str, Any], data: bytes | memoryview) -> Sums:
    """The caller has verified a checksum of both."""
    read, skipped, weightless, weight_squares, blamed = header["tally"]
    named = zip(roles.categories, header["levels"], strict=False)  # without rows there are no levels
    levels = {column: dict(zip(texts, weights, strict=True)) for column, (texts, weights) in named}
    arrays = _Arrays(data)
    by_fold = FoldMoments([fold and arrays.moments(header["width"] + 1, *fold) for fold in header["folds"]])
    return Sums(roles, Tally(read, skipped, weightless, weight_squares, Counter(blamed)), levels, by_fold)
