"""Folds for cross-validation, from a hash that every scan computes alike.

A row's fold follows from its values, so it does not depend on the table's order or partitions. But equal rows are
separate observations, and must spread over the folds. So the hash of a repeat also takes in where the row came from,
and how many copies came before it there. Equal rows are interchangeable, so their order still does not matter.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import zip_longest
from zlib import crc32

import numpy as np

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.copies import CopyCounter
from spark_enet.core.data.matrices import Array, Matrix, Mixed, is_dense
from spark_enet.core.data.moments import Moments, combine


def _mix(bits: Array) -> Array:
    """The finalizer of SplitMix64 (Steele, Lea and Flood)."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def _bits(values: Array) -> Array:
    """Small whole numbers differ only in their high bits, which a product would push out; zero stays zero."""
    bits = (values + 0.0).view(np.uint64)  # -0.0 is zero too
    return bits ^ (bits >> np.uint64(32))


@lru_cache(maxsize=16)
def _multipliers(names: tuple[str, ...]) -> Array:
    keys = np.array([crc32(name.encode(errors="replace")) + 1 for name in names], dtype=np.uint64)
    return _mix(keys) | np.uint64(1)


def _by_row(x: Matrix, values: Array) -> Array:
    """Each row's sum of the `values`, which go with the entries of a CSR matrix."""
    return np.diff(np.cumsum(np.append(np.uint64(0), values))[x.indptr])


def _digest(x: Matrix, multipliers: Array) -> Array:
    if isinstance(x, Mixed):
        return _digest(x.numbers, multipliers[x.columns]) + _digest(x.light, multipliers)
    if is_dense(x):
        return np.einsum("ij,j->i", _bits(x), multipliers)
    return _by_row(x, _bits(x.data) * multipliers[x.indices])


def digest_of_numbers(x: Matrix, names: Sequence[str]) -> Array:
    """sum_j m_j bits(x_j) for each row. The multiplier m_j comes from the feature's name, and not from its place."""
    return _digest(x, _multipliers(tuple(names)))


def digest_of_levels(codes: Array, names: Sequence[str]) -> Array:
    """The same for a column's one-hot features. `codes` are positions among their `names`, or NaN."""
    of_each = np.append(_multipliers(tuple(names)) * _bits(np.ones(1)), np.uint64(0))
    return of_each[np.nan_to_num(codes, nan=-1).astype(int)]


def _has_fraction(x: Matrix) -> Array:
    """By row."""
    if isinstance(x, Mixed):
        return _has_fraction(x.numbers) | _has_fraction(x.light)
    if is_dense(x):
        return (x > np.floor(x)).any(axis=1)
    return _by_row(x, (x.data > np.floor(x.data)).astype(np.uint64)) > 0


@dataclass(frozen=True)
class Folds:
    """`count` folds, which the `salt` draws."""

    count: int
    salt: int

    @classmethod
    def of(cls, count: int, seed: int) -> Folds:
        return cls(count, int(_mix(np.array([seed % 2**64], dtype=np.uint64))[0]))

    def of_rows(self, rows: Block, digest: Array, origin: Array, counter: CopyCounter) -> Array:
        """Each row's fold, given the `digest` of its features and a number for its `origin`.

        A row of whole numbers is always taken for a repeat, since its copies may lie in other files or partitions.
        """
        by_value = _mix(digest + _mix(rows.y.view(np.uint64) ^ np.uint64(self.salt)))
        if rows.w is not None:
            by_value += _mix(_bits(rows.w) ^ _bits(np.ones(1)))  # a weight of 1 adds nothing
        if rows.offset is not None:
            by_value = _mix(by_value + _bits(rows.offset))
        by_origin = _mix(by_value + _mix(origin + np.uint64(1)))
        copies = counter.earlier_copies(by_origin)
        is_whole = rows.y == np.floor(rows.y)
        if is_whole.any():
            is_whole &= ~_has_fraction(rows.x)
        key = np.where(is_whole | (copies > 0), _mix(by_origin + copies), by_value)
        return (key % np.uint64(self.count)).astype(np.int64)


@dataclass(frozen=True)
class Subset:
    """The training rows of a fold, which are those of all the others; or its `held_out` rows; or the whole table."""

    fold: int | None = None
    held_out: bool = False

    @property
    def is_whole(self) -> bool:
        return self.fold is None

    def holds(self, rows: Block) -> Array:
        """Which of the rows are in it."""
        if self.fold is None or rows.fold is None:
            return np.ones(len(rows), dtype=bool)
        return (rows.fold == self.fold) == self.held_out

    def of(self, rows: Block) -> Block:
        if self.is_whole or (holds := self.holds(rows)).all():
            return rows
        return rows.take(np.flatnonzero(holds))


WHOLE = Subset()


@dataclass(frozen=True)
class FoldMoments:
    """Moments for each fold, or for the whole table as one fold. None is a fold with no rows."""

    each: Sequence[Moments | None] = ()

    def __add__(self, other: FoldMoments) -> FoldMoments:
        return FoldMoments([combine(pair) for pair in zip_longest(self.each, other.each)])

    def present(self) -> dict[int, Moments]:
        return {fold: moments for fold, moments in enumerate(self.each) if moments is not None}

    def total(self) -> Moments | None:
        return combine(self.each)

    def of(self, subset: Subset) -> Moments | None:
        return combine(moments for fold, moments in enumerate(self.each) if (fold == subset.fold) == subset.held_out)
