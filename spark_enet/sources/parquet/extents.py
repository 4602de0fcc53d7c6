"""What a footer's minimum and maximum say about a filter. They let a window slide over a stored column."""

import json
import operator
from dataclasses import dataclass
from typing import Any

import pyarrow.parquet as pq

INTEGER, TIME, TEXT = "integer", "time", "text"
DAY_MICROSECONDS = 86_400_000_000
LONGEST_TEXT = 64  # bytes; longer minima are not worth remembering
ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "=": operator.eq, "==": operator.eq}
_NANOSECONDS = {"milliseconds": 1_000_000, "microseconds": 1000, "nanoseconds": 1}

Extent = list[Any] | None  # the lowest and the highest value that a file may hold, or None if it does not say


def in_byte_order(text: str) -> str:
    """A character for each byte of its UTF-8, since that is how Parquet and Spark order texts."""
    return text.encode(errors="surrogateescape").decode("latin-1")


@dataclass(frozen=True)
class Limit:
    """A term `column op constant` that every row must meet. A null never does.

    The `scale` is INTEGER; TIME, in microseconds since 1970; or TEXT, `in_byte_order`.
    """

    column: str
    scale: str
    op: str
    constant: int | str

    def verdict(self, extent: Extent) -> bool | None:
        """True if all the values of that extent meet it, False if none does, and otherwise None."""
        if extent is None:
            return None
        at_lowest, at_highest = (ORDERS[self.op](value, self.constant) for value in extent)
        if at_lowest and at_highest:
            return True
        return None if at_lowest or at_highest or extent[0] < self.constant < extent[1] else False

    def extent(self, file: pq.ParquetFile, stored_name: str | None) -> Extent:
        """Of the column in this file."""
        leaves = [at for at, leaf in enumerate(file.schema) if leaf.path == leaf.name == stored_name]
        if len(leaves) != 1:
            return None
        groups = (file.metadata.row_group(at) for at in range(file.num_row_groups))
        found = [group.column(leaves[0]).statistics for group in groups if group.num_rows]
        if not found or not all(each is not None and each.has_min_max for each in found):
            return None
        lowest, highest = min(each.min_raw for each in found), max(each.max_raw for each in found)
        return self._on_scale(file.schema.column(leaves[0]), lowest, highest)

    def _on_scale(self, leaf: pq.ColumnSchema, lowest: Any, highest: Any) -> Extent:
        logical = json.loads(leaf.logical_type.to_json())
        kind, is_whole = logical["Type"], leaf.physical_type in ("INT32", "INT64")
        if self.scale == INTEGER and is_whole and (kind == "None" or logical.get("isSigned")):
            return [lowest, highest]
        if self.scale == TIME and kind == "Date":
            return [lowest * DAY_MICROSECONDS, highest * DAY_MICROSECONDS]
        if self.scale == TIME and kind == "Timestamp":
            unit = _NANOSECONDS[logical["timeUnit"]]
            return [lowest * unit // 1000, -(-highest * unit // 1000)]
        if self.scale == TEXT and kind == "String" and max(len(lowest), len(highest)) <= LONGEST_TEXT:
            return [lowest.decode("latin-1"), highest.decode("latin-1")]
        return None
