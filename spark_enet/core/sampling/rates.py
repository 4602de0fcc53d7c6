"""The rate at which tasks emit rows, which must be set before the normalizer is known.

Tasks emit candidates at an estimated rate, somewhat too many (`candidates`). The driver thins them to exactly C rows
(`thinning`). With replacement, it does so under the exact normalizers. Without, which is the default, the pilot's
estimates of the normalizers fix how the scores are mixed, and a threshold over all the table's rows sets the level.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from spark_enet.core.data.matrices import Array
from spark_enet.core.sampling.posp import UNIFORM

SIGMAS = 4.5  # the margin against too few candidates, which would cost another scan
CAP = 8.0  # a run of rows emits at most this many times its even share
MOST_CANDIDATE_BYTES = 800 << 20  # spark.driver.maxResultSize is 1 GB by default
SPARE_BYTES = 100 << 20  # of further candidates, as a margin for a table whose size is a guess


def with_margin(size: int) -> float:
    """A Poisson mean that all but surely yields more than `size`."""
    return (np.sqrt(size + 1.0) + SIGMAS / 2) ** 2 + SIGMAS


@dataclass(frozen=True)
class EmissionRates:
    """A row is expected to be emitted `per_score @ scores` times.

    The rates are in proportion to `posp.mixture` of the `shares`, under the estimated normalizers. A partition's cap
    on its candidates grows by `cap_per_row`, and only logarithmically once it has seen more than its `partition_rows`.
    """

    size: int
    replacement: bool
    shares: Array
    per_score: Array
    cap_per_row: float
    partition_rows: float = np.inf

    @classmethod
    def estimate(
        cls,
        size: int,
        replacement: bool,
        shares: Array,
        scores: Array,
        table_rows: float,
        weights: Array | None = None,
    ) -> EmissionRates:
        """From the 3 by n scores of a sample: rates_k = level shares_k / (table_rows times the mean of score k).

        The level is the lowest at which enough candidates all but surely come. A sample that is not uniform comes with
        its Horvitz-Thompson `weights`.
        """
        mass = np.full(scores.shape[1], 1 / scores.shape[1]) if weights is None else weights / weights.sum()

        def error_of_mean(values: Array) -> Array:
            return np.sqrt((values.T - values @ mass).T ** 2 @ mass**2)

        shares = np.maximum(shares, 1e-12 * (np.arange(3) == UNIFORM))  # any row can be drawn, if all else is zero
        means = np.maximum(scores @ mass, 1e-12 * scores[UNIFORM] @ mass)
        unit = shares / means / table_rows
        probability = unit @ scores
        target = with_margin(size)

        def enough(level: float) -> bool:
            emitted = np.minimum(level * probability, 1.0)
            low = emitted @ mass - SIGMAS * error_of_mean(emitted)
            return bool(max(low, emitted @ mass / 4) * table_rows >= target)

        if replacement:  # each part of the mixture must be ample by itself
            error = (error_of_mean(scores) / means)[shares > 0].max()
            level = target / max(1.0 - SIGMAS * error, 0.125)
        else:
            level = least_level(enough)
        return cls(size, replacement, shares, level * unit, CAP * target / table_rows)

    def for_partial_pilot(self, sample_bytes: float, partition_rows: float | None, parts: int) -> EmissionRates:
        """For a pilot that saw only parts of the table: a cap that the driver can bear if each partition has it.

        With `partition_rows`, even the number of rows is a guess from the `parts` read, so more rows are asked for too.
        """
        cap = self.cap_per_row / CAP * float(np.clip(MOST_CANDIDATE_BYTES / sample_bytes, 2.0, CAP))
        if partition_rows is None:
            return replace(self, cap_per_row=cap)
        more = 1.0 + min(SPARE_BYTES / sample_bytes, 3 / np.sqrt(parts), 1.0)
        return replace(self, per_score=more * self.per_score, cap_per_row=cap, partition_rows=partition_rows)

    @property
    def main_score(self) -> int:
        """The first of the three that has a share."""
        return int(np.argmax(self.shares > 1e-9))

    @property
    def most_copies(self) -> float:
        """With replacement, the highest rate at which one row is emitted."""
        return 2.0 * with_margin(self.size)

    def cap(self, rows: int) -> float:
        """On the candidates from a task's first `rows` rows."""
        beyond = max(rows / self.partition_rows, 1.0)
        return self.cap_per_row * min(rows, self.partition_rows) * (1.0 + np.log(beyond))


def least_level(holds: Callable[[float], bool]) -> float:
    """The least level, to 0.2%, at which a monotone condition holds; a huge one if there is none."""
    low, high = -200.0, 300.0
    while high - low > 0.002:
        middle = (low + high) / 2
        low, high = (low, middle) if holds(np.exp(middle)) else (middle, high)
    return float(np.exp(high))
