"""The one rule by which a value finds its level in categoricalCols: in a scan, in Python, and in SQL.

A level's own text finds it. Failing that, blanks round a value do not count, nor does the way a number is written.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np

from spark_enet import sql
from spark_enet.sql import PADDING

_NUMBER = re.compile(r"-?(0|[1-9]\d{0,40})(\.\d+)?([eE][-+]?\d{1,2})?")
FEWEST_IDS = 20  # rows; with more, a column that has about a level a row is taken for an id
UNSEEN = -1  # the code of a value that is none of its column's levels
MISSING = "(missing)"  # under handleInvalid="impute", the level of a null and of these texts:
MISSING_TEXTS = ("", "NaN")


@dataclass(frozen=True)
class LevelFinder:
    """A code is a position in `levels`. If the model `fills`, a missing value is a level like any other.

    Or else a null may stand for the `null_level`, as it does in a folded Pipeline of format 4.
    """

    levels: Sequence[str]
    fills: bool = False
    null_level: str | None = None

    @property
    def _null_text(self) -> str | None:
        return "" if self.fills else self.null_level

    @cached_property
    def _own(self) -> dict[str, int]:
        return {level: code for code, level in enumerate(self.levels)}

    @cached_property
    def _numeric(self) -> bool:
        return all(level == MISSING or _NUMBER.fullmatch(level.strip(PADDING)) for level in self.levels)

    def _plain(self, text: str) -> str:
        text = text.strip(PADDING)
        return text.rstrip("0").rstrip(".") if self._numeric and "." in text and "e" not in text.lower() else text

    def _plain_sql(self, text: str, dialect: sql.Dialect) -> str:
        text = dialect.trim(text)
        if not self._numeric:
            return text
        bare = dialect.trim_end(dialect.trim_end(text, "0"), ".")
        return f"CASE WHEN {text} LIKE '%.%' AND lower({text}) NOT LIKE '%e%' THEN {bare} ELSE {text} END"

    @cached_property
    def _by_plain(self) -> dict[str, int]:
        """Each code by its level's text without blanks or trailing zeros, and by that number's other spellings."""
        plain = {level: self._plain(level) for level in self.levels}
        found = {level: code for level, code in self._own.items() if plain[level] == level}
        for level, code in self._own.items():
            for text in (plain[level], *map(self._plain, _same_number(plain[level]))):
                found.setdefault(text, code)
        if self.fills and MISSING in self._own:
            found |= dict.fromkeys(MISSING_TEXTS, self._own[MISSING])
        if self.null_level is not None:
            found.setdefault("NaN", self._own[self.null_level])
        return found

    @cached_property
    def _spellings(self) -> dict[str, int]:
        """The texts that are expected: the levels, and the same numbers from a column of another type."""
        numbers = (text for plain in self._by_plain for text in _same_number(plain))
        return {text: self.code(text) for text in (*self._own, *self._by_plain, *numbers) if self.code(text) != UNSEEN}

    def code(self, text: str) -> int:
        own = self._own.get(text)
        return self._by_plain.get(self._plain(text), UNSEEN) if own is None else own

    def codes(self, values: Any) -> list[float]:
        """NaN for a missing value, unless the model fills it."""
        missing = np.nan if self._null_text is None else self.code(self._null_text)
        return [missing if is_missing(value) else self.code(as_text(value)) for value in values]

    def value_sql(self, column: str, by_code: Sequence[float], dialect: sql.Dialect = sql.SPARK) -> str:
        """The value of each row's level: zero for an unseen one, and null for a null that is not filled."""
        text = dialect.as_text(name := dialect.name(column))
        text = text if self._null_text is None else f"coalesce({text}, {dialect.text(self._null_text)})"
        first = {level: code for level, code in self._own.items() if self._by_plain[self._plain(level)] != code}
        found, by_plain = [], {plain: by_code[code] for plain, code in self._by_plain.items() if by_code[code]}
        if dialect.has_few_spellings is not None:  # twice as long, but most rows are spared the slow trimming
            first |= {each: code for each, code in self._spellings.items() if by_code[code]}
        if first:
            found.append(dialect.look_up(text, {each: by_code[code] for each, code in first.items()}))
        second = dialect.look_up(self._plain_sql(text, dialect), by_plain) if by_plain else "NULL"
        if dialect.has_few_spellings is not None:  # they are all in the first look-up, so the planner drops the second
            second = f"IF({dialect.has_few_spellings(name)}, NULL, {second})"
        found.append(second)
        value = f"coalesce({', '.join(found)}, {dialect.number(0.0)})"
        return value if self._null_text is not None else f"CASE WHEN {name} IS NOT NULL THEN {value} END"


def is_missing(value: Any) -> bool:
    return value is None or type(value).__name__ == "NAType" or value != value


def as_text(value: Any) -> str:
    if isinstance(value, bytes | bytearray):
        return value.decode(errors="surrogateescape")
    return str(value).lower() if isinstance(value, bool | np.bool_) else str(value)


def float_text(number: np.floating[Any]) -> str:
    """As Java writes a float or a double."""
    if not np.isfinite(number):
        return str(number).replace("nan", "NaN").replace("inf", "Infinity")
    if number == 0 or 1e-3 <= abs(number) < 1e7:
        return np.format_float_positional(number, trim="0")
    return np.format_float_scientific(number, trim="0", exp_digits=1).upper().replace("+", "")


def _same_number(level: str) -> list[str]:
    """As an integer, and as Python and Java write a float: a column's type changes, say when pandas meets a null."""
    if not _NUMBER.fullmatch(level):
        return []
    if len(level) < 8 and level.isdigit():
        return [f"{level}.0"]
    number = Decimal(level)
    texts = [str(int(number))] if number == int(number) else []
    if Decimal(python := repr(float(number))) == number:
        texts += dict.fromkeys([python, float_text(np.float64(python))])
    return texts
