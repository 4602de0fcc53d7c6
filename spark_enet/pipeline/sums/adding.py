"""The sums of some rows, with none of the rows themselves."""

from __future__ import annotations

from dataclasses import dataclass, field

from spark_enet.core.data.folds import FoldMoments, Folds
from spark_enet.pipeline.prepare.levels import FindLevels, Found, Levels
from spark_enet.pipeline.scans.covariances import PartialCovariances
from spark_enet.sources.columns.roles import Roles
from spark_enet.sources.columns.validation import Tally


@dataclass(frozen=True)
class Sums:
    """The moments of each fold, with a feature for every one of the `levels`: no reference level is left out."""

    roles: Roles
    tally: Tally = field(default_factory=Tally)
    levels: Levels = field(default_factory=dict)
    by_fold: FoldMoments = field(default_factory=FoldMoments)

    @classmethod
    def of(cls, roles: Roles, folds: Folds | None, found: Found | None, tally: Tally) -> Sums:
        """From the result of an exact scan. Rows that came as they were are summed now."""
        if found is None or found.grams is None:
            return cls(roles, tally)
        return cls(roles, tally, found.levels, found.grams.finish(folds, sparse=bool(roles.categorical)))

    @property
    def width(self) -> int | None:
        """None if there are no rows."""
        return next((moments.width for moments in self.by_fold.present().values()), None)

    @property
    def found(self) -> Found:
        return Found(self.levels, PartialCovariances(self.by_fold, []))

    def __add__(self, other: Sums) -> Sums:
        """Levels are matched by name."""
        tally = Tally()
        tally.add(self.tally)
        tally.add(other.tally)
        if not self.levels or not other.levels:
            return Sums(self.roles, tally, self.levels or other.levels, self.by_fold + other.by_fold)
        return Sums.of(
            self.roles, None, FindLevels(self.roles, with_grams=True).merge([self.found, other.found]), tally
        )
