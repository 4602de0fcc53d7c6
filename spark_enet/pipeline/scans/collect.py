"""Scans that bring rows to the driver: all of them, or a simple random sample."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from spark_enet.core.data.blocks import Block, stack
from spark_enet.core.data.folds import Folds, with_folds
from spark_enet.core.data.matrices import Array
from spark_enet.core.streams import stream

FLUSH_BYTES = 4 << 20  # rows leave a task in pieces of this size


@dataclass(frozen=True)
class Collect:
    """Bring rows to the driver. A task stops at `limit`, which only a table that has grown since its count reaches."""

    limit: int
    folds: Folds | None = None
    task_bytes = 0

    def run(self, partition: int, blocks: Iterator[Block]) -> Iterator[list[Block]]:
        held: list[Block] = []
        rows = nbytes = 0
        for block in with_folds(blocks, self.folds):
            held.append(block)
            rows, nbytes = rows + len(block), nbytes + block.nbytes
            if rows >= self.limit:
                break
            if nbytes >= FLUSH_BYTES:
                yield [stack(held)]
                held, nbytes = [], 0
        if held:
            yield [stack(held)]

    def merge(self, parts: Iterable[list[Block]]) -> list[Block]:
        return [block for part in parts for block in part]


@dataclass(frozen=True)
class Kept:
    """Rows with their random keys. They are all those of their task whose key is below `bound`."""

    rows: Block
    keys: Array
    bound: float


@dataclass(frozen=True)
class Reservoir:
    """A simple random sample of `size` rows from each task, whatever its length: those with the least keys."""

    size: int
    seed: int
    stage: str
    folds: Folds | None = None
    task_bytes = 0

    def run(self, partition: int, blocks: Iterator[Block]) -> Iterator[list[Kept]]:
        rng, bound, rows = stream(self.seed, self.stage, partition), 1.0, 0
        held: list[Kept] = []
        for block in blocks:
            keys = rng.random(len(block))
            held.append(_below(Kept(block, keys, 1.0), bound))
            if (rows := rows + len(held[-1].keys)) > 1.5 * self.size:
                bound, rows = self._prune(held, bound), self.size
        bound = self._prune(held, bound)
        while held:
            batch, nbytes = [], 0
            while held and nbytes < FLUSH_BYTES:
                batch.append(held.pop())
                nbytes += batch[-1].rows.nbytes
            block = stack([each.rows for each in batch])
            block = block if self.folds is None else self.folds.assign(block)
            yield [Kept(block, np.concatenate([each.keys for each in batch]), bound)]

    def _prune(self, held: list[Kept], bound: float) -> float:
        """In place, a piece at a time, so that the rows are never held twice."""
        keys = np.concatenate([np.zeros(0), *(each.keys for each in held)])
        if len(keys) > self.size:
            bound = float(np.partition(keys, self.size)[self.size])
            for index in range(len(held)):
                held[index] = _below(held[index], bound)
        held[:] = [each for each in held if len(each.keys)]
        return bound

    def merge(self, parts: Iterable[list[Kept]]) -> list[Kept]:
        return [kept for part in parts for kept in part]


def _below(kept: Kept, bound: float) -> Kept:
    chosen = np.flatnonzero(kept.keys < bound)
    return Kept(kept.rows.take(chosen), kept.keys[chosen], bound)
