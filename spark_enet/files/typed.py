"""Inputs that carry their own schema: Parquet, ORC, table formats and catalog tables."""

from collections.abc import Mapping, Sequence

from pyspark.sql import DataFrame, types

from spark_enet.errors import InputError, logger
from spark_enet.files import cells
from spark_enet.files.names import distinct_names
from spark_enet.files.options import InputOptions
from spark_enet.files.records import trim_sql
from spark_enet.files.table import Table, filtered, remarks
from spark_enet.files.values import Column, describe_columns
from spark_enet.runtime.session import named_stage
from spark_enet.sources.columns.schema import ARRAY, VECTOR
from spark_enet.sources.spark.dataframe import kind_of
from spark_enet.sql import PADDING

EXAMINED_ROWS, EXAMINED_CHARACTERS = 1000, 80


def _is_amounts(column: Column) -> bool:
    """Signs alone are too little to overrule the schema, if there are words as well: 2- and 3+ are grades."""
    return bool(column.spelling.unit) or (column.spelling.unit is not None and not column.has_words)


class TypedTable(Table):
    def __init__(
        self,
        format: str,
        location: str,
        frame: DataFrame,
        options: InputOptions,
        unreadable: Mapping[str, str] | None = None,
    ) -> None:
        fields = frame.schema.fields
        names = distinct_names([field.name for field in fields])
        self._source = frame if names == frame.columns else frame.toDF(*names)
        self._types = {name: field.dataType for name, field in zip(names, fields, strict=True)}
        self._described: dict[str, Column] = {}
        kinds = {name: kind_of(type_).replace(ARRAY, VECTOR) for name, type_ in self._types.items()}
        super().__init__(format, location, kinds | dict.fromkeys(unreadable or (), "other"), "", options)
        self.unreadable = dict(unreadable or {})

    def examine(self, names: Sequence[str]) -> dict[str, Column]:
        """It takes a small job."""
        if new := [name for name in names if name not in self._described]:
            cell = {name: f"_{at}" for at, name in enumerate(self._types)}  # SQL cannot quote every name
            texts = (f"binary(substring(string({cell[name]}), 1, {EXAMINED_CHARACTERS}))" for name in new)
            with named_stage(self._source.sparkSession, "first rows"):
                rows = self._source.toDF(*cell.values()).selectExpr(*texts).head(EXAMINED_ROWS)
            samples = {
                name: [self._plain(name, row[at]) for row in rows if row[at] is not None] for at, name in enumerate(new)
            }
            self._described |= (found := describe_columns(samples, self.options, False, point_is_usual=True))
            amounts = {name: column for name, column in found.items() if _is_amounts(column)}
            self.columns |= dict.fromkeys(amounts, "number")
            for remark in remarks(amounts):
                logger.info("%s.", remark)
        return {name: self._described[name] for name in names}

    def _plain(self, name: str, value: bytes) -> str:
        text = bytes(value).decode(errors="replace").strip(PADDING)
        return text if self._is_text(name) else text.removesuffix(".0")

    def _is_text(self, name: str) -> bool:
        return kind_of(self._types[name]) == "text"

    def _examined(self) -> dict[str, Column]:
        return {name: column for name, column in self._described.items() if self._is_text(name)}

    def _frame(self, numbers: set[str], texts: set[str], width: int | None, verbatim: bool) -> DataFrame:
        rows = filtered(self._source, self.options.where)
        self.examine([name for name in self._types if name in numbers and self._is_text(name)])
        values = [self._value(f"_{at}", name, name in numbers, name in texts) for at, name in enumerate(self._types)]
        positions = [f"_{at}" for at in range(len(values))]
        return rows if values == positions else rows.toDF(*positions).selectExpr(*values).toDF(*self._types)

    def _value(self, cell: str, name: str, as_number: bool, as_text: bool) -> str:
        options = self.options
        if as_number and self.columns[name] == "other":
            raise InputError(f"Column {name!r} holds {self._types[name].simpleString()} values, not numbers.")
        if as_number and self._is_text(name):
            column = Column("number", "double", self._described[name].spelling)
            return cells.as_number(trim_sql(cell), name, column, options)
        # These formats have a null of their own, so NA is a word like any other unless --na-values lists it.
        if as_text or (self._is_text(name) and options.markers):
            missing = [word for word in options.markers if word not in self._words(name)]
            return cells.as_text(trim_sql(f"string({cell})"), name, ("", *missing))
        return cells.unless_marked(cell, options) if isinstance(self._types[name], types.NumericType) else cell
