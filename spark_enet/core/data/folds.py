"""Folds for cross-validation, from a hash of the row's values.

Every scan then agrees on a row's fold whatever the partitioning or order, and copies of a row share one, so a
weight of k acts as k copies do and no row is validated on its own twin.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from zlib import crc32

import numpy as np

from spark_enet.core.data.blocks import Block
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


def _multipliers(names: Sequence[str]) -> Array:
    keys = np.array([crc32(name.encode(errors="replace")) + 1 for name in names], dtype=np.uint64)
    return _mix(keys) | np.uint64(1)


def _digest(x: Matrix, multipliers: Array) -> Array:
    if isinstance(x, Mixed):
        return _digest(x.numbers, multipliers[x.columns]) + _digest(x.light, multipliers)
    if is_dense(x):
        return np.einsum("ij,j->i", _bits(x), multipliers)
    return np.diff(np.cumsum(np.append(np.uint64(0), _bits(x.data) * multipliers[x.indices]))[x.indptr])


@dataclass(frozen=True)
class Folds:
    """A row's fold is hash(sum_j multipliers_j bits(x_j) + offset, y, salt) modulo `count`."""

    count: int
    multipliers: Array
    salt: int
    offset: int = 0  # added to every row's digest

    @classmethod
    def of(cls, count: int, names: Sequence[str], seed: int) -> Folds:
        return cls(count, np.zeros(0), int(_mix(np.array([seed % 2**64], dtype=np.uint64))[0])).named(names)

    def named(self, names: Sequence[str]) -> Folds:
        """A column's multiplier comes from its name, so the order of columns does not matter either."""
        return replace(self, multipliers=_multipliers(names), offset=0)

    def with_reference(self, levels: slice, name: str) -> Folds:
        """The same folds as if the level `name` had a feature beside those of the column's other `levels`.

        That feature is 1 less the sum of the others, and the digest is linear in them.
        """
        own, multipliers = _multipliers([name]), self.multipliers.copy()
        multipliers[levels] -= own
        return replace(self, multipliers=multipliers, offset=(self.offset + int((own * _bits(np.ones(1)))[0])) % 2**64)

    def assign(self, block: Block) -> Block:
        """The block with its folds. Folds that the user gave are kept."""
        if block.fold is not None:
            return block
        digest = _digest(block.x, self.multipliers) + np.uint64(self.offset)
        digest = _mix(digest + _mix(block.y.view(np.uint64) ^ np.uint64(self.salt)))
        return replace(block, fold=(digest % np.uint64(self.count)).astype(np.int64))


def with_folds(blocks: Iterable[Block], folds: Folds | None) -> Iterable[Block]:
    return blocks if folds is None else map(folds.assign, blocks)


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
        return rows if self.is_whole else rows.take(np.flatnonzero(self.holds(rows)))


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
