"""A table whose values were written as text: CSV and JSON Lines."""

from collections.abc import Callable, Sequence
from functools import cached_property, reduce

from pyspark.sql import DataFrame

from spark_enet import sql
from spark_enet.files.names import folded
from spark_enet.files.options import InputOptions
from spark_enet.files.table import Start, Table, filtered, remarks
from spark_enet.files.text.lines import partition_columns
from spark_enet.files.written import cells
from spark_enet.files.written.spelling import Spelling
from spark_enet.files.written.values import Column, describe_columns, missing_texts
from spark_enet.store.tables import Listing

# Beyond this many columns of one spelling, planning an expression for each costs more than pruning saves.
_MOST_CONVERTED_SINGLY = 64


def rows_of(frame: DataFrame, listing: Listing, checked_cells: str) -> DataFrame:
    """The array of a row's strings, beside the partition values.

    explode makes the optimizer compute the array once a row, and keeps the row's check when columns are pruned.
    """
    return frame.selectExpr(f"explode(array({checked_cells}))", *partition_columns(listing))


class TextTable(Table):
    """`parts` gives frames from `rows_of`, with their cells in the order of `described`. Only that needs Spark."""

    def __init__(
        self,
        format: str,
        listing: Listing,
        parts: Callable[[], Sequence[DataFrame]],
        described: dict[str, Column],
        options: InputOptions,
        settled: Sequence[str],
        start: Start,
    ) -> None:
        # --where sees the table's columns beside the raw ones, so their names must differ.
        raw = "__raw"
        while any(folded(name).startswith(raw) for name in [*described, *listing.partitions]):
            raw += "_"
        folders = [f"{raw}{at}" for at in range(len(listing.partitions))]
        self._parts, self._raw, self._folders, self._start = parts, raw, folders, start
        self._positions = {name: at for at, name in enumerate(described)}
        self._described = dict(described)
        self._cells = {name: f"{raw}[{at}]" for name, at in self._positions.items()}
        in_files = set(map(folded, described))
        for name, cell in zip(listing.partitions, folders, strict=True):
            if folded(name) not in in_files:
                self._cells[name] = cell
                values = {value for value in listing.partitions[name] if value is not None}
                self._described |= describe_columns({name: sorted(values)}, InputOptions(), True, True)
        kinds = {name: column.kind for name, column in self._described.items()}
        super().__init__(
            format, str(listing.place), kinds, "; ".join([", ".join(settled), *remarks(self._described)]), options
        )

    @cached_property
    def _rows(self) -> DataFrame:
        return reduce(lambda above, below: above.union(below), self._parts()).toDF(self._raw, *self._folders)

    def start(self, names: Sequence[str]) -> Start | None:
        """The folders' names are not in it."""
        return self._start if set(names) <= self._start.values.keys() else None

    def missing_texts(self, name: str) -> Sequence[str]:
        return missing_texts(self.options, self._words(name, self._described[name].words))

    def examine(self, names: Sequence[str]) -> dict[str, Column]:
        return {name: self._described[name] for name in names}

    def _examined(self) -> dict[str, Column]:
        return self._described

    def _frame(self, numbers: set[str], texts: set[str], width: int | None, verbatim: bool) -> DataFrame:
        rows = self._chosen_rows(numbers, texts)
        as_written = set(self.columns) - numbers if verbatim else texts
        values: dict[str, str] = {}
        levels = () if verbatim else texts
        for at, (spelling, names) in enumerate(self._doubles_by_spelling(numbers, as_written).items()):
            if len(names) > _MOST_CONVERTED_SINGLY:
                batch = cells.Batch(
                    self._raw, [self._positions[name] for name in names], f"{self._raw}_{at}", self.bad_value
                )
                rows = batch.converted(rows, spelling, self.options)
                values |= {name: batch.number(index, name) for index, name in enumerate(names)}
        chosen = (
            values.get(name) or self._value(name, name in numbers, name in as_written, self.bad_value, name in levels)
            for name in self.columns
        )
        # toDF takes names as they are, where SQL text would substitute ${...} in them.
        return rows.selectExpr(*(f"{value} AS _{at}" for at, value in enumerate(chosen))).toDF(*self.columns)

    def _chosen_rows(self, numbers: set[str], texts: set[str]) -> DataFrame:
        """The raw rows that meet --where, which sees columns as detected: `year > 2010` suits a categorical year."""
        if (where := self.options.where) is None:
            return self._rows
        seen = []
        for name, column in self._described.items():
            if folded(name).replace("`", "``") in folded(where):
                value = self._value(
                    name, name in numbers, name in texts and column.has_words, self.bad_value and "NULL"
                )
                seen.append(f"{value} AS {sql.name(name)}")
            elif "${" not in name:
                seen.append(f"NULL AS {sql.name(name)}")  # For Spark to suggest when a name is mistyped.
        return filtered(self._rows.selectExpr("*", *seen), where).select(*self._rows.columns)

    def _doubles_by_spelling(self, numbers: set[str], as_written: set[str]) -> dict[Spelling, list[str]]:
        groups: dict[Spelling, list[str]] = {}
        for name in self._positions:
            column = self._described[name]
            asked = name in numbers and column.type != "boolean"
            if asked or (column.type == "double" and name not in as_written):
                groups.setdefault(column.spelling, []).append(name)
        return groups

    def _value(self, name: str, as_number: bool, as_text: bool, bad: str | None, as_level: bool = False) -> str:
        cell, column = self._cells[name], self._described[name]
        if column.type == "array":
            return cells.as_array(cell, name)
        if as_number or (column.kind == "number" and not as_text):
            return cells.as_number(
                cell, name, column, self.options, not as_number, bad if as_number else bad and "NULL"
            )
        text = cells.as_text(cell, name, self.missing_texts(name), check_encoding=self.options.encoding is None)
        return cells.with_zeros(text, column.zeros) if as_level and column.zeros is not None else text
