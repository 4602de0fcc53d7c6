"""What the scans have learned of a table: all that the final fit needs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.folds import FoldMoments, Folds
from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments
from spark_enet.core.gram.by_fold import fold_covariances
from spark_enet.core.model.scaling import Scaling
from spark_enet.core.problems.surrogate import Surrogate, guard_damping
from spark_enet.core.sampling.draws import Draws
from spark_enet.pipeline.plan.settings import Plan
from spark_enet.pipeline.sample.probes import NO_PROBES, Probes
from spark_enet.pipeline.scans.remeasure import Measured, Measures


@dataclass(frozen=True)
class Sampling:
    """How a sketch came about.

    `pilot_gradient` is what the pilot took the product with its residual to be. A sketch that is `salvaged` can serve
    only as a pilot. If `rescanned`, one has.
    """

    probes: Probes = NO_PROBES
    pilot_size: int = 0
    pilot_steps: int = 0
    candidates: int = 0
    normalizer: float | None = None
    pilot_gradient: Array | None = None
    salvaged: bool = False
    rescanned: bool = False
    measures: Measures | None = None  # at the pilot's fits, for a loss that is not quadratic
    collapsed: bool = False  # the pilot's scale, so that no loss can be expanded about its fit


@dataclass(frozen=True)
class Statistics:
    """Exact moments: the whole covariance, or its products with probes beside `draws`. `rows` is the whole table.

    If `by_qr`, covariances come with their roots. `sampled` is what a scan by QR of every row has replaced.
    """

    plan: Plan
    folds: Folds | None
    by_fold: FoldMoments
    table: Moments
    draws: Draws | None = None
    rows: Block | None = None
    sampling: Sampling = Sampling()
    by_qr: bool = False
    sampled: Statistics | None = None
    measured: Measured | None = None  # what `sampling.measures` asked for

    @property
    def exact(self) -> bool:
        return self.table.probes is None

    @property
    def corrected(self) -> bool:
        return self.plan.settings.corrects and not self.exact

    @cached_property
    def damping(self) -> float:
        if self.exact or self.draws is None:
            return 0.0
        return guard_damping(Scaling.of(self.table, self.plan.settings.objective), self.draws, self.sampling.pilot_size)

    @cached_property
    def surrogate(self) -> Surrogate:
        return self.surrogate_without(None)

    @cached_property
    def sketch_moments(self) -> FoldMoments:
        if self.exact or self.draws is None:
            return FoldMoments()
        return fold_covariances(self.draws.rows, self.folds, by_qr=self.by_qr)

    def surrogate_without(self, fold: int | None) -> Surrogate:
        """The loss of the other folds, in which this one's labels have no part."""
        objective, draws = self.plan.settings.objective, self.draws
        table = self.table if fold is None else self.by_fold.total(without=fold)
        assert table is not None
        if self.exact or draws is None:
            return Surrogate.exact(table, objective)
        if fold is not None and self.corrected:
            table = table.select(self.sampling.probes.without(fold))
            draws = replace(draws, rows=replace(draws.rows, w=draws.rows.weights * (draws.rows.fold != fold)))
        damping = self.damping if self.corrected else None
        return Surrogate.sketched(table, self.sketch_moments.total(without=fold), objective, draws, damping)
