"""What the scans have learned of a table."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

from spark_enet.core.blocks import Array, Block
from spark_enet.core.folds import Folds
from spark_enet.core.moments import Moments, combine
from spark_enet.core.objective import Scaling
from spark_enet.core.sampling import Draws
from spark_enet.core.surrogate import Surrogate, guard_damping
from spark_enet.pipeline.pilot import PilotFit
from spark_enet.pipeline.scans import ByFold, Grams
from spark_enet.pipeline.settings import Plan


def fold_grams(rows: Block, folds: Folds | None) -> ByFold:
    return Grams([], [rows]).finish(folds)


def without(by_fold: ByFold, fold: int) -> Moments | None:
    return combine(moments for other, moments in enumerate(by_fold) if other != fold)


@dataclass(frozen=True)
class Evidence:
    """Exact `moments` for each fold: the whole covariance, or else its products with probes, beside `draws`.

    The first probe is the label and the next, if the pilot was fitted, its residual. `fold_probes` lists for each
    fold the probes that were made without its rows. `rows` is the whole table, if the driver holds it.
    """

    plan: Plan
    moments: ByFold
    draws: Draws | None
    rows: Block | None = None
    pilot_size: int = 0
    pilot_fit: PilotFit | None = None
    fold_probes: list[Array] = field(default_factory=list)
    candidates: int = 0
    normalizer: float | None = None

    def table(self) -> Moments:
        table = combine(self.moments)
        assert table is not None
        return table

    @property
    def exact(self) -> bool:
        return all(moments is None or moments.probes is None for moments in self.moments)

    @property
    def corrected(self) -> bool:
        return self.plan.settings.corrects and not self.exact

    @cached_property
    def damping(self) -> float:
        if self.exact or self.draws is None:
            return 0.0
        return guard_damping(Scaling.of(self.table(), self.plan.settings.objective), self.draws, self.pilot_size)

    def surrogate(self, table: Moments, sample: Moments | None) -> Surrogate:
        objective = self.plan.settings.objective
        if self.exact:
            return Surrogate.exact(table, objective)
        return Surrogate.sketched(table, sample, objective, correct=self.corrected, damping=self.damping)
