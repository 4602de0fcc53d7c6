"""How columns become features: in a scan, in SQL, and in Python. Every route finds a level through `spellings`."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spark_enet import sql
from spark_enet.errors import InputError

_NUMBER = re.compile(r"-?(0|[1-9]\d{0,40})(\.\d+)?([eE][-+]?\d{1,2})?")
PADDING = " \t\r\n\x00\xa0\ufeff"  # what the command line trims from a name or a value
UNSEEN = -1  # the code of a value that is none of its column's levels


@dataclass(frozen=True)
class Features:
    """Plain `columns`, of which those in `levels` are one-hot encoded; or, if `vector`, one vector or array column.

    A column's `reference` level has no feature, and is not among its `levels`.
    """

    columns: tuple[str, ...]
    names: tuple[str, ...]
    levels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    vector: bool = False
    reference: Mapping[str, str] = field(default_factory=dict)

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
        levels = levels or {}
        names = []
        for column in columns:
            names += [f"{column}={_printable(level)}" for level in levels[column]] if column in levels else [column]
        levels = {column: tuple(found) for column, found in levels.items()}
        return cls(tuple(columns), tuple(names), levels, reference=dict(reference or {}))

    def renamed(self, columns: Sequence[str]) -> Features:
        """The same features, from other plain columns."""
        if not self.vector and tuple(columns) == self.columns:
            return self
        now = dict(zip(self.columns, columns, strict=False))
        levels, reference = ({now[column]: each[column] for column in each} for each in (self.levels, self.reference))
        return self.plain(columns, levels, reference)  # type: ignore[arg-type]

    @classmethod
    def packed(cls, column: str, width: int, known: Mapping[int, str] | None = None) -> Features:
        names = [(known or {}).get(index, f"{column}_{index}") for index in range(width)]
        counts = Counter(names)
        unique = (name if counts[name] == 1 else f"{name}_{index}" for index, name in enumerate(names))
        return cls((column,), tuple(unique), vector=True)

    @property
    def width(self) -> int:
        return len(self.names)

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
    def spellings(self) -> dict[str, dict[str, int]]:
        """Each categorical column's codes by text: a level's own text, and the other ways to write its number.

        A reference level's code comes after the others.
        """
        found = {column: {level: code for code, level in enumerate(levels)} for column, levels in self.levels.items()}
        for column, codes in found.items():
            codes |= {self.reference[column]: len(codes)} if column in self.reference else {}
            for level, code in list(codes.items()):
                for text in _same_number(level):
                    codes.setdefault(text, code)
        return found

    def codes(self, column: str, values: Any) -> NDArray[np.float64]:
        """The level of each value, or NaN for a missing one."""
        codes = self.spellings[column]
        return np.array([np.nan if _missing(v) else codes.get(as_text(v), UNSEEN) for v in values], dtype=float)

    def effect_sql(self, column: str, effects: Sequence[float], dialect: sql.Dialect = sql.SPARK) -> str:
        """A categorical column's part in a prediction."""
        known = [*effects, 0.0]
        pairs = {text: known[code] for text, code in self.spellings[column].items() if known[code]}
        found = dialect.look_up(dialect.as_text(name := dialect.name(column)), pairs) if pairs else "NULL"
        return f"CASE WHEN {name} IS NOT NULL THEN coalesce({found}, {dialect.number(0.0)}) END"

    def unseen_sql(self, column: str) -> str:
        found = sql.SPARK.look_up(sql.SPARK.as_text(sql.name(column)), dict.fromkeys(self.spellings[column], 1.0))
        return f"{sql.name(column)} IS NOT NULL AND {found} IS NULL"


def _missing(value: Any) -> bool:
    return value is None or type(value).__name__ == "NAType" or value != value


def as_text(value: Any) -> str:
    if isinstance(value, bytes | bytearray):
        return value.decode(errors="surrogateescape")
    return str(value).lower() if isinstance(value, bool | np.bool_) else str(value)


def _printable(level: str) -> str:
    return level if level.isascii() else level.encode(errors="surrogateescape").decode(errors="backslashreplace")


def _same_number(level: str) -> list[str]:
    """As an integer, and as Python and Java write a float: a column's type changes, say when pandas meets a null."""
    if not _NUMBER.fullmatch(level):
        return []
    if len(level) < 8 and level.isdigit():
        return [f"{level}.0"]
    number = Decimal(level)
    texts = [str(int(number))] if number == int(number) else []
    if Decimal(python := repr(float(number))) == number:
        java = np.format_float_scientific(float(number), trim="0", exp_digits=1).upper().replace("+", "")
        texts += [python] if not number or 1e-3 <= abs(float(number)) < 1e7 else [python, java]
    return texts
