"""An opened input."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property

from pyspark.sql import DataFrame

from spark_enet import sql
from spark_enet.core.data.matrices import Array
from spark_enet.errors import InputError, first_line, nearest
from spark_enet.files.names import folded
from spark_enet.files.options import InputOptions
from spark_enet.files.text.records import trim_sql
from spark_enet.files.written import cells
from spark_enet.files.written.values import Column, missing_texts
from spark_enet.limits import MAX_LEVELS
from spark_enet.results.document import Conventions
from spark_enet.sources.delta.source import DeltaSource
from spark_enet.sources.parquet.source import ParquetSource

ENOUGH_LEVELS = MAX_LEVELS + 2  # values, to show that a column has too many


@dataclass(frozen=True)
class Start:
    """The first rows, by column: as trimmed text or, for typed numbers, as floats. If `complete`, they are all."""

    values: Mapping[str, Sequence[str] | Array]
    complete: bool


class Table(ABC):
    """`columns` maps each name, in file order, to "number", "text", "vector" or "other". Spark cannot read those in
    `unreadable`, which has their types, so no frame has them.
    """

    def __init__(
        self, format: str, location: str, columns: dict[str, str], summary: str, options: InputOptions
    ) -> None:
        self.options = options
        self.format = format
        self.location = location
        self.columns = columns
        self.summary = summary
        self.source: DeltaSource | ParquetSource | None = None  # the same rows, where no connector reads them
        self.parsed_from_text = format in ("csv", "json", "libsvm")
        self.unnamed_first = False
        self.worded_label: str | None = None  # a label whose two values are read as text
        self.has_frames = True
        self.unreadable: dict[str, str] = {}
        self.bad_value = "NULL" if options.bad_is_missing else None  # for a cell that is no number, as SQL

    def marking_bad_values(self) -> "Table":
        """The same table, in whose frames a cell that is no number is NaN. No other text gives one."""
        marking = copy(self)
        marking.bad_value = "double('NaN')"
        return marking

    def start(self, names: Sequence[str]) -> Start | None:
        """Of these columns, if it is known without Spark."""
        return None

    def more_values(self, name: str) -> tuple[Sequence[str], bool] | None:
        """A text column far beyond the start, if that is quick to get without Spark; and whether that is all of it."""
        return None

    def is_written_as_text(self, name: str) -> bool:
        return self.format in ("csv", "json")

    def missing_texts(self, name: str) -> Sequence[str]:
        """The values that are no level of this column."""
        return ("", *(word for word in self.options.markers if word not in self._words(name)))

    def find(self, name: str) -> str | None:
        """The column that `name` means, whatever its letter case and surrounding spaces."""
        return (
            name if name in self.columns else next((own for own in self.columns if folded(own) == folded(name)), None)
        )

    def resolve(self, name: str) -> str:
        if (found := self.find(name)) is None:
            raise InputError(f"{self.location} has no column {name!r}. {nearest(name, self.columns)}")
        return found

    def left_out(self) -> str | None:
        named = ", ".join(f"{name!r} ({kind})" for name, kind in self.unreadable.items())
        return f"Spark cannot read these columns, so they are left out: {named}." if named else None

    def examine(self, names: Sequence[str]) -> dict[str, Column]:
        """What the first values of these columns show. Text may turn out to be amounts, which changes `columns`."""
        return {}

    def conventions(self) -> Conventions:
        """For a model to remember."""
        options, seen = self.options, self._examined()
        decimals = {folded(name): column.mark for name, column in seen.items() if column.mark}
        units = {folded(name): column.spelling.unit for name, column in seen.items() if column.spelling.unit}
        zero_based, bad_values = bool(options.zero_based), "missing" if options.bad_is_missing else "error"
        return Conventions(
            [*options.markers], decimals, options.thousands, units, options.encoding, zero_based, bad_values
        )

    def _examined(self) -> Mapping[str, Column]:
        return {}

    def is_all_numbers(self, name: str) -> bool:
        """As far as it has been examined."""
        column = self._examined().get(name)
        return self.columns[name] == "number" and not (column and column.has_words)

    def number_sql(self, name: str) -> str:
        """A column of a verbatim frame as a double, or null where it is no number."""
        if self.columns[name] != "text" and name not in self._examined():
            return cells.unless_marked(sql.SPARK.as_double(sql.name(name)), self.options)
        return cells.number_or_null(trim_sql(sql.name(name)), self.examine([name])[name], self.options)

    def _words(self, name: str, detected: Sequence[str] = ()) -> Sequence[str]:
        """The words for a missing value that are levels in this column."""
        options = self.options
        if name in map(self.resolve, options.keep_na or ()):
            return missing_texts(options)
        if (levels := self._known_levels.get(folded(name))) is None:
            return detected
        return list(set(levels) & set(missing_texts(options))) if options.na_values is None else []

    @cached_property
    def _known_levels(self) -> dict[str, Sequence[str]]:
        """A model's, by the column's folded name."""
        return {folded(column): levels for column, levels in self.options.levels.items()}

    def frame(
        self, numbers: Sequence[str] = (), texts: Sequence[str] = (), width: int | None = None, verbatim: bool = False
    ) -> DataFrame:
        """All columns of the rows that meet --where.

        `numbers` must be numeric and `texts` come as trimmed strings. The other columns come as detected or, from
        CSV and JSON with `verbatim`, as the strings that were written, which can neither fail nor be rounded.
        `width` is the length of libsvm's vectors. A bad value fails the action that first uses it.
        """
        as_numbers, as_texts = {self.resolve(name) for name in numbers}, {self.resolve(name) for name in texts}
        if both := as_numbers & as_texts:
            raise InputError(f"Column {min(both)!r} cannot be both a number and a category.")
        for name in sorted(as_numbers | as_texts):
            if name in self.unreadable:
                raise InputError(f"Spark cannot read column {name!r}, of type {self.unreadable[name]}. Convert it.")
            if self.columns[name] == "vector":
                raise InputError(f"Column {name!r} holds vectors, where a single value is needed.")
        return self._frame(as_numbers, as_texts, width, verbatim)

    @abstractmethod
    def _frame(self, numbers: set[str], texts: set[str], width: int | None, verbatim: bool) -> DataFrame: ...


def filtered(frame: DataFrame, where: str | None) -> DataFrame:
    if where is None:
        return frame
    try:
        kept = frame.where(where)
        _ = kept.schema  # Spark Connect analyses a plan only when asked.
    except Exception as error:
        raise InputError(
            f"--where {where!r} is not a valid condition: {first_line(error).split('SQLSTATE')[0].strip()} "
            "Write text in 'single quotes' and odd column names in `backticks`."
        ) from None
    return kept


def remarks(described: Mapping[str, Column]) -> list[str]:
    by_remark: dict[str, list[str]] = {}
    for name, column in described.items():
        if column.remark:
            by_remark.setdefault(column.remark, []).append(repr(name))
    return [
        f"{', '.join(names[:5])}{', ...' if len(names) > 5 else ''}: {remark}" for remark, names in by_remark.items()
    ]
