"""A fit's settings, and the strategy that follows from them and the table's width: the method and the sizes."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from spark_enet.core.data.matrices import Array
from spark_enet.core.model.objective import Objective
from spark_enet.core.problems.choice import moments_suffice
from spark_enet.core.problems.problem import Passes
from spark_enet.errors import InputError
from spark_enet.limits import DENSE_FEATURES, check_width
from spark_enet.pipeline.per_feature import PerFeature
from spark_enet.sources.base import Source
from spark_enet.sources.columns.validation import Columns

METHODS = ("posp", "lopt", "leverage", "uniform", "exact", "auto")
PILOTS = ("partitions", "rows")
DEFAULT_SEED = 20_231
MAX_SAMPLE_MB = 2048  # for a size that the user gives, unless sampleMemoryMB is larger

# The corrected fit's excess objective is about (p / C0) (p / C): these sizes put it under 1e-3 where memory allows.
ROWS_PER_FEATURE = 40
LEAST_DEFAULT_SIZE = 20_000
LEAST_ROWS_PER_FEATURE = 12  # an excess of about 1%; where fewer rows fit in memory, the fit is exact
FEW_ROWS, FEW_VALUES = 100_000, 4_000_000  # more would take longer to collect and fit than to sample
FULL_RANK_WIDTH = 32  # up to here exact norms cost no more than two projections
DEFAULT_RANK = 16
LEVERAGE_SHARE = 0.5  # the corrected fit's error comes from the sketch's Hessian, which leverage scores serve


@dataclass(frozen=True)
class Settings:
    """A size or rank of None is chosen from the number of features. With no `refine_passes`, a fit checks itself."""

    objective: Objective = field(default_factory=Objective)
    method: str = "posp"
    pilot_size: int | None = None
    sketch_size: int | None = None
    pilot_from: str = "partitions"
    sample_memory_mb: int = 400
    replacement: bool = False
    uniform_mix: float = 0.1
    hessian: str = "pilot"
    score_rank: int | None = None
    correction: bool = True
    refine_passes: int | None = None
    seed: int = DEFAULT_SEED
    per_feature: PerFeature = field(default_factory=PerFeature)

    @property
    def fits_pilot(self) -> bool:
        return self.method in ("posp", "lopt")

    @property
    def corrects(self) -> bool:
        return self.correction and self.fits_pilot

    @property
    def largest_pilot(self) -> int:
        """At any width. The default size rises with the width, until the memory holds it down."""
        by_memory = (ROWS_PER_FEATURE * (self.sample_memory_mb << 20) / 8) ** 0.5
        return self.pilot_size or max(LEAST_DEFAULT_SIZE, int(by_memory))

    def for_columns(self, columns: Columns) -> Settings:
        constraints, one_hot = self.per_feature.resolve(columns), columns.features.one_hot_spans()
        return replace(self, objective=replace(self.objective, constraints=constraints, one_hot=one_hot))

    def strategy(self, width: int, stored: float | None = None) -> Strategy:
        """A sparse row has `stored` values."""
        dense_bytes, limit = 8 * (width + 1), max(MAX_SAMPLE_MB, self.sample_memory_mb)
        row_bytes = min(dense_bytes, int(12 * (stored or width)) + 8)
        for param, size in (("pilotSize", self.pilot_size), ("sketchSize", self.sketch_size)):
            if size is not None and self.method != "exact" and size * row_bytes > limit << 20:
                raise InputError(
                    f"{param}={size:,} at {width:,} features needs {size * row_bytes >> 20:,} MB on the driver, and "
                    f"the limit is {limit:,} MB, or {(limit << 20) // row_bytes:,} rows. Use fewer rows with "
                    "refinePasses, use method='exact', or raise sampleMemoryMB along with the driver's memory."
                )
        size = min(max(LEAST_DEFAULT_SIZE, ROWS_PER_FEATURE * width), (self.sample_memory_mb << 20) // dense_bytes)
        over_budget = (self.sketch_size is None and size < LEAST_ROWS_PER_FEATURE * width) or width > DENSE_FEATURES
        rank = 0 if width <= FULL_RANK_WIDTH else DEFAULT_RANK
        reason = f"No useful sketch of {width:,} features fits in sampleMemoryMB={self.sample_memory_mb}"
        if row_bytes < dense_bytes:
            reason = f"Sampling {width:,} features takes dense p by p matrices, which these sparse rows can do without"
        reason += ", so every row was fitted, by method='exact'."
        return Strategy(
            replace(self, method="exact") if over_budget else self,
            self.pilot_size or size,
            self.sketch_size or size,
            rank if self.score_rank is None else self.score_rank,
            reason if over_budget and self.method != "exact" else None,
        )

    def shares(self, *, label_free: bool) -> Array:
        """The mixture of residual, leverage and uniform scores; by default 0.45, 0.45 and 0.1.

        If `label_free`, as in cross-validation, no residual may be used, and leverage takes its share too.
        """
        if self.method == "uniform":
            return np.array([0.0, 0.0, 1.0])
        leverage = 1.0 if label_free or not self.fits_pilot else LEVERAGE_SHARE if self.corrects else 0.0
        rest = 1.0 - self.uniform_mix
        return np.array([rest * (1.0 - leverage), rest * leverage, self.uniform_mix])


@dataclass(frozen=True)
class Strategy:
    """Settings for a table of known width. `reason` says why the method is what it is, if the user did not name it.

    "auto" sets the last three: a sampled fit `refines_to_tol`, and an exact one `may_round` its Gram matrix. And a
    table of `few_rows` is quicker to fit on the driver than to sample and refine.
    """

    settings: Settings
    pilot_size: int
    sketch_size: int
    score_rank: int
    reason: str | None = None
    refines_to_tol: bool = False
    may_round: bool = False
    few_rows: int = 0

    @property
    def whole_size(self) -> int:
        """The most rows of a table that is fitted whole."""
        return max(self.sketch_size, self.few_rows)

    @property
    def passes(self) -> Passes:
        count = self.settings.refine_passes
        return Passes(count or 0, until_tol=self.refines_to_tol, until_checked=count is None)


def strategy_for(source: Source, settings: Settings) -> Strategy:
    """Until their levels are known, categorical columns count as one feature each.

    "auto" promises the full fit's answer, so it never samples least squares. A sample's coefficient is off by about
    sqrt(N p / (C0 C)) of its standard errors, and samples large enough to make that a tenth cost more than the one
    scan that gives the exact fit.
    """
    width, stored = source.columns.features.width, source.density.stored
    check_width(width, sparse=stored < width)
    settings = settings.for_columns(source.columns)
    if not width or (settings.method == "auto" and moments_suffice(settings.objective)):
        return replace(replace(settings, method="exact").strategy(width, stored), may_round=settings.method == "auto")
    if settings.method != "auto":
        return settings.strategy(width, stored)
    strategy = replace(settings, method="posp").strategy(width, stored)
    if strategy.reason:
        return strategy
    loss = settings.objective.family.loss_name
    reason = f"No single scan minimises the {loss}, so a sample's fit was refined until it was the fit to every row."
    few_rows = 0 if settings.sketch_size else min(FEW_ROWS, FEW_VALUES // int(stored + 1))
    return replace(strategy, reason=reason, refines_to_tol=True, few_rows=few_rows)
