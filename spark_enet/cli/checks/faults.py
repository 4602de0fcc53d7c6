"""Every column that stands in a fit's way, and the flags that let the next attempt succeed."""

from __future__ import annotations

import argparse
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from spark_enet.files.census import BAD, INFINITE, MISSING, TWO_WAYS, Census
from spark_enet.files.names import shown
from spark_enet.files.table import Table
from spark_enet.limits import MAX_LEVELS
from spark_enet.results.levels import FEWEST_IDS
from spark_enet.sources.columns.roles import Roles

MOST_COUNTED = 40  # columns in a sentence; the others are only named
FEW_SKIPPED = 0.2  # of the rows
NEARLY_ALL = 0.95  # levels a row


def is_nearly_an_id(levels: int, rows: int) -> bool:
    return rows > FEWEST_IDS and levels >= NEARLY_ALL * rows


@dataclass(frozen=True)
class Faults:
    """`undecided` columns hold neither numbers nor text. There is no `census` if the values have not been looked at."""

    table: Table
    args: argparse.Namespace
    roles: Roles
    undecided: Sequence[str]
    census: Census | None

    def _counts(self, state: int) -> dict[str, int]:
        """Less the columns that are to be left out anyway."""
        counts = {} if self.census is None else self.census.counts[state]
        return {name: count for name, count in counts.items() if name not in (*self._ids, *self._empty)}

    @cached_property
    def _ids(self) -> dict[str, bool]:
        """The text columns that hardly repeat, or have too many levels; each with whether that is sure to be so."""
        if (census := self.census) is None:
            return {}
        ids: dict[str, bool | None] = {}
        for name, levels in census.levels.items():
            if name == self.roles.label:
                continue
            if levels > MAX_LEVELS:
                ids[name] = True
            elif self._is_id(name, levels, census.rows - census.absent(name)):
                ids[name] = self._as_id(name)
        return {name: is_sure for name, is_sure in ids.items() if is_sure is not None}

    def _is_id(self, name: str, levels: int, rows: int) -> bool:
        """A column that the user has named in --categorical is one only if it never repeats."""
        is_declared = name in map(self.table.resolve, self.args.categorical or ())
        return levels == rows > FEWEST_IDS if is_declared else is_nearly_an_id(levels, rows)

    def _as_id(self, name: str) -> bool | None:
        """For a column that has hardly repeated so far. None if it does further on."""
        assert self.census is not None
        is_all, absent = self.census.complete, self.census.absent(name)
        if not is_all and (more := self.table.more_values(name)) is not None:
            missing = set(self.table.missing_texts(name))
            present = [value for value in more[0] if value not in missing]
            if (levels := len(set(present))) > MAX_LEVELS:
                return True
            if not self._is_id(name, levels, len(present)):
                return None
            is_all, absent = more[1], len(more[0]) - len(present)
        return is_all and (absent < 2 or self.args.handleInvalid != "impute")

    @cached_property
    def _empty(self) -> list[str]:
        census = self.census
        return [name for name in self.roles.features if census and 0 < census.rows == census.absent(name)]

    @property
    def _bad(self) -> dict[str, int]:
        return {} if self.table.options.bad_is_missing else self._counts(BAD)

    @property
    def _missing(self) -> dict[str, int]:
        """Those that the fit would refuse."""
        if self.args.handleInvalid in ("skip", "impute"):
            return {}
        absent = (self._counts(MISSING), self._counts(BAD) if self.table.options.bad_is_missing else {})
        return {name: sum(each.get(name, 0) for each in absent) for name in absent[0] | absent[1]}

    @property
    def _infinite(self) -> dict[str, int]:
        return {} if self.args.handleInvalid == "skip" else self._counts(INFINITE)

    def __bool__(self) -> bool:
        """Whether the fit is sure to fail. An id or an empty column in the start alone may yet be fitted."""
        census, handles = self.census, self.args.handleInvalid in ("skip", "impute")
        has_bad_values = census and census.counts[BAD] and not self.table.options.bad_is_missing
        has_empty = census and self._empty and (census.complete or not handles)
        in_others = self._missing or self._infinite or self._counts(TWO_WAYS)
        return bool(self.undecided or any(self._ids.values()) or has_bad_values or has_empty or in_others)

    def names(self) -> list[str]:
        """In the table's order."""
        by_value = (self._bad, self._missing, self._infinite, self._counts(TWO_WAYS))
        found = {*self.undecided, *self._ids, *self._empty}.union(*by_value)
        return [name for name in self.table.columns if name in found]

    def sentences(self) -> Iterator[str]:
        """A line for each kind of fault, with its ways out."""
        if self.undecided:
            kinds = {name: f" ({kind}, which Spark cannot read)" for name, kind in self.table.unreadable.items()}
            way_out = "" if kinds.keys() & set(self.undecided) else ", or use --categorical"
            yield (
                f"{_columns(self.undecided, 'holds', 'hold', kinds)} neither numbers nor text (dates, perhaps). "
                f"{_leave_out(self.undecided)}{way_out}."
            )
        if self._ids:
            yield (
                f"{_columns(self._ids, 'has', 'have')} a different level in every row or nearly, or over "
                f"{MAX_LEVELS:,} levels, as an id has. {_leave_out(self._ids)}."
            )
        if self._empty:
            yield f"{_columns(self._empty, 'has', 'have')} no values. {_leave_out(self._empty)}."
        if self._bad:
            yield (
                f"{self._holds(self._bad, 'a cell that is not a number', BAD)} --bad-values missing takes such cells "
                "for missing, and counts them. Or mend them, list them in --na-values, set --decimal or --thousands, "
                "or name the column in --categorical or --exclude."
            )
        if self.roles.label in self._bad and self.table.columns[self.roles.label] == "text":
            yield "A label of two words, such as yes and no, takes --family binomial."
        if self._missing:
            yield self._holds(self._missing, "a null or NaN") + "".join(self._about_missing())
        if self._infinite:
            yield self._holds(self._infinite, "an infinity") + " Only --handle-invalid skip or --exclude gets past one."

    def two_ways(self) -> str:
        """The sentence on the cells whose decimal mark is in doubt. That is settled before any other fault."""
        return self._holds(self._counts(TWO_WAYS), "a mark that could set off decimals or thousands", TWO_WAYS)

    def _about_missing(self) -> Iterator[str]:
        census, missing = self.census, self._missing
        assert census is not None
        yield f" --handle-invalid skip leaves out the {census.faulty:,} of {census.rows:,} rows that have one."
        if missing.keys() - set(self.roles.scalars):
            yield " --handle-invalid impute fills a missing number with its column's mean,"
            yield " and makes a missing category a level."
        if mostly := [name for name in self.roles.features if 2 * missing.get(name, 0) > census.rows]:
            yield f" {_columns(mostly, 'is', 'are')} mostly missing, and may be better left out."
        if self.table.parsed_from_text and missing.keys() & set(self.roles.categorical):
            yield " If a word such as NA is one of a column's levels, name that column in --keep-na."

    def _holds(self, counts: Mapping[str, int], what: str, state: int | None = None) -> str:
        def example(name: str) -> str:
            cell = self.census.examples.get((state, name)) if self.census and state else None
            return "" if cell is None else f" (such as {shown(cell)})"

        (name, count), *others = sorted(counts.items(), key=lambda pair: -pair[1])
        more = "".join(f", {other!r} in {rows:,}{example(other)}" for other, rows in others[:MOST_COUNTED])
        more += f", and {len(others) - MOST_COUNTED:,} more columns in fewer" * (len(others) > MOST_COUNTED)
        return f"Column {name!r} holds {what} in {count:,} row{'s' * (count > 1)}{example(name)}{more}."

    def remedy(self) -> dict[str, Any] | None:
        """The flags to change, by their names in `args`; or None if no flag can help."""
        census, roles = self.census, self.roles
        if census and (two_ways := self._counts(TWO_WAYS)):  # the mark decides what else is a number
            return {"decimal": "comma" if "," in census.examples[TWO_WAYS, next(iter(two_ways))] else "point"}
        empty_scalars = {name for name in roles.scalars if census and census.rows == census.absent(name)}
        if census and empty_scalars and (census.complete or empty_scalars & census.counts[BAD].keys()):
            return None
        changes: dict[str, Any] = {}
        left_out, is_unread = [*self.undecided, *self._ids, *self._empty], census is None or not census.complete
        if self._bad or (is_unread and self.table.format in ("csv", "json")):
            changes["bad_values"] = "missing"
        handling = self.args.handleInvalid if self.args.handleInvalid in ("skip", "impute") else None
        if census and self._infinite:
            must_skip = census.faulty <= FEW_SKIPPED * census.rows or self._infinite.keys() & set(roles.scalars)
            changes["handleInvalid"] = "skip" if must_skip else "impute"
            left_out += [] if must_skip else self._infinite
        elif handling is None and (self._missing or self._bad or is_unread):
            changes["handleInvalid"] = "impute"
        if not set(roles.features) - set(left_out):
            return None
        return changes | (self._without(left_out) if left_out else {})

    def _without(self, left_out: Sequence[str]) -> dict[str, list[str]]:
        def others(names: Sequence[str]) -> list[str]:
            return [name for name in names if self.table.resolve(name) not in left_out]

        args, in_order = self.args, [name for name in self.table.columns if name in left_out]
        changes = {"categorical": others(args.categorical)} if args.categorical else {}
        if args.features is None:
            return {"exclude": [*(args.exclude or ()), *in_order], **changes}
        return {"features": others(args.features), **changes}


def _columns(names: Collection[str], one: str, many: str, notes: Mapping[str, str] | None = None) -> str:
    """The subject of a sentence, with the verb for `one` column or for `many`."""
    listed = ", ".join(f"{name!r}{(notes or {}).get(name, '')}" for name in names)
    return f"Columns {listed} {many}" if len(names) > 1 else f"Column {listed} {one}"


def _leave_out(names: Collection[str]) -> str:
    return f"Leave {'them' if len(names) > 1 else 'it'} out with --exclude"
