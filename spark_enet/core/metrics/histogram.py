"""The weight of each class by score, in bounded memory; and the areas under ROC and PR, with bounds on their errors.

The bins do not overlap, so the curves are exact at their edges. Only the order of the rows inside a bin is lost. Where
that may move an area by more than TOLERANCE, the histogram gives finer edges for another scan.
"""

from __future__ import annotations

from dataclasses import dataclass
from zlib import crc32

import numpy as np

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.matrices import Array
from spark_enet.core.families.family import Family
from spark_enet.core.families.links import Link
from spark_enet.core.streams import stream

TOLERANCE = 1e-5  # of an area
RISK = 1e-9  # the chance that the area under ROC is further off than its bound
MOST_SCORES = 16_384  # up to this many, each score has a bin of its own
WINDOWS, CELLS = 256, 32  # see `_starts_by_weight`. With fewer, ordinary scores would need a second scan.
ROC_EDGES, PR_EDGES = 1 << 14, 1 << 18  # that each further scan adds. More would spare scans, and take more memory.
HEAVY = 2 / (WINDOWS * CELLS)  # of the weight
BIN_BYTES = 48
HISTOGRAM_BYTES = 12_000 * BIN_BYTES  # about, after a first scan


def ratio(part: Array, whole: Array) -> Array:
    """Zero where the whole is, as in Spark."""
    return np.divide(part, whole, out=np.zeros(np.shape(part)), where=whole != 0)


@dataclass(frozen=True)
class Curves:
    """The rates if each of the descending `scores` were the least to be predicted 1."""

    scores: Array
    false_positive_rate: Array
    recall: Array
    precision: Array


@dataclass(frozen=True)
class ScoreHistogram:
    """Ascending bins, each from its least score, in `scores`, to its `highest`.

    `weights` and `drawn` are 2 by the bins, with the negative class first. They hold the class's weight in the bin,
    and the score of one of its rows there, drawn in proportion to weight.

    If the edges were given, `cells` says between which of them each bin lies.
    """

    scores: Array
    highest: Array
    weights: Array
    drawn: Array
    cells: Array | None = None

    @classmethod
    def of(cls, rows: Block, family: Family, eta: Array, edges: Array | None = None) -> ScoreHistogram:
        """A bin starts at each of the `edges`. Without them, the bins follow the weight."""
        order = np.argsort(eta)
        scores, weights = eta.take(order), np.empty((2, len(eta)))
        scores[np.searchsorted(scores, np.inf) :] = np.inf  # as in Spark, NaN is the highest
        weights[1] = rows.y.take(order)
        weights[0] = 1.0 - weights[1]
        if rows.w is not None:
            weights *= rows.w.take(order)
        cells = None if edges is None else np.searchsorted(edges, scores, side="right")
        return cls(scores, scores, weights, np.broadcast_to(scores, weights.shape), cells)._binned()

    @classmethod
    def of_probabilities(cls, rows: Block, family: Family, eta: Array, edges: Array | None = None) -> ScoreHistogram:
        """These tie where the log odds are so large that they round to 1."""
        return cls.of(rows, family, family.link.inverse(eta), edges)

    def __add__(self, other: ScoreHistogram) -> ScoreHistogram:
        order = np.argsort(np.append(self.scores, other.scores), kind="stable")

        def both(mine: Array, theirs: Array) -> Array:
            return np.concatenate([mine, theirs], axis=-1).take(order, axis=-1)

        return ScoreHistogram(
            both(self.scores, other.scores),
            both(self.highest, other.highest),
            both(self.weights, other.weights),
            both(self.drawn, other.drawn),
            None if self.cells is None or other.cells is None else both(self.cells, other.cells),
        )._binned()

    def _binned(self) -> ScoreHistogram:
        """From bins that are in order, but may overlap or be too many."""
        reach = self.scores if self.highest is self.scores else np.maximum.accumulate(self.highest)
        below = np.zeros((2, len(reach) + 1))  # each class's weight before a bin
        np.cumsum(np.abs(self.weights), axis=1, out=below[:, 1:])
        are_apart = self.scores[1:] > reach[:-1] if self.cells is None else self.cells[1:] > self.cells[:-1]
        is_start = np.append(True, are_apart)
        if self.cells is None and np.count_nonzero(is_start) > MOST_SCORES:
            negatives, positives = below[:, -1]
            shares = below[0] / (negatives or 1.0) + below[1] / (positives or 1.0)  # a rare class counts as much
            is_start &= _starts_by_weight(self.scores, reach, shares / shares[-1])
        starts = np.flatnonzero(is_start)
        stops = np.append(starts[1:], len(reach))
        scores, weights = self.scores[starts], np.add.reduceat(self.weights, starts, axis=1)
        rng = stream(crc32(weights.tobytes(), crc32(scores.tobytes())), "scores")
        drawn = [self.drawn[label][_draw(below[label], starts, stops, rng)] for label in (0, 1)]
        cells = None if self.cells is None else self.cells[starts]
        return ScoreHistogram(scores, reach[stops - 1], weights, np.stack(drawn), cells)

    @property
    def negatives(self) -> Array:
        return self.weights[0]

    @property
    def positives(self) -> Array:
        return self.weights[1]

    def means_by_group(self, link: Link, groups: int) -> tuple[Array, Array]:
        """The mean prediction and the mean label, in groups of about equal weight from the lowest scores up.

        The label need not be a class: `positives` is the weighted sum of any label, and `negatives` is the rest.
        """
        weights = self.negatives + self.positives
        group = np.floor(groups * (np.cumsum(weights) - weights / 2) / weights.sum())
        starts = np.unique(group, return_index=True)[1]
        totals, expected, observed = (
            np.add.reduceat(each, starts) for each in (weights, weights * link.inverse(self.scores), self.positives)
        )
        return expected / totals, observed / totals

    def curves(self, bins: int = 0) -> Curves:
        """As in Spark, scores are grouped evenly if there are at least twice as many as the `bins`."""
        count = len(self.scores)
        step = max(count // bins, 1) if bins else 1
        ends = np.minimum(np.arange(step, count + step, step), count) - 1
        false, true = np.cumsum(self.weights[:, ::-1], axis=1)[:, ends]
        return Curves(
            self.scores[::-1][ends], ratio(false, false[-1]), ratio(true, true[-1]), ratio(true, true + false)
        )

    @property
    def _shares(self) -> Array:
        """Of each class's weight, 2 by the bins."""
        return ratio(self.weights, self.weights.sum(axis=1, keepdims=True))

    @property
    def area_under_roc(self) -> float:
        """The chance that a positive row scores above a negative one, with a tie as half.

        With the shares n_b and p_b of bin b, it is sum_b p_b (n_1 + ... + n_(b-1) + n_b c_b). Here c_b is 1, 1/2 or 0
        as the bin's drawn positive is above, at or below its drawn negative. As in Spark, it is 1 with no negatives.
        """
        negative, positive = self._shares
        if not negative.any():
            return 1.0
        wins = (self.drawn[1] > self.drawn[0]) + 0.5 * (self.drawn[1] == self.drawn[0])
        return float(positive @ (np.cumsum(negative) - negative * (1.0 - wins)))

    def edges_for_roc(self) -> Array | None:
        """For another scan; or None, if `area_under_roc` is within TOLERANCE.

        The c_b are unbiased and independent, and exact where a bin has one score. So over the other bins the error is
        at most sum_b p_b n_b. By Hoeffding's inequality it is also, but for a chance of RISK, at most

            sqrt(log(2 / RISK) / 2 sum_b (p_b n_b)^2).
        """
        doubts = self._shares.prod(axis=0) * (self.highest > self.scores)
        bound = min(doubts.sum(), np.sqrt(np.log(2 / RISK) / 2 * (doubts @ doubts)))
        return None if bound <= TOLERANCE else self._finer_edges(doubts, ROC_EDGES)

    @property
    def _mean_precisions(self) -> Array:
        """Of each bin's two edges. As in Spark, the curve begins with its first point's precision."""
        at_least = self.curves().precision[::-1]
        return (at_least + np.append(at_least[1:], at_least[-1])) / 2

    @property
    def area_under_pr(self) -> float:
        """By the trapezoid rule, as Spark's is at numBins=0."""
        return float(self._shares[1] @ self._mean_precisions)

    def edges_for_pr(self) -> Array | None:
        """For another scan; or None, if `area_under_pr` is within TOLERANCE.

        Let a bin hold the weights N and P, and those above it F and T. Whatever the order of its rows, the precision
        stays between T / (T + F + N) and (T + P) / (T + P + F). So the bin's error is at most its share of the
        positives, times the distance from its trapezoid's height to the further of those. It is 0 for one score.
        """
        false, true = np.cumsum(np.append(self.weights[:, 1:], np.zeros((2, 1)), axis=1)[:, ::-1], axis=1)[:, ::-1]
        least = 1.0 - ratio(false + self.negatives, true + false + self.negatives)
        most = ratio(true + self.positives, true + self.positives + false)
        height = self._mean_precisions
        doubts = self._shares[1] * np.maximum(most - height, height - least).clip(0) * (self.highest > self.scores)
        return None if doubts.sum() <= TOLERANCE else self._finer_edges(doubts, PR_EDGES)

    def _finer_edges(self, doubts: Array, count: int) -> Array:
        """The present edges, and `count` more. A bin cut in m parts has about 1/m of its doubt, so m follows its root.

        The parts hold equally many floats, so a bin of any scale comes down to single scores in a few scans.
        """
        roots = np.cumsum(np.sqrt(doubts))
        totals = np.rint(count * roots / roots[-1]).astype(int)
        cuts = np.diff(totals, prepend=0)
        bins = np.repeat(np.arange(len(cuts)), cuts)
        fractions = (totals[bins] - np.arange(count)) / (cuts[bins] + 1)
        low, high = _ranks(self.scores[bins]), _ranks(self.highest[bins])
        inner = _floats(low + np.ceil(fractions * (high - low)).astype(np.uint64))
        return np.union1d(self.scores, inner)


def _starts_by_weight(lowest: Array, highest: Array, shares: Array) -> Array:
    """Whether each of n bins should start one of the fewer that replace them. The n + 1 `shares` lie before each.

    The weight is cut into WINDOWS, smaller towards the tails as in Dunning's t-digest. Each is ruled into at least
    CELLS, at the multiples of a power of two. So tasks with like scores choose the same edges, and their bins add up.
    A HEAVY score keeps a bin of its own.
    """
    levels = np.sin(np.linspace(0, np.pi / 2, WINDOWS, endpoint=False)) ** 2
    firsts = np.unique(np.searchsorted(shares[1:], levels))
    stops = np.append(firsts[1:], len(lowest))
    low, high = np.nan_to_num(lowest[firsts]), np.nan_to_num(highest[stops - 1])  # infinities become finite
    steps = np.repeat(np.ldexp(0.5, np.frexp(high / CELLS - low / CELLS)[1]), stops - firsts)
    with np.errstate(over="ignore"):  # only in a window of one score
        rules = np.floor(lowest / steps) * steps
    is_start = np.concatenate([[True], rules[1:] > highest[:-1], [True]])
    is_start[np.searchsorted(lowest, lowest[firsts])] = True

    probed = lowest[np.searchsorted(shares[1:], np.arange(0, 1, HEAVY))]
    begin, end = np.searchsorted(lowest, probed), np.searchsorted(lowest, probed, side="right")
    is_heavy = (shares[end] - shares[begin] > HEAVY) & (highest[end - 1] == probed)
    is_start[begin[is_heavy]] = is_start[end[is_heavy]] = True
    return is_start[:-1]


def _draw(below: Array, starts: Array, stops: Array, rng: np.random.Generator) -> Array:
    """One position from each start up to its stop, in proportion to weight. `below` is the weight before each."""
    chosen, several = starts.copy(), np.flatnonzero(stops - starts > 1)
    starts, stops = starts[several], stops[several]
    targets = below[starts] + rng.random(len(several)) * (below[stops] - below[starts])
    chosen[several] = np.clip(np.searchsorted(below, targets, side="right") - 1, starts, stops - 1)
    return chosen


_SIGN = np.uint64(1 << 63)


def _ranks(values: Array) -> Array:
    """Each one's place among all floats."""
    bits = values.view(np.uint64)
    return np.where(bits >= _SIGN, ~bits, bits | _SIGN)


def _floats(ranks: Array) -> Array:
    return np.where(ranks >= _SIGN, ranks ^ _SIGN, ~ranks).view(float)
