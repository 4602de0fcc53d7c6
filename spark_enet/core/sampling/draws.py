"""Drawing exactly C rows under a normalizer that is known only when the scan ends.

Tasks emit candidates at an estimated rate, somewhat too many; the driver thins them under the exact totals.
Without replacement this is priority sampling (Duffield, Lund and Thorup): the C largest s_n / u_n. With replacement
a row gets a Poisson number of copies, and C of all the copies are kept, which is a multinomial draw.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spark_enet.core.data.blocks import Block, gather, stack
from spark_enet.core.data.matrices import Array
from spark_enet.core.sampling.scores import UNIFORM

SIGMAS = 4.5  # the margin against too few candidates, which would cost another scan
CAP = 8.0  # a stretch of rows emits at most this many times its even share
MOST_CANDIDATE_BYTES, SPARE_BYTES = 800 << 20, 100 << 20  # spark.driver.maxResultSize is 1 GB by default
BIN_SHIFT = 50  # a float64's top 14 bits: histogram bins a quarter of an octave wide
BINS = 1 << (63 - BIN_SHIFT)


def with_margin(size: int) -> float:
    """A Poisson mean that all but surely yields more than `size`."""
    return (np.sqrt(size + 1.0) + SIGMAS / 2) ** 2 + SIGMAS


@dataclass(frozen=True)
class Design:
    """A row is expected to be emitted `rates @ scores` times; `shares` is the mixture that the rates stand for.

    A task's cap grows by `cap_per_row`, and only logarithmically once it has seen more than its `task_rows`.
    """

    size: int
    replacement: bool
    shares: Array
    rates: Array
    cap_per_row: float
    task_rows: float = np.inf

    @classmethod
    def estimate(
        cls,
        size: int,
        replacement: bool,
        shares: Array,
        scores: Array,
        table_rows: float,
        expansion: Array | None = None,
    ) -> Design:
        """From the scores of a sample: the lowest rate at which enough candidates all but surely come.

        `expansion` is how many rows each stands for, up to a factor, if the sample is not uniform.
        """
        part = np.full(scores.shape[1], 1 / scores.shape[1]) if expansion is None else expansion / expansion.sum()

        def error_of_mean(values: Array) -> Array:
            return np.sqrt((values.T - values @ part).T ** 2 @ part**2)

        shares = np.maximum(shares, 1e-12 * (np.arange(3) == UNIFORM))  # any row can be drawn, if all else is zero
        means = np.maximum(scores @ part, 1e-12 * scores[UNIFORM] @ part)
        unit = shares / means / table_rows
        probability = unit @ scores
        target = with_margin(size)

        def enough(level: float) -> bool:
            emitted = np.minimum(level * probability, 1.0)
            low = emitted @ part - SIGMAS * error_of_mean(emitted)
            return bool(max(low, emitted @ part / 4) * table_rows >= target)

        if replacement:  # each part of the mixture must be ample by itself
            error = (error_of_mean(scores) / means)[shares > 0].max()
            level = target / max(1.0 - SIGMAS * error, 0.125)
        else:
            level = _least(enough)
        return cls(size, replacement, shares, level * unit, CAP * target / table_rows)

    def hedged(self, sample_bytes: float, task_rows: float | None, parts: int) -> Design:
        """For a pilot that saw only parts of the table: a cap that the driver can bear if every task reaches it.

        With `task_rows`, even the number of rows is a guess from the `parts` read, so more rows are asked for too.
        """
        cap = self.cap_per_row / CAP * float(np.clip(MOST_CANDIDATE_BYTES / sample_bytes, 2.0, CAP))
        if task_rows is None:
            return replace(self, cap_per_row=cap)
        more = 1.0 + min(SPARE_BYTES / sample_bytes, 3 / np.sqrt(parts), 1.0)
        return replace(self, rates=more * self.rates, cap_per_row=cap, task_rows=task_rows)

    def cap(self, rows: int) -> float:
        """On the candidates from a task's first `rows` rows."""
        beyond = max(rows / self.task_rows, 1.0)
        return self.cap_per_row * min(rows, self.task_rows) * (1.0 + np.log(beyond))


def _least(holds: Callable[[float], bool]) -> float:
    """The least level, to 0.2%, at which a monotone condition holds; a huge one if there is none."""
    low, high = -200.0, 300.0
    while high - low > 0.002:
        middle = (low + high) / 2
        low, high = (low, middle) if holds(np.exp(middle)) else (middle, high)
    return float(np.exp(high))


@dataclass(frozen=True)
class Candidates:
    """Emitted rows with their scores and marks (a priority, or a count of copies), and totals over all rows.

    `dropped` is the largest mark that a cap turned away in each one's stretch. `bins` and `counts` are a histogram of
    all rows' rates.
    """

    rows: list[Block]
    scores: Array
    marks: Array
    totals: Array
    dropped: Array
    bins: Array
    counts: Array

    @classmethod
    def merge(cls, parts: Sequence[Candidates]) -> Candidates:
        counts = np.zeros(BINS)
        for part in parts:
            counts[part.bins] += part.counts
        return cls(
            [piece for part in parts for piece in part.rows],
            np.hstack([np.zeros((3, 0)), *(part.scores for part in parts)]),
            np.concatenate([np.zeros(0), *(part.marks for part in parts)]),
            sum((part.totals for part in parts), np.zeros(3)),
            np.concatenate([np.zeros(0), *(part.dropped for part in parts)]),
            np.flatnonzero(counts),
            counts[counts > 0],
        )


class Emitter:
    """Picks candidates from a task's blocks, a stretch at a time, so that the task's memory stays bounded."""

    def __init__(self, design: Design, rng: np.random.Generator) -> None:
        self.design, self.rng, self.seen = design, rng, 0
        self._reset()

    def _reset(self) -> None:
        self.pieces: list[Block] = []
        self.scores, self.marks = [np.zeros((3, 0))], [np.zeros(0)]
        self.totals, self.counts = np.zeros(3), np.zeros(BINS, dtype=np.int64)
        self.seen_before, self.nbytes = self.seen, 0

    def add(self, block: Block, scores: Array) -> None:
        rate = self.design.rates @ scores
        self.seen += len(block)
        self.totals += scores.sum(axis=1)
        bins = (rate.view(np.int64) >> BIN_SHIFT) & (BINS - 1)
        counts = np.bincount(bins - (low := bins.min(initial=BINS)))
        self.counts[low : low + len(counts)] += counts
        if self.design.replacement:
            marks = self.rng.poisson(np.fmin(rate, _most_copies(self.design))).astype(float)
        else:
            marks = rate / (1.0 - self.rng.random(len(block)))
        chosen = np.flatnonzero(marks >= 1.0)
        if len(chosen):
            self.pieces.append(block.take(chosen))
            self.scores.append(scores[:, chosen])
            self.marks.append(marks[chosen])
            self.nbytes += self.pieces[-1].nbytes

    def flush(self) -> Candidates:
        rows = [stack(self.pieces)] if self.pieces else []
        scores, marks, dropped = np.hstack(self.scores), np.concatenate(self.marks), 0.0
        cap = int(min(self.design.cap(self.seen) - self.design.cap(self.seen_before) + 32, len(marks)))
        if len(marks) > cap:
            order = np.argsort(-marks, kind="stable")
            kept, dropped = np.sort(order[:cap]), float(marks[order[cap]])
            rows, scores, marks = [rows[0].take(kept)], scores[:, kept], marks[kept]
        bins = np.flatnonzero(self.counts)
        candidates = Candidates(rows, scores, marks, self.totals, np.full(len(marks), dropped), bins, self.counts[bins])
        self._reset()
        return candidates


def _most_copies(design: Design) -> float:
    return 2.0 * with_margin(design.size)


@dataclass(frozen=True)
class Draws:
    """C drawn rows. `rows.w` is the row's weight over its expected number of draws, so sums over them are unbiased."""

    rows: Block
    probability: Array  # pi_n
    expected: Array  # C pi_n with replacement; without, the chance of inclusion
    replacement: bool

    @classmethod
    def all_of(cls, rows: Block) -> Draws:
        return cls(rows, np.full(len(rows), 1.0 / len(rows)), np.ones(len(rows)), False)

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, rows: Array) -> Draws:
        return Draws(self.rows.take(rows), self.probability[rows], self.expected[rows], self.replacement)

    @property
    def finite_population_correction(self) -> Array:
        """The finite-population factor: a row that is certain to be drawn adds no variance."""
        return np.ones(len(self)) if self.replacement else 1.0 - self.expected


def thin(candidates: Candidates, design: Design, rng: np.random.Generator) -> Draws | None:
    """Exactly `design.size` draws, or None if the candidates cannot give them without bias. Spends their rows."""
    size = design.size
    if not design.replacement:
        enough = (
            len(candidates.marks) > size and -np.partition(-candidates.marks, size)[size] >= candidates.dropped.max()
        )
        return by_priority(candidates, design) if enough else None
    unit = _exact_unit(candidates, design)
    level = min((design.rates[unit > 0] / unit[unit > 0]).min(), _most_copies(design))
    rate, probability = design.rates @ candidates.scores, unit @ candidates.scores
    kept = np.minimum(level * probability / np.minimum(rate, _most_copies(design)), 1.0)
    copies = rng.binomial(candidates.marks.astype(np.int64), kept)
    if candidates.dropped.any() or copies.sum() < size:
        return None
    chosen = np.repeat(np.arange(len(copies)), rng.multivariate_hypergeometric(copies, size))
    rows, expected = gather(candidates.rows, chosen), size * probability[chosen]
    return Draws(replace(rows, w=rows.weights / expected), probability[chosen], expected, True)


def by_priority(candidates: Candidates, design: Design) -> Draws | None:
    """Where `thin` cannot, these are fewer or less well chosen draws, whose chances are known all the same."""
    if design.replacement or not len(candidates.marks):
        return None
    order = np.argsort(-candidates.marks, kind="stable")
    chosen, threshold = np.sort(order[: design.size]), candidates.marks[order[design.size :]].max(initial=1.0)
    rate = design.rates @ candidates.scores[:, chosen]
    expected = np.minimum(rate / np.maximum(threshold, candidates.dropped[chosen]), 1.0)
    rows = gather(candidates.rows, chosen)
    return Draws(replace(rows, w=rows.weights / expected), rate / (design.rates @ candidates.totals), expected, False)


def _exact_unit(candidates: Candidates, design: Design) -> Array:
    """pi_n = unit @ scores under the exact totals. A part whose scores are all zero gives up its share."""
    shares = np.where(candidates.totals > 0, design.shares, 0.0)
    return shares / shares.sum() / np.where(candidates.totals > 0, candidates.totals, 1.0)


def redesign(candidates: Candidates, design: Design) -> Design:
    """The design for another scan, from what a failed one measured. Its rates are known, so it needs no cap."""
    target = with_margin(design.size)
    if design.replacement:
        return replace(design, rates=target * _exact_unit(candidates, design), cap_per_row=1.0, task_rows=np.inf)
    rate = (candidates.bins.astype(np.int64) << BIN_SHIFT).view(np.float64)  # each bin's lower edge
    target = min(target, candidates.counts.sum())
    rate = np.minimum(rate, 1e150)
    level = _least(lambda level: float(candidates.counts @ np.minimum(level * rate, 1.0)) >= target)
    return replace(design, rates=level * design.rates, cap_per_row=1.0, task_rows=np.inf)
