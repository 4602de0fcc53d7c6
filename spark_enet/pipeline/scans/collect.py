"""Scans that bring rows to the driver: all of them, or a simple random sample."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Generic

import numpy as np

from spark_enet.core.data.blocks import Block, stack
from spark_enet.core.data.matrices import Array
from spark_enet.core.streams import stream
from spark_enet.sources.base import Scan, T, TaskRows
from spark_enet.sources.columns.coding import joined

FLUSH_BYTES = 4 << 20  # rows leave a task in pieces of this size
PIECE_BYTES = 256 << 10  # smaller pieces are joined, since each takes about a kilobyte beside its rows
SPARE = 1.5  # times a reservoir's size, at which it is pruned


def in_few_pieces(blocks: Iterable[Block]) -> list[Block]:
    """The same rows in the same order, with small neighbours joined."""
    pieces: list[Block] = []
    held, nbytes = list[Block](), 0
    for block in blocks:
        held.append(block)
        if (nbytes := nbytes + block.nbytes) >= PIECE_BYTES:
            pieces += held if len(held) <= 2 else [joined(held)]  # a large block is not copied to save one piece
            held, nbytes = [], 0
    return [*pieces, joined(held)] if held else pieces


@dataclass(frozen=True)
class Collect:
    """Bring rows to the driver. A task stops at `limit`, which only a table that has grown since its count reaches."""

    limit: int
    task_bytes = 0

    @property
    def sample_rows(self) -> int:
        return self.limit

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
        return in_few_pieces(block for part in parts for block in part)


@dataclass(frozen=True)
class Kept:
    """Rows with their random keys. They are all those of their partitions whose key is below `bound`."""

    rows: Block
    keys: Array
    bound: float


@dataclass(frozen=True)
class Reservoir:
    """A simple random sample of `size` rows from each partition, whatever its length: those with the least keys.

    Of all the partitions' samples, only the `sample_rows` with the least keys are kept; unless they are the whole
    table, and that has at most `whole_rows`.
    """

    size: int
    sample_rows: int
    whole_rows: int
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
            held.append(_below(Kept(block, keys, np.inf), bound))  # a copy, so that the reader's batch is freed
            if (rows := rows + len(held[-1].keys)) > SPARE * self.size:
                bound, rows = _prune(held, self.size, bound), self.size
            yield block
        bound = _prune(held, self.size, bound)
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

    def merge(self, parts: Iterable[list[Kept]]) -> list[Kept]:
        held: list[Kept] = []
        bound, rows = 1.0, 0
        for kept in (kept for part in parts for kept in part):
            held.append(_below(kept, bound))
            if (rows := rows + len(held[-1].keys)) > max(SPARE * self.sample_rows, self.whole_rows):
                bound, rows = _prune(held, self.sample_rows, bound), self.sample_rows
        if any(each.bound < 1 for each in held) or rows > self.whole_rows:
            _prune(held, self.sample_rows, bound)
        return [piece for _, alike in groupby(held, lambda kept: kept.bound) for piece in _in_few_pieces(list(alike))]


@dataclass(frozen=True)
class WithReservoir(Generic[T]):
    """Another `job`, with a sample of the same rows beside it."""

    job: Scan[T]
    reservoir: Reservoir

    @property
    def task_bytes(self) -> int:
        return self.job.task_bytes

    @property
    def sample_rows(self) -> int:
        return self.reservoir.sample_rows

    def run(self, rows: TaskRows) -> Iterator[tuple[list[T], list[Kept]]]:
        samples: list[list[Kept]] = []

        def partitions() -> Iterator[tuple[int, Iterable[Block]]]:
            for partition, blocks in rows.partitions:
                samples.append([])
                yield partition, self.reservoir.filling(samples[-1], partition, blocks)

        yield list(self.job.run(TaskRows(partitions()))), []
        yield from (([], kept) for held in samples for kept in self.reservoir.emptied(held))

    def merge(self, parts: Iterable[tuple[list[T], list[Kept]]]) -> tuple[list[T], list[Kept]]:
        results: list[T] = []

        def samples() -> Iterator[list[Kept]]:
            for found, kept in parts:
                if found:
                    results[:] = [self.job.merge([*results, *found])]
                yield kept

        sample = self.reservoir.merge(samples())
        return [self.job.merge(results)], sample


def _below(kept: Kept, bound: float) -> Kept:
    if bound >= kept.bound:
        return kept
    chosen = np.flatnonzero(kept.keys < bound)
    return Kept(kept.rows.take(chosen), kept.keys[chosen], bound)


def _prune(held: list[Kept], size: int, bound: float) -> float:
    """Keep the `size` least keys, and give their bound. In place, so that the rows are never held twice."""
    keys = np.concatenate([np.zeros(0), *(each.keys for each in held)])
    if len(keys) > size:
        bound = float(np.partition(keys, size)[size])
        for index in range(len(held)):
            held[index] = _below(held[index], bound)
    held[:] = [each for each in held if len(each.keys)]
    return bound


def _in_few_pieces(alike: list[Kept]) -> list[Kept]:
    """They have one bound."""
    pieces = in_few_pieces(each.rows for each in alike)
    keys = np.split(np.concatenate([each.keys for each in alike]), np.cumsum([len(each) for each in pieces])[:-1])
    return [Kept(rows, own, alike[0].bound) for rows, own in zip(pieces, keys, strict=True)]
