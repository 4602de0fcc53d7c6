"""Scans that bring rows to the driver: all of them, or a simple random sample."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Generic

import numpy as np

from spark_enet.core.data.blocks import Block, stack
from spark_enet.core.data.matrices import Array
from spark_enet.core.streams import stream
from spark_enet.sources.base import Scan, T, TaskRows
from spark_enet.sources.columns.coding import joined

FLUSH_BYTES = 4 << 20  # rows leave a task in pieces of this size


@dataclass(frozen=True)
class Collect:
    """Bring rows to the driver. A task stops at `limit`, which only a table that has grown since its count reaches."""

    limit: int
    task_bytes = 0

    def run(self, blocks: Iterable[Block]) -> Iterator[list[Block]]:
        held: list[Block] = []
        rows = nbytes = 0
        for block in blocks:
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
    """Rows with their random keys. They are all those of their partition whose key is below `bound`."""

    rows: Block
    keys: Array
    bound: float


@dataclass(frozen=True)
class Reservoir:
    """A simple random sample of `size` rows from each partition, whatever its length: those with the least keys."""

    size: int
    seed: int
    stage: str
    task_bytes = 0

    def run(self, rows: TaskRows) -> Iterator[list[Kept]]:
        for partition, blocks in rows.partitions:
            held: list[Kept] = []
            for _ in self.filling(held, partition, blocks):
                pass
            yield from self.emptied(held)

    def filling(self, held: list[Kept], partition: int, blocks: Iterable[Block]) -> Iterator[Block]:
        """Pass the blocks on. When they have all gone by, the sample is in `held`."""
        rng, bound, rows = stream(self.seed, self.stage, partition), 1.0, 0
        for block in blocks:
            keys = rng.random(len(block))
            held.append(_below(Kept(block, keys, 1.0), bound))
            if (rows := rows + len(held[-1].keys)) > 1.5 * self.size:
                bound, rows = self._prune(held, bound), self.size
            yield block
        bound = self._prune(held, bound)
        held[:] = [replace(each, bound=bound) for each in held]

    def emptied(self, held: list[Kept]) -> Iterator[list[Kept]]:
        """The sample, in pieces of about FLUSH_BYTES."""
        while held:
            batch, nbytes = [], 0
            while held and nbytes < FLUSH_BYTES:
                batch.append(held.pop())
                nbytes += batch[-1].rows.nbytes
            block = joined([each.rows for each in batch])
            yield [Kept(block, np.concatenate([each.keys for each in batch]), batch[0].bound)]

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


@dataclass(frozen=True)
class WithReservoir(Generic[T]):
    """Another `job`, with a sample of the same rows beside it. Nothing is merged on the executors."""

    job: Scan[T]
    reservoir: Reservoir
    task_bytes = 0

    def run(self, rows: TaskRows) -> Iterator[tuple[list[T], list[Kept]]]:
        samples: list[list[Kept]] = []

        def partitions() -> Iterator[tuple[int, Iterable[Block]]]:
            for partition, blocks in rows.partitions:
                samples.append([])
                yield partition, self.reservoir.filling(samples[-1], partition, blocks)

        yield list(self.job.run(TaskRows(partitions()))), []
        yield from (([], kept) for held in samples for kept in self.reservoir.emptied(held))

    def merge(self, parts: Iterable[tuple[list[T], list[Kept]]]) -> tuple[list[T], list[Kept]]:
        sample: list[Kept] = []

        def results() -> Iterator[T]:
            for found, kept in parts:
                sample.extend(kept)
                yield from found

        return [self.job.merge(results())], sample


def _below(kept: Kept, bound: float) -> Kept:
    chosen = np.flatnonzero(kept.keys < bound)
    return Kept(kept.rows.take(chosen), kept.keys[chosen], bound)
