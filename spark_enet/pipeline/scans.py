"""The work that executors do: collect rows, score and sample them, or add up their moments."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from spark_enet.core.blocks import Block, stack
from spark_enet.core.centered import Centered, rough_center
from spark_enet.core.folds import FoldMoments, Folds, FoldSums, fold_grams, with_folds
from spark_enet.core.matrices import Array, csr, moved
from spark_enet.core.moments import Moments, combine
from spark_enet.core.sampling import Candidates, Design, Emitter, stream
from spark_enet.core.scores import Scorer, uniform_scores
from spark_enet.core.sparse_moments import SparseMoments
from spark_enet.pipeline.measuring import Measured, Measures

FLUSH_BYTES = 4 << 20  # rows leave a task in pieces of this size
SPARSE_GRAM_BYTES = 32 << 20  # a guess at a task's
TINY_BYTES = 32 << 10  # a table this small reaches the driver as rows, which can be solved more accurately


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


@dataclass(frozen=True)
class Scored:
    candidates: Candidates
    moments: FoldMoments
    measured: Measured | None = None


@dataclass(frozen=True)
class Score:
    """Score every row, emit candidates, and add up the O(p) totals that the final fit needs."""

    scorer: Scorer | None
    design: Design
    probes: Array
    seed: int
    stage: str
    folds: Folds | None = None
    center: Array | None = None
    measures: Measures | None = None
    task_bytes = 0

    def run(self, partition: int, blocks: Iterator[Block]) -> Iterator[Scored]:
        sums, scorer, center = FoldSums(self.probes, self.folds), self.scorer, self.center
        score = uniform_scores if scorer is None else scorer.for_task()
        measured: Measured | None = None
        emitter = Emitter(self.design, stream(self.seed, self.stage, partition))
        probes = self.probes[:, : 0 if self.folds else None]  # each fold has a center of its own
        vectors = probes if scorer is None else np.hstack([probes, scorer.matrix])  # one product serves both
        for block in with_folds(
            (piece for each in blocks for piece in each.split(outputs=vectors.shape[1] // 4)), self.folds
        ):
            center = rough_center(block) if center is None else center
            centered = Centered.of(block, center)
            on_probes, for_scores = np.vsplit(centered.project(vectors), [probes.shape[1]])
            sums.add(block, centered, on_probes)
            if self.measures:
                measured = combine([measured, Measured.of(self.measures, block, centered)])
            emitter.add(block, score(block, centered, for_scores))
            if emitter.nbytes >= FLUSH_BYTES:
                yield Scored(emitter.flush(), FoldMoments())
        if emitter.seen:
            yield Scored(emitter.flush(), sums.finish(), measured)

    def merge(self, parts: Iterable[Scored]) -> Scored:
        candidates, moments, measured = [], FoldMoments(), []
        for part in parts:
            candidates.append(part.candidates)
            moments += part.moments
            measured.append(part.measured)
        return Scored(Candidates.merge(candidates), moments, combine(measured))


@dataclass(frozen=True)
class Probe:
    """The table's covariance times a few vectors: exact losses and gradients, in O(p) a row."""

    probes: Array
    task_bytes = 0

    def run(self, partition: int, blocks: Iterator[Block]) -> Iterator[Moments | None]:
        sums = FoldSums(self.probes, None)
        for block in blocks:
            sums.add(block)
        yield sums.finish().total()

    def merge(self, parts: Iterable[Moments | None]) -> Moments | None:
        return combine(parts)


@dataclass(frozen=True)
class Grams:
    """Covariance matrices, and rows that have not yet been added to them."""

    moments: FoldMoments
    rows: list[Block]

    def finish(self, folds: Folds | None, *, precise: bool = False) -> FoldMoments:
        return self.moments + fold_grams(stack(self.rows), folds, precise=precise) if self.rows else self.moments

    def moved(self, positions: Array, width: int) -> "Grams":
        """Sparse ones, with the features at new `positions`; -1 drops one."""
        each = [part.moved(positions, width) if isinstance(part, SparseMoments) else None for part in self.moments.each]
        return Grams(FoldMoments(each), [replace(rows, x=moved(csr(rows.x), positions, width)) for rows in self.rows])


@dataclass(frozen=True)
class Gram:
    """The whole covariance matrix of each fold. Rows travel as they are for as long as that is smaller."""

    width: int
    folds: Folds | None = None
    precise: bool = False
    sparse: bool = False

    @property
    def task_bytes(self) -> int:
        one = 8 * (self.width + 1) ** 2
        return (min(one, SPARSE_GRAM_BYTES) if self.sparse else one) * (self.folds.count if self.folds else 1)

    def run(self, partition: int, blocks: Iterator[Block]) -> Iterator[Grams]:
        yield self.merge(Grams(FoldMoments(), [block]) for block in with_folds(blocks, self.folds))

    def merge(self, parts: Iterable[Grams]) -> Grams:
        sums, moments, nbytes = FoldSums(None, self.folds, precise=self.precise, sparse=self.sparse), FoldMoments(), 0
        held: list[Block] = []
        for part in parts:
            moments += part.moments
            held += part.rows
            nbytes += sum(block.nbytes for block in part.rows)
            if nbytes > max(TINY_BYTES, 0 if self.sparse else self.task_bytes // 2):
                while held:
                    sums.add(held.pop(0))
        return Grams(moments + sums.finish(), [stack(held)] if held else [])
