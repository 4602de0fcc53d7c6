"""Penalty factors and bounds, from what a user writes to a number for each feature."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from spark_enet.core.data.matrices import Array
from spark_enet.core.model.penalty import Constraints
from spark_enet.errors import InputError, nearest
from spark_enet.sources.columns.validation import Columns

# One number for all, a number for each, or pairs of a name and a number.
Given: TypeAlias = float | tuple[float, ...] | tuple[tuple[str, float], ...] | None


@dataclass(frozen=True)
class PerFeature:
    """The params penaltyFactors, lowerBoundsOnCoefficients and upperBoundsOnCoefficients, as they were given."""

    factors: Given = None
    lower: Given = None
    upper: Given = None

    @property
    def bounded(self) -> bool:
        return self.lower is not None or self.upper is not None

    def resolve(self, columns: Columns) -> Constraints | None:
        """While levels are unknown, all is checked but their names."""
        if self == PerFeature():
            return None
        factors = _spread("penaltyFactors", self.factors, 1.0, columns)
        lower = _spread("lowerBoundsOnCoefficients", self.lower, -np.inf, columns)
        upper = _spread("upperBoundsOnCoefficients", self.upper, np.inf, columns)
        pairs = [*zip(columns.features.names, lower.tolist(), upper.tolist(), strict=True)]
        if columns.levels_unknown:
            pairs += self._of_levels(columns, lower, upper)
        for name, low, high in pairs:
            if low > high or low == np.inf or high == -np.inf:
                raise InputError(
                    f"The bounds of {name!r} are crossed: no coefficient is at least {low:g} and at most {high:g}."
                )
        return Constraints(factors, lower, upper)

    def _of_levels(self, columns: Columns, lower: Array, upper: Array) -> list[tuple[str, float, float]]:
        lows, highs = (_named(each) for each in (self.lower, self.upper))
        owners = {name: _owner(name, columns) for name in (*lows, *highs)}
        return [
            (name, lows.get(name, lower[at]), highs.get(name, upper[at]))
            for name, at in owners.items()
            if at is not None
        ]


def _named(given: Given) -> dict[str, float]:
    return {each[0]: each[1] for each in given if isinstance(each, tuple)} if isinstance(given, tuple) else {}


def _owner(name: str, columns: Columns) -> int | None:
    """The position of the categorical column of which the name could be a level."""
    roles = columns.roles
    return next((roles.features.index(each) for each in roles.categorical if name.startswith(f"{each}=")), None)


def _spread(param: str, given: Given, default: float, columns: Columns) -> Array:
    """A value for each feature. A categorical column's value goes to each of its levels."""
    features = columns.features
    values, spans = np.full(features.width, default), {} if features.vector else features.spans()
    if not isinstance(given, tuple):
        return values if given is None else np.full(features.width, given)
    if given and not _named(given):
        if len(given) != (count := len(spans) or features.width):
            raise InputError(
                f"{param} has {len(given):,} values for {count:,} {'columns' if spans else 'features'}. Give one for "
                "each, or a dict by name."
            )
        return np.repeat(np.array(given, dtype=float), [span.stop - span.start for span in spans.values()] or 1)
    named, places = _named(given), {name: slice(at, at + 1) for at, name in enumerate(features.names)} | spans
    folded = {name.lower(): span for name, span in spans.items()}
    for name in sorted(named, key=lambda name: name.lower() not in folded):  # a level's own value beats its column's
        if (span := places.get(name) or folded.get(name.lower())) is not None:
            values[span] = named[name]
        elif not columns.levels_unknown or _owner(name, columns) is None:
            raise InputError(f"{param} names {name!r}, which is no column or feature. {nearest(name, places)}")
    return values
