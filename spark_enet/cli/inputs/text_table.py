"""A table whose values were written as text: CSV and JSON Lines."""

from collections.abc import Sequence
from functools import reduce

from pyspark.sql import DataFrame

from spark_enet import sql
from spark_enet.cli.inputs import cells
from spark_enet.cli.inputs.lines import partition_columns
from spark_enet.cli.inputs.listing import Listing
from spark_enet.cli.inputs.names import folded
from spark_enet.cli.inputs.options import InputOptions
from spark_enet.cli.inputs.table import Table, filtered
from spark_enet.cli.inputs.values import Column, describe_columns, missing_texts

CELLS = "__cells"


def rows_of(frame: DataFrame, listing: Listing, checked_cells: str) -> DataFrame:
    """The array of a row's strings as CELLS, beside the partition values.

    explode makes the optimizer compute the array once a row, and keeps the row's check when columns are pruned.
    """
    return frame.selectExpr(f"explode(array({checked_cells})) AS {CELLS}", *partition_columns(listing))


class TextTable(Table):
    """`parts` come from `rows_of`, with their cells in the order of `described`."""

    def __init__(
        self,
        format: str,
        listing: Listing,
        parts: Sequence[DataFrame],
        described: dict[str, Column],
        options: InputOptions,
        settled: Sequence[str],
    ) -> None:
        self._rows = reduce(lambda above, below: above.union(below), parts)
        self._options = options
        self._described = dict(described)
        self._cells = {name: f"{CELLS}[{at}]" for at, name in enumerate(described)}
        in_files = set(map(folded, described))
        for name, cell in zip(listing.partitions, partition_columns(listing), strict=True):
            if folded(name) not in in_files:
                self._cells[name] = cell
                [self._described[name]] = describe_columns([listing.partition_values(name)], InputOptions(), True, True)
        kinds = {name: column.kind for name, column in self._described.items()}
        super().__init__(format, listing.location, kinds, ", ".join(settled) + _remarks(self._described))

    def _frame(self, numbers: set[str], texts: set[str], width: int | None, verbatim: bool) -> DataFrame:
        rows = self._rows
        if (where := self._options.where) is not None:
            # The condition sees a column as detected, so that `year > 2010` holds for a categorical year too.
            named = [name for name in self.columns if folded(name).replace("`", "``") in folded(where)]
            values = [self._value(name, name in numbers, name in texts and self._has_words(name)) for name in named]
            others = [f"NULL AS {sql.name(name)}" for name in self.columns if name not in named and "$" not in name]
            seen = [f"{value} AS {sql.name(name)}" for value, name in zip(values, named, strict=True)]
            rows = filtered(rows.selectExpr("*", *seen, *others), where)
        as_written = set(self.columns) - numbers if verbatim else texts
        values = [self._value(name, name in numbers, name in as_written) for name in self.columns]
        # toDF takes names as they are, where SQL text would substitute ${...} in them.
        return rows.selectExpr(*(f"{value} AS _{at}" for at, value in enumerate(values))).toDF(*self.columns)

    def _has_words(self, name: str) -> bool:
        return self._described[name].has_words

    def _value(self, name: str, as_number: bool, as_text: bool) -> str:
        cell, column = self._cells[name], self._described[name]
        if column.type == "array":
            return cells.as_array(cell, name)
        if as_number or (column.kind == "number" and not as_text):
            return cells.as_number(cell, name, column, self._options, keep_type=not as_number)
        return cells.as_text(cell, name, missing_texts(self._options), check_encoding=self._options.encoding is None)


def _remarks(described: dict[str, Column]) -> str:
    by_remark: dict[str, list[str]] = {}
    for name, column in described.items():
        if column.remark:
            by_remark.setdefault(column.remark, []).append(repr(name))
    return "".join(
        f"; {', '.join(names[:5])}{', ...' if len(names) > 5 else ''}: {remark}" for remark, names in by_remark.items()
    )
