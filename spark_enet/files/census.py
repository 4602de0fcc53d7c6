"""What stands in a fit's way, counted by column: in a file's start by Python, or in every row by Spark."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from pyspark.sql import DataFrame

from spark_enet import sql
from spark_enet.core.data.matrices import Array
from spark_enet.files.options import InputOptions
from spark_enet.files.table import Start, Table
from spark_enet.files.written.amounts import MINUS, without_unit
from spark_enet.files.written.cells import number_patterns
from spark_enet.files.written.spelling import AMBIGUOUS, PLAIN
from spark_enet.files.written.values import Column, is_boolean, missing_numbers, numeric_markers

# A cell's state. A BAD one is no number, and a TWO_WAYS one has a mark that could set off decimals or thousands.
FINE, MISSING, INFINITE, BAD, TWO_WAYS = range(5)
_ANY_ROW, _FAULTY_ROW = 8, 9


@dataclass(frozen=True)
class Census:
    """Of `rows` rows, which are all if `complete`; the `faulty` ones have a cell that is not FINE.

    `counts` has each state's cells by column, and `examples` one BAD or TWO_WAYS cell by state and column. `levels`
    has the number of different values in each text column.
    """

    rows: int
    faulty: int
    complete: bool
    counts: Mapping[int, Mapping[str, int]]
    levels: Mapping[str, int]
    examples: Mapping[tuple[int, str], str] = field(default_factory=dict)

    def absent(self, name: str) -> int:
        """The cells that give no value."""
        return self.counts[MISSING].get(name, 0) + self.counts[BAD].get(name, 0)

    @classmethod
    def of_start(cls, table: Table, start: Start, numbers: Sequence[str], texts: Sequence[str]) -> Census:
        states, levels = {}, {}
        examples: dict[tuple[int, str], str] = {}
        for name in texts:
            values, missing = _as_texts(start.values[name]), set(table.missing_texts(name))
            states[name] = np.array([MISSING * (value in missing) for value in values], dtype=int)
            levels[name] = len(set(values) - missing)
        for name in numbers:
            if isinstance(cells := start.values[name], np.ndarray):
                states[name] = _states_of_floats(cells, table.options)
                continue
            reader = _NumberReader(table.examine([name])[name], table.options)
            by_cell = {cell: reader.state(cell) for cell in dict.fromkeys(cells)}
            states[name] = np.array([by_cell[cell] for cell in cells], dtype=int)
            examples |= {(state, name): cell for cell, state in reversed(by_cell.items()) if state >= BAD}
        counts = {
            state: +Counter({name: int(np.sum(each == state)) for name, each in states.items()})
            for state in (MISSING, INFINITE, BAD, TWO_WAYS)
        }
        is_faulty = np.any(list(states.values()), axis=0)
        return cls(len(is_faulty), int(is_faulty.sum()), start.complete, counts, levels, examples)

    @classmethod
    def of_frame(cls, table: Table, marked: DataFrame, numbers: Sequence[str], texts: Sequence[str]) -> Census:
        """`marked` is a frame of the table's `marking_bad_values`. A cell that is TWO_WAYS fails this scan."""
        names = [*numbers, *texts]
        states = [_state_sql(sql.name(name), table.is_written_as_text(name)) for name in numbers]
        states += [f"IF({sql.name(name)} IS NULL, {MISSING}, {FINE})" for name in texts]
        rows = marked.selectExpr(f"explode(array(array({', '.join(states)}))) AS states")
        of_row = f"array({_ANY_ROW}, IF(array_max(states) > {FINE}, {_FAULTY_ROW}, {FINE}))"
        cells = rows.selectExpr(f"posexplode(concat(states, {of_row}))").where(f"col > {FINE}")
        found = {(at, state): count for at, state, count in cells.groupBy("pos", "col").count().collect()}
        counts = {
            state: {name: found[at, state] for at, name in enumerate(names) if (at, state) in found}
            for state in (MISSING, INFINITE, BAD, TWO_WAYS)
        }
        total, faulty = found.get((len(names), _ANY_ROW), 0), found.get((len(names) + 1, _FAULTY_ROW), 0)
        return cls(total, faulty, True, counts, _levels_in(marked, texts))


def bad_values_in(table: Table, marked: DataFrame, numbers: Sequence[str]) -> dict[str, int]:
    """How many cells of each of these columns are no number."""
    written = [name for name in numbers if table.is_written_as_text(name)]
    return dict(Census.of_frame(table, marked, written, []).counts[BAD]) if written else {}


def _state_sql(value: str, is_from_text: bool) -> str:
    return (
        f"CASE WHEN {value} IS NULL THEN {MISSING} WHEN isnan(double({value})) THEN {BAD if is_from_text else MISSING} "
        f"WHEN abs(double({value})) = double('inf') THEN {INFINITE} ELSE {FINE} END"
    )


def _levels_in(frame: DataFrame, texts: Sequence[str]) -> dict[str, int]:
    if not texts:
        return {}
    cells = frame.selectExpr(f"posexplode(array({', '.join(map(sql.name, texts))}))").where("col IS NOT NULL")
    found = {row["pos"]: row["count"] for row in cells.distinct().groupBy("pos").count().collect()}
    return {name: found.get(at, 0) for at, name in enumerate(texts)}


def _as_texts(values: Sequence[str] | Array) -> Sequence[str]:
    """As a level, NaN is a value like any other."""
    return [repr(value) for value in values.tolist()] if isinstance(values, np.ndarray) else values


def _states_of_floats(values: Array, options: InputOptions) -> Array:
    is_missing = np.isnan(values) | np.isin(values, numeric_markers(options))
    return np.select([is_missing, np.isinf(values)], [MISSING, INFINITE], FINE)


class _NumberReader:
    """It judges a cell as the SQL of `cells.as_number` does."""

    def __init__(self, column: Column, options: InputOptions) -> None:
        self.is_boolean, self.spelling = column.type == "boolean", column.spelling
        self.words, self.markers = set(missing_numbers(options)), numeric_markers(options)
        self.plain, self.in_brackets = map(re.compile, number_patterns(column.spelling))
        has_rules = self.is_boolean or self.spelling.required or options.markers
        self.takes_plain = self.spelling.decimal == "." and self.spelling.settled and not has_rules
        dropped = dict.fromkeys(self.spelling.thousands + ")")
        self.marks = str.maketrans({**dropped, MINUS: "-", "(": "-", self.spelling.decimal: "."})

    def state(self, cell: str) -> int:
        spelling = self.spelling
        if self.takes_plain and PLAIN.fullmatch(cell):
            return FINE
        if cell.lower() in self.words:
            return MISSING
        if self.is_boolean:
            return FINE if is_boolean(cell) else BAD
        bare = cell if spelling.unit is None else without_unit(cell, spelling.unit)
        has_unit = not spelling.required or (spelling.unit or "") in cell or not cell.strip("0.,")
        if (has_unit and self.plain.match(bare)) or (spelling.unit is None and self.in_brackets.match(cell)):
            value = float(bare.translate(self.marks))
            return MISSING if value in self.markers else INFINITE if np.isinf(value) else FINE
        return TWO_WAYS if spelling.may_be_ambiguous and re.fullmatch(AMBIGUOUS, bare) else BAD
