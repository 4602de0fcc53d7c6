"""What the scans have found: the problem to solve, and how its sketch was drawn."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments
from spark_enet.core.problems.choice import problem_of
from spark_enet.core.problems.problem import Problem
from spark_enet.core.problems.statistics import SampledStatistics, Statistics
from spark_enet.core.sampling.draws import Draws
from spark_enet.errors import InputError
from spark_enet.pipeline.scanner import Scanner
from spark_enet.pipeline.settings import Strategy


@dataclass(frozen=True)
class PilotRecord:
    """A pilot that is `from_parts` of the table must be checked. It keeps its `PilotEstimate.products` for that.

    If the scores `follow_curvature`, they are known too roughly to scan again for the sake of a few more candidates.
    """

    size: int = 0
    from_parts: bool = False
    steps: int = 0
    products: Array | None = None
    has_kinks: bool = False
    follow_curvature: bool = False


@dataclass(frozen=True)
class SketchRecord:
    """The sketch's `draws`, with the `table`'s totals and, if those correct it, the proximal term's weight.

    A sketch that `is_short` had too few candidates to be drawn as designed. It can serve only as a pilot.
    """

    draws: Draws
    table: Moments
    proximal_weight: float | None = None
    pilot: PilotRecord = PilotRecord()
    candidates: int = 0
    normalizer: float | None = None
    is_short: bool = False


@dataclass(frozen=True)
class Findings:
    """There is no `sampling` if every row was summed. If `rescanned`, the first pilot was not typical of the table.

    `float32` says whether the Gram matrix that is fitted was multiplied so; it is None if that was not tried.
    """

    strategy: Strategy
    problem: Problem[Any]
    sampling: SketchRecord | None = None
    rescanned: bool = False
    float32: bool | None = None

    @classmethod
    def of(
        cls, scanner: Scanner, strategy: Strategy, statistics: Statistics, sampling: SketchRecord | None = None
    ) -> Findings:
        """From the statistics of the scanner's last scan."""
        _check_label_size(scanner, statistics)
        effective_rows = statistics.table.weight**2 / scanner.tally.weight_squares
        objective = strategy.settings.objective.for_effective_rows(effective_rows)
        statistics = replace(statistics, mean_offset=scanner.tally.offset_sum / statistics.table.weight)
        return cls(strategy, problem_of(statistics, objective, scanner), sampling)

    @property
    def statistics(self) -> Statistics:
        return self.problem.statistics

    @property
    def is_sampled(self) -> bool:
        return isinstance(self.statistics, SampledStatistics)


def _check_label_size(scanner: Scanner, statistics: Statistics) -> None:
    """Capping the labels changes no robust fit, as long as those that it touches are outliers."""
    if not scanner.tally.capped or statistics.labels is None:
        return
    if abs(statistics.labels.quantile(0.5)) > 1e-20 * scanner.family.largest_label:
        label = scanner.source.columns.roles.label
        raise InputError(f"Column {label!r} holds mostly values whose squares overflow a float64. Rescale it.")
