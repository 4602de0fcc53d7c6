"""The rows that tasks emit for the driver to choose among."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spark_enet.core.data.blocks import Block, gather, stack
from spark_enet.core.data.matrices import Array
from spark_enet.core.sampling.posp import normalizers
from spark_enet.core.sampling.rates import EmissionRates

BIN_SHIFT = 50  # a float64's top 14 bits: histogram bins a quarter of an octave wide
BINS = 1 << (63 - BIN_SHIFT)


@dataclass(frozen=True)
class Candidates:
    """Emitted rows with their 3 by n `scores` and their `marks`; and the `normalizers`, which are of all rows.

    `dropped` is the largest mark that the cap turned away in each one's batch. `bins` and `counts` are a histogram of
    all rows' rates.
    """

    rows: list[Block]
    scores: Array
    marks: Array
    normalizers: Array
    dropped: Array
    bins: Array
    counts: Array

    @classmethod
    def merge(cls, parts: Sequence[Candidates]) -> Candidates:
        """The rows side by side, and the normalizers added up. Over all tasks, that gives the global normalizer."""
        counts = np.zeros(BINS)
        for part in parts:
            counts[part.bins] += part.counts
        return cls(
            [piece for part in parts for piece in part.rows],
            np.hstack([np.zeros((3, 0)), *(part.scores for part in parts)]),
            np.concatenate([np.zeros(0), *(part.marks for part in parts)]),
            sum((part.normalizers for part in parts), np.zeros(3)),
            np.concatenate([np.zeros(0), *(part.dropped for part in parts)]),
            np.flatnonzero(counts),
            counts[counts > 0],
        )

    def capped(self, most: int) -> Candidates:
        """If there are more than that, only the rows with the highest marks."""
        if len(self.marks) <= most:
            return self
        order = np.argsort(-self.marks, kind="stable")
        kept = np.sort(order[:most])
        dropped = np.maximum(self.dropped[kept], self.marks[order[most]])
        rows = [gather(list(self.rows), kept)]
        return replace(self, rows=rows, scores=self.scores[:, kept], marks=self.marks[kept], dropped=dropped)


class Emitter:
    """Picks candidates from a partition's blocks. It hands them over in batches, so that a task's memory is bounded."""

    def __init__(self, rates: EmissionRates, rng: np.random.Generator) -> None:
        self.rates, self.rng, self.seen = rates, rng, 0
        self._reset()

    def _reset(self) -> None:
        self.pieces: list[Block] = []
        self.scores, self.marks = [np.zeros((3, 0))], [np.zeros(0)]
        self.normalizers, self.counts = np.zeros(3), np.zeros(BINS, dtype=np.int64)
        self.seen_before, self.nbytes = self.seen, 0

    def add(self, block: Block, scores: Array) -> None:
        """A row's mark is a Poisson number of copies, or the priority rate / uniform. From 1 up, it is emitted."""
        rate = self.rates.per_score @ scores
        self.seen += len(block)
        self.normalizers += normalizers(scores)
        bins = (rate.view(np.int64) >> BIN_SHIFT) & (BINS - 1)
        counts = np.bincount(bins - (low := bins.min(initial=BINS)))
        self.counts[low : low + len(counts)] += counts
        if self.rates.replacement:
            marks = self.rng.poisson(np.fmin(rate, self.rates.most_copies)).astype(float)
        else:
            marks = rate / (1.0 - self.rng.random(len(block)))
        chosen = np.flatnonzero(marks >= 1.0)
        if len(chosen):
            self.pieces.append(block.take(chosen))
            self.scores.append(scores[:, chosen])
            self.marks.append(marks[chosen])
            self.nbytes += self.pieces[-1].nbytes

    def flush(self) -> Candidates:
        """The batch so far. If it is over the cap, only the rows with the highest marks."""
        rows = [stack(self.pieces)] if self.pieces else []
        scores, marks, bins = np.hstack(self.scores), np.concatenate(self.marks), np.flatnonzero(self.counts)
        candidates = Candidates(rows, scores, marks, self.normalizers, np.zeros(len(marks)), bins, self.counts[bins])
        cap = int(min(self.rates.cap(self.seen) - self.rates.cap(self.seen_before) + 32, len(marks)))
        self._reset()
        return candidates.capped(cap)
