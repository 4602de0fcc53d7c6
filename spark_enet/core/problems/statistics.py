"""What is known of a table, which is all that a fit needs. Its type says whether that is exact or sampled."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from spark_enet.core.data.blocks import Block
from spark_enet.core.data.folds import WHOLE, FoldMoments, Folds, Subset
from spark_enet.core.data.joint import residual_vector, without_label
from spark_enet.core.data.label_sample import LabelSample
from spark_enet.core.data.matrices import Array
from spark_enet.core.data.moments import Moments
from spark_enet.core.gram.by_fold import fold_covariances
from spark_enet.core.sampling.draws import Draws
from spark_enet.core.solvers.loss_sums import ExpansionPoint

LABEL, PILOT_RESIDUAL = 0, 1  # columns of `Probes.matrix`; the second only if the pilot was fitted


@dataclass(frozen=True)
class Probes:
    """The vectors whose exact products with the table's covariance the scoring scan returns.

    They are in the data's units. `pilot` holds the pilot's coefficients, and `by_fold` those fitted without each fold.
    """

    soft_directions: Array
    pilot: Sequence[Array] = ()
    by_fold: Sequence[Sequence[Array]] = ()

    @property
    def matrix(self) -> Array:
        no_effects = np.zeros(len(self.soft_directions))
        fits = [no_effects, *self.pilot, *(beta for fold in self.by_fold for beta in fold)]
        return np.column_stack([*map(residual_vector, fits), without_label(self.soft_directions)])

    def without(self, fold: int) -> Array:
        """The columns in which that fold's labels have no part."""
        start = PILOT_RESIDUAL + len(self.pilot) + sum(map(len, self.by_fold[:fold]))
        return np.array([LABEL, *range(start, start + len(self.by_fold[fold]) if self.by_fold else start)])


NO_PROBES = Probes(np.zeros((0, 0)))


@dataclass(frozen=True, kw_only=True)
class Statistics(ABC):
    """`table` has the exact moments of the `subset` that is fitted. The other fields are of the whole table.

    There are `labels` if the family needs a sample of them.
    """

    table: Moments
    subset: Subset = WHOLE
    folds: Folds | None = None
    by_fold: FoldMoments = field(default_factory=FoldMoments)
    labels: LabelSample | None = None
    mean_offset: float = 0.0

    @property
    @abstractmethod
    def uses_qr(self) -> bool: ...

    @abstractmethod
    def rows_in_hand(self) -> Draws | None:
        """The subset's rows that the driver has."""

    @abstractmethod
    def with_qr(self) -> Statistics:
        """From a QR factorization of the rows in hand, and without the totals, which have lost their digits."""

    def of(self, subset: Subset) -> Statistics:
        """For a subset that has rows."""
        table = self.by_fold.of(subset)
        assert table is not None
        return replace(self, table=table, subset=subset)


@dataclass(frozen=True, kw_only=True)
class ExactStatistics(Statistics):
    """The moments hold the whole covariance matrix. A small table's `rows` are kept too."""

    rows: Block | None = None

    @classmethod
    def of_rows(cls, rows: Block, folds: Folds | None = None, *, by_qr: bool = False) -> ExactStatistics:
        by_fold = fold_covariances(rows, folds, by_qr=by_qr)
        table = by_fold.total()
        assert table is not None
        return cls.in_hand(rows, table, folds, by_fold)

    @classmethod
    def in_hand(cls, rows: Block, table: Moments, folds: Folds | None, by_fold: FoldMoments) -> ExactStatistics:
        """For rows whose moments are known."""
        labels, offset = LabelSample.all_of(rows), rows.offset_sum / table.weight
        return cls(table=table, folds=folds, by_fold=by_fold, labels=labels, mean_offset=offset, rows=rows)

    @property
    def uses_qr(self) -> bool:
        return self.table.root is not None

    def rows_in_hand(self) -> Draws | None:
        return None if self.rows is None else Draws.all_of(self.subset.of(self.rows))

    def with_qr(self) -> ExactStatistics:
        assert self.rows is not None
        return self.of_rows(self.rows, self.folds, by_qr=True)


@dataclass(frozen=True, kw_only=True)
class SampledStatistics(Statistics):
    """The sketch's `draws` and their covariances, `drawn_by_fold`. Of the table's covariance, the moments hold only
    its products with the `probes`.

    If `corrected`, those products correct the sketch's least-squares loss, with a proximal term of `proximal_weight`.

    A loss that is not quadratic is corrected at the `expansions`, if there are any. It was measured `at_pilot`, unless
    `pilot_has_kinks`.
    """

    draws: Draws
    drawn_by_fold: FoldMoments
    corrected: bool
    proximal_weight: float
    probes: Probes = NO_PROBES
    expansions: Mapping[Subset, ExpansionPoint] = field(default_factory=dict)
    at_pilot: ExpansionPoint | None = None
    pilot_has_kinks: bool = False

    @property
    def uses_qr(self) -> bool:
        return any(moments.root is not None for moments in self.drawn_by_fold.present().values())

    @property
    def drawn(self) -> Moments | None:
        """The weighted moments of the subset's draws."""
        return self.drawn_by_fold.of(self.subset)

    def rows_in_hand(self) -> Draws:
        draws = self.draws
        return draws if self.subset.is_whole else draws.take(np.flatnonzero(self.subset.holds(draws.rows)))

    def masked_draws(self) -> Draws:
        """All the draws, with weight zero outside the subset. Unlike `rows_in_hand`, this copies no features."""
        rows = self.draws.rows
        return replace(self.draws, rows=replace(rows, w=rows.weights * self.subset.holds(rows)))

    def drawn_rows_alone(self) -> ExactStatistics:
        """The weighted draws, taken for the table."""
        rows, drawn = self.draws.rows, self.drawn
        assert drawn is not None
        return ExactStatistics.in_hand(rows, drawn, self.folds, self.drawn_by_fold)

    def with_qr(self) -> SampledStatistics:
        return replace(self, drawn_by_fold=fold_covariances(self.draws.rows, self.folds, by_qr=True), corrected=False)

    def of(self, subset: Subset) -> Statistics:
        """Both sides of a fold are corrected only by probes in which that fold's labels have no part."""
        part = super().of(subset)
        if subset.fold is None or not self.corrected:
            return part
        return replace(part, table=part.table.select(self.probes.without(subset.fold)))
