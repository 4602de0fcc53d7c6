"""Folds for cross-validation, from a hash of the row's values.

Every scan then agrees on a row's fold whatever the partitioning or order, and copies of a row share one, so a
weight of k acts as k copies do and no row is validated on its own twin.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any
from zlib import crc32

import numpy as np

from spark_enet.core.data.blocks import GRAM_BLOCK_ROWS, Block
from spark_enet.core.data.centered import AnyCentered, rough_center
from spark_enet.core.data.matrices import Array, Density, Matrix, Mixed, is_dense
from spark_enet.core.data.moments import Accumulator, Moments, RootAccumulator, combine, gram_is_sparse
from spark_enet.core.data.sparse_moments import SparseAccumulator
from spark_enet.limits import DENSE_FEATURES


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


def with_folds(blocks: Iterator[Block], folds: Folds | None) -> Iterator[Block]:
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
        return np.ones(len(rows), dtype=bool) if self.is_whole else np.equal(rows.fold, self.fold) == self.held_out  # type: ignore[arg-type]


@dataclass(frozen=True)
class FoldMoments:
    """Moments for each fold, or for the whole table as one fold. None is a fold with no rows."""

    each: Sequence[Moments | None] = ()

    def __add__(self, other: FoldMoments) -> FoldMoments:
        return FoldMoments([combine(pair) for pair in zip_longest(self.each, other.each)])

    def present(self) -> dict[int, Moments]:
        return {fold: moments for fold, moments in enumerate(self.each) if moments is not None}

    def total(self, without: int | None = None) -> Moments | None:
        return combine(moments for fold, moments in enumerate(self.each) if fold != without)

    def of(self, subset: Subset) -> Moments | None:
        return self.present().get(subset.fold) if subset.held_out else self.total(without=subset.fold)  # type: ignore[arg-type]


class FoldSums:
    """Adds blocks up into FoldMoments: Gram matrices, their roots if `precise`, or else products with `probes`.

    Each fold is centred on its own first rows. About a shared center, a column that is constant in a fold would be
    left with a variance of rounding errors, which standardizing turns into a feature.
    """

    def __init__(
        self, probes: Array | None, folds: Folds | None, *, precise: bool = False, sparse: bool = False
    ) -> None:
        """Gram matrices are sparse where that is quicker, or if `sparse`."""
        self.probes, self.precise, self.sparse = probes, precise, sparse
        self.sums: list[Any] = [None] * (folds.count if folds else 1)

    def add(self, block: Block, centered: AnyCentered | None = None, projected: Array | None = None) -> None:
        """The caller may have the block about a center that suits the whole table, and its products with the probes."""
        if centered is not None and len(self.sums) == 1:
            self.sums[0] = self.sums[0] or Accumulator(centered.center, self.probes)
            return self.sums[0].add(block, centered, projected)
        for fold in range(len(self.sums)):
            if len(rows := block if len(self.sums) == 1 else block.take(np.flatnonzero(block.fold == fold))):
                self.sums[fold] = self.sums[fold] or self._start(rows)
                self.sums[fold].add(rows)

    def _start(self, first: Block) -> Accumulator | RootAccumulator | SparseAccumulator:
        if self.precise:
            return RootAccumulator(rough_center(first))
        must = self.sparse or first.width > DENSE_FEATURES
        if self.probes is None and (must or gram_is_sparse(first.width, Density.of(first.x))):
            return SparseAccumulator(first)
        return Accumulator(rough_center(first), self.probes)

    def finish(self) -> FoldMoments:
        return FoldMoments([None if sums is None else sums.finish() for sums in self.sums])


def fold_grams(rows: Block, folds: Folds | None, *, precise: bool = False) -> FoldMoments:
    """The covariances of rows that are in memory."""
    sums = FoldSums(None, folds, precise=precise)
    for block in rows.split(GRAM_BLOCK_ROWS * len(sums.sums)):
        sums.add(block)
    return sums.finish()


def gram_moments(rows: Block, *, precise: bool = False) -> Moments:
    return fold_grams(rows, None, precise=precise).present()[0]
