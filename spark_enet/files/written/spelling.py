"""How a column spells its numbers, and which decimal mark its values show."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from spark_enet.files.options import InputOptions
from spark_enet.files.written.amounts import SPACES

AMBIGUOUS = "[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}"
PLAIN = re.compile(r"-?[0-9]{1,300}(?:\.[0-9]+)?")  # most values are written so, and are spared the slower patterns
_IN_LAKHS = "[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"  # as in India: 4,25,000
_NEUTRAL_MARKS = SPACES + "'\u2019"
# Values that show a mark decide for the ambiguous ones if they are a third as many; or a twentieth, with ten different.
AMPLE_SHARE, LEAST_SHARE, LEAST_DIFFERENT = 1 / 3, 1 / 20, 10


@dataclass(frozen=True)
class Spelling:
    """How a column writes numbers. Unless `settled`, a value such as 1.234 could mean either of two.

    Amounts have a `unit`, which is empty if they have only accountants' signs. If it is `required`, a bare number
    other than zero is refused.
    """

    decimal: str = "."
    thousands: str = ""
    settled: bool = True
    unit: str | None = None
    required: bool = False

    @property
    def may_be_ambiguous(self) -> bool:
        """Whether a value such as 1.234 or 1,234 can be refused because its mark has two readings."""
        return not (self.settled and "," in self.decimal + self.thousands)

    @property
    def plain(self) -> str:
        """A pattern for numbers without thousands marks."""
        guard = "" if self.settled else f"(?!{AMBIGUOUS}$)"
        return f"{guard}[+-]?(?:[0-9]+(?:[{self.decimal}][0-9]*)?|[{self.decimal}][0-9]+)(?:[eE][+-]?[0-9]+)?"

    @property
    def pattern(self) -> str:
        if not self.thousands:
            return self.plain
        grouped = f"[1-9][0-9]{{0,2}}(?:[{self.thousands}][0-9]{{3}})+"
        if "," in self.thousands:
            grouped = f"(?:{grouped}|{_IN_LAKHS})"
        return f"{self.plain}|[+-]?{grouped}(?:[{self.decimal}][0-9]*)?"


_POINT = re.compile(Spelling(".", "," + _NEUTRAL_MARKS).pattern)
_COMMA = re.compile(Spelling(",", "." + _NEUTRAL_MARKS).pattern)
_AMBIGUOUS = re.compile(AMBIGUOUS)


def is_number(value: str) -> bool:
    return bool(_POINT.fullmatch(value) or _COMMA.fullmatch(value))


def spelling(options: InputOptions, seen: str | None, point_is_usual: bool) -> Spelling:
    other = {".": ",", ",": "."}
    decimal = options.decimal or other.get(options.thousands or "") or seen
    thousands = other.get(decimal or "", "") + _NEUTRAL_MARKS
    if options.thousands is not None:
        thousands = SPACES if options.thousands == " " else options.thousands
    return Spelling(decimal or ".", thousands, settled=bool(decimal) or point_is_usual or options.thousands == "")


@dataclass(frozen=True)
class Evidence:
    """A column's sampled numbers, counted: those that need a decimal `point` or `comma`, and those that allow both."""

    point: Counter[str]
    comma: Counter[str]
    ambiguous: Counter[str]

    @classmethod
    def of(cls, numbers: Counter[str]) -> Evidence:
        found = cls(Counter(), Counter(), Counter())
        for value, rows in numbers.items():
            if _AMBIGUOUS.fullmatch(value):
                found.ambiguous[value] = rows
            elif PLAIN.fullmatch(value):
                if "." in value:
                    found.point[value] = rows
            elif not _COMMA.fullmatch(value):
                found.point[value] = rows
            elif not _POINT.fullmatch(value):
                found.comma[value] = rows
        return found

    @classmethod
    def pooled(cls, columns: Iterable[Evidence]) -> Evidence:
        total = cls(Counter(), Counter(), Counter())
        for column in columns:
            total.point.update(column.point)
            total.comma.update(column.comma)
        return total

    def with_fractions(self) -> Evidence:
        """The same where a value such as 1.234 counts as a fraction."""
        dotted = Counter({value: rows for value, rows in self.ambiguous.items() if "." in value})
        return Evidence(self.point + dotted, self.comma, self.ambiguous - dotted)

    def mark(self, ambiguous: Counter[str]) -> str | None:
        """The mark that most of these values need, if they are enough to decide for the `ambiguous` ones.

        One mistyped 12,50 must not turn every 45,000 into 45.
        """
        mark, shown = (",", self.comma) if self.comma.total() > self.point.total() else (".", self.point)
        share = LEAST_SHARE if len(shown) >= LEAST_DIFFERENT else AMPLE_SHARE
        enough = shown.total() >= share * ambiguous.total() and len(shown) >= share * len(ambiguous)
        return mark if shown and enough else None
