"""What a column's minimum and maximum say about a filter. They spare reading, and let a window slide."""

import json
import math
import operator
import re
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

INTEGER, FRACTION, TIME, TEXT = "integer", "fraction", "time", "text"
NAN_ALONE = "NaN alone"  # a verdict
DAY_MICROSECONDS = 86_400_000_000
LONGEST_TEXT = 64  # bytes; longer minima are not worth remembering
ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "=": operator.eq, "==": operator.eq}
_ABOVE_ALL_TEXT = chr(256)  # in byte order
_NANOSECONDS = {"milliseconds": 1_000_000, "microseconds": 1000, "nanoseconds": 1}
_BEFORE_PARQUET_1_10 = re.compile(r"parquet-mr version 1\.\d\.")

# The lowest and the highest value that may be there, or None if it does not say. Nulls and NaN are left out.
Extent = list[Any] | None


def in_byte_order(text: str) -> str:
    """A character for each byte of its UTF-8, since that is how Parquet and Spark order texts."""
    return text.encode(errors="surrogateescape").decode("latin-1")


@dataclass(frozen=True)
class Limit:
    """A term `column op constant` that every row must meet. A null never does.

    The `scale` is INTEGER; FRACTION; TIME, in microseconds since 1970; or TEXT, `in_byte_order`.
    """

    column: str
    scale: str
    op: str
    constant: float | str

    def verdict(self, extent: Extent) -> bool | str | None:
        """True if all the values of that extent meet it, False if no row does, and None if the constant cuts it.

        Spark puts NaN above every number, and no extent shows whether there is one. So fractions that all fail a
        lower bound get NAN_ALONE. They must be read, but give the same rows for any constant with that verdict.
        """
        if extent is None:
            return None
        at_lowest, at_highest = (ORDERS[self.op](value, self.constant) for value in extent)
        if at_lowest and at_highest:
            return True
        if at_lowest or at_highest or extent[0] < self.constant < extent[1]:
            return None
        return NAN_ALONE if self.scale == FRACTION and self.op in (">", ">=") else False

    def extents(self, file: pq.ParquetFile, stored_name: str | None) -> list[Extent]:
        """Of the column in each of this file's row groups."""
        leaves = [at for at, leaf in enumerate(file.schema) if leaf.path == leaf.name == stored_name]
        # That writer left a whole page out of the statistics if the page began with a NaN.
        is_doubtful = self.scale == FRACTION and _BEFORE_PARQUET_1_10.match(file.metadata.created_by or "")
        if len(leaves) != 1 or is_doubtful:
            return [None] * file.num_row_groups
        leaf, groups = file.schema.column(leaves[0]), map(file.metadata.row_group, range(file.num_row_groups))
        found = [group.column(leaves[0]).statistics for group in groups]
        return [
            self._on_scale(leaf, each.min_raw, each.max_raw) if each is not None and each.has_min_max else None
            for each in found
        ]

    def extent(self, file: pq.ParquetFile, stored_name: str | None) -> Extent:
        """Of the column in the whole file."""
        by_group = enumerate(self.extents(file, stored_name))
        found = [extent for at, extent in by_group if file.metadata.row_group(at).num_rows]
        known = [extent for extent in found if extent is not None]
        if not known or len(known) < len(found):
            return None
        return [min(lowest for lowest, _ in known), max(highest for _, highest in known)]

    def logged_extents(self, lowest: pa.Array, highest: pa.Array) -> list[Extent]:
        """Of the column in each file, by a Delta log's minima and maxima.

        A maximum is no bound for fractions, as it passes over NaN, or for text, which is cut short. A time's is cut to
        the millisecond.
        """
        pairs: list[tuple[Any, Any]] = [(None, None)] * len(lowest)
        if self.scale == INTEGER:
            pairs = list(zip(lowest.to_pylist(), highest.to_pylist(), strict=True))
        elif self.scale == TIME:
            cut = 1000 if pa.types.is_timestamp(highest.type) else 0
            low, high = (each.cast(pa.timestamp("us"), safe=False).cast(pa.int64()) for each in (lowest, highest))
            pairs = list(zip(low.to_pylist(), pc.add(high, cut).to_pylist(), strict=True))
        elif self.scale == FRACTION and lowest.type == pa.float64():
            pairs = [(low, math.inf) for low in pc.if_else(pc.is_finite(lowest), lowest, None).to_pylist()]
        elif self.scale == TEXT:
            pairs = [(low and in_byte_order(low), _ABOVE_ALL_TEXT) for low in lowest.to_pylist()]
        return [None if None in pair else list(pair) for pair in pairs]

    def _on_scale(self, leaf: pq.ColumnSchema, lowest: Any, highest: Any) -> Extent:
        logical = json.loads(leaf.logical_type.to_json())
        kind, is_whole = logical["Type"], leaf.physical_type in ("INT32", "INT64")
        if self.scale == INTEGER and is_whole and (kind == "None" or logical.get("isSigned")):
            return [lowest, highest]
        if self.scale == FRACTION and leaf.physical_type in ("FLOAT", "DOUBLE") and lowest <= highest:  # neither is NaN
            # Spark's reader may tell -0.0 from 0.0, so a constant of zero must cut an extent that ends at zero.
            return [lowest or -math.ulp(0.0), highest or math.ulp(0.0)]
        if self.scale == TIME and kind == "Date":
            return [lowest * DAY_MICROSECONDS, highest * DAY_MICROSECONDS]
        if self.scale == TIME and kind == "Timestamp":
            unit = _NANOSECONDS[logical["timeUnit"]]
            return [lowest * unit // 1000, -(-highest * unit // 1000)]
        if self.scale == TEXT and kind == "String" and max(len(lowest), len(highest)) <= LONGEST_TEXT:
            return [lowest.decode("latin-1"), highest.decode("latin-1")]
        return None
