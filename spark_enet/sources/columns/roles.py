"""The part that each column plays in a fit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

MOST_FREQUENT = "most frequent"


@dataclass(frozen=True)
class Roles:
    """What the user asked for, before a table's schema has been seen."""

    features: tuple[str, ...]
    vector: bool
    label: str
    weight: str | None = None
    categorical: tuple[str, ...] = ()
    fold: str | None = None
    folds: int = 0
    skip_invalid: bool = False
    reference: tuple[tuple[str, str], ...] = ()  # a categorical column, and its level to leave out
    impute: bool = False  # which skips the rows that lack one of the `scalars`
    offset: str | None = None
    exposure: str | None = None  # in place of an offset, which is its logarithm

    @property
    def numbers(self) -> list[str]:
        return [name for name in self.features if name not in self.categorical]

    @property
    def categories(self) -> list[str]:
        """In the features' order."""
        return [name for name in self.features if name in self.categorical]

    @property
    def hashes_folds(self) -> bool:
        """Whether there are folds, and a hash of the row decides them."""
        return self.folds > 0 and self.fold is None

    def column_params(self) -> dict[str, Any]:
        """An estimator's params for these features, label, weight and offset. None is unset."""
        return {
            "featuresCol": self.features[0] if self.vector else None,
            "featuresCols": None if self.vector else list(self.features),
            "categoricalCols": self.categories or None,
            "labelCol": self.label,
            "weightCol": self.weight,
            "offsetCol": self.offset,
            "exposureCol": self.exposure,
        }

    @property
    def scalars(self) -> list[str]:
        """The columns that follow the features in a packed row."""
        return [
            self.label,
            *(name for name in (self.weight, self.offset, self.exposure, self.fold) if name is not None),
        ]
