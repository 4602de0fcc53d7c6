"""How columns become features: in a scan, in SQL, and in Python."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from spark_enet import sql
from spark_enet.errors import InputError
from spark_enet.results.levels import MISSING_TEXTS, LevelFinder


@dataclass(frozen=True)
class Features:
    """Plain `columns`, of which those in `levels` are one-hot encoded; or, if `vector`, one vector or array column.

    A column's `reference` level has no feature, and is not among its `levels`. With `means`, which has an entry for
    each feature, a missing number is filled and a missing category is a level.

    A Pipeline that was folded in format 4 has `null_levels`, which then alone decide a missing category: it stands for
    its column's level there, or else gives no prediction. A mean of NaN fills nothing.
    """

    columns: tuple[str, ...]
    names: tuple[str, ...]
    levels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    vector: bool = False
    reference: Mapping[str, str] = field(default_factory=dict)
    means: tuple[float, ...] | None = None
    null_levels: Mapping[str, str] | None = None

    def __post_init__(self) -> None:
        if not self.columns:  # an empty vector is an intercept-only model, as in Spark
            raise InputError("There are no features. Name at least one feature column.")
        if len(set(self.names)) < len(self.names):
            raise InputError(
                f"The feature {Counter(self.names).most_common(1)[0][0]!r} appears twice. List each column once, or "
                "rename one."
            )

    @classmethod
    def plain(
        cls,
        columns: Sequence[str],
        levels: Mapping[str, Sequence[str]] | None = None,
        reference: Mapping[str, str] | None = None,
    ) -> Features:
        """A number column is one feature. A categorical one has a feature named column=level for each level."""
        levels = levels or {}
        names = []
        for column in columns:
            names += cls.level_names(column, levels[column]) if column in levels else [column]
        levels = {column: tuple(found) for column, found in levels.items()}
        return cls(tuple(columns), tuple(names), levels, reference=dict(reference or {}))

    @staticmethod
    def level_names(column: str, levels: Sequence[str]) -> list[str]:
        return [f"{column}={_printable(level)}" for level in levels]

    def renamed(self, columns: Sequence[str]) -> Features:
        """The same features, from other plain columns."""
        if not self.vector and tuple(columns) == self.columns:
            return self
        now = dict(zip(self.columns, columns, strict=False))
        levels, reference = ({now[column]: each[column] for column in each} for each in (self.levels, self.reference))
        return replace(self.plain(columns, levels, reference), means=self.means)  # type: ignore[arg-type]

    @classmethod
    def packed(cls, column: str, width: int, known: Mapping[int, str] | None = None) -> Features:
        names = [(known or {}).get(index, f"{column}_{index}") for index in range(width)]
        counts = Counter(names)
        unique = (name if counts[name] == 1 else f"{name}_{index}" for index, name in enumerate(names))
        return cls((column,), tuple(unique), vector=True)

    @property
    def width(self) -> int:
        return len(self.names)

    def one_hot_spans(self) -> tuple[range, ...]:
        """Of the categorical columns that have no reference level, and whose features therefore add up to one."""
        spans = self.spans() if self.levels else {}
        whole = (spans[column] for column in self.levels if column not in self.reference)
        return tuple(range(span.start, span.stop) for span in whole)

    def spans(self) -> dict[str, slice]:
        """Where each plain column's features lie."""
        spans, start = {}, 0
        for column in self.columns:
            stop = start + (len(self.levels[column]) if column in self.levels else 1)
            spans[column], start = slice(start, stop), stop
        return spans

    def describe(self, index: int) -> str:
        """The column behind a feature, as an error should name it."""
        if self.vector:
            return f"{self.columns[0]!r} (at {self.names[index]!r})"
        return next(repr(column) for column, span in self.spans().items() if span.start <= index < span.stop)

    @cached_property
    def finders(self) -> dict[str, LevelFinder]:
        """For each categorical column. A reference level's code comes after the others."""
        if self.null_levels is not None:
            return {
                column: LevelFinder(levels, null_level=self.null_levels.get(column))
                for column, levels in self.levels.items()
            }
        return {
            column: LevelFinder((*levels, self.reference[column]) if column in self.reference else levels, self.fills)
            for column, levels in self.levels.items()
        }

    @property
    def fills(self) -> bool:
        return self.means is not None

    def number_sql(self, index: int, value: str, dialect: sql.Dialect = sql.SPARK) -> str:
        """A feature that is a number, from the SQL of its value."""
        value = dialect.as_double(value)
        if self.means is None or math.isnan(self.means[index]):
            return value
        return dialect.filled(value, dialect.number(self.means[index]))

    def effect_sql(self, column: str, effects: Sequence[float], dialect: sql.Dialect = sql.SPARK) -> str:
        """A categorical column's part in a prediction."""
        return self.finders[column].value_sql(column, [*effects, 0.0], dialect)

    def missing_sql(self, column: str) -> str:
        """Whether a model that fills has to."""
        if column not in self.levels:
            return sql.is_missing(sql.name(column))
        text = sql.SPARK.trim(f"coalesce({sql.SPARK.as_text(sql.name(column))}, '')")
        return f"{text} IN ({', '.join(map(sql.text, MISSING_TEXTS))})"

    def unseen_sql(self, column: str) -> str:
        return f"{self.finders[column].value_sql(column, [1.0] * (len(self.levels[column]) + 1))} <=> 0"


def _printable(level: str) -> str:
    return level if level.isascii() else level.encode(errors="surrogateescape").decode(errors="backslashreplace")
