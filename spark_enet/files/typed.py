"""Inputs that carry their own schema: Parquet, ORC, table formats and catalog tables."""

import json
import re
from abc import abstractmethod
from collections.abc import Mapping, Sequence

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame, types

from spark_enet.errors import InputError, logger
from spark_enet.files.names import distinct_names
from spark_enet.files.options import InputOptions
from spark_enet.files.table import Table, filtered, remarks
from spark_enet.files.text.records import trim_sql
from spark_enet.files.written import cells
from spark_enet.files.written.values import Column, describe_columns
from spark_enet.runtime.private import spark_type
from spark_enet.runtime.session import named_stage
from spark_enet.sources.columns.schema import ARRAY, VECTOR
from spark_enet.sources.parquet.file_table import SPARK_SCHEMA
from spark_enet.sources.parquet.stored_files import StoredFiles
from spark_enet.sources.spark.dataframe import kind_of
from spark_enet.sql import PADDING
from spark_enet.store.arrow import in_parallel

EXAMINED_ROWS, EXAMINED_CHARACTERS = 1000, 80
REFUSAL = re.compile("PARQUET_TYPE_|Illegal Parquet type|Parquet type not|UNSUPPORTED_TIME_TYPE|DECIMAL_PRECISION_EXC")
_UNREADABLE = re.compile(r"Time\(|Timestamp.*nano|UUID|Interval|Float16|Decimal\(precision=(39|[4-9]\d)")
_SIGNED = {pa.uint8(): pa.int16(), pa.uint16(): pa.int32(), pa.uint32(): pa.int64(), pa.uint64(): pa.decimal128(20, 0)}


def _is_amounts(column: Column) -> bool:
    """Signs alone are too little to overrule the schema, if there are words as well: 2- and 3+ are grades."""
    return bool(column.spelling.unit) or (column.spelling.unit is not None and not column.has_words)


class WithSchema(Table):
    """What a table's types and its first values show, whoever reads those."""

    def __init__(
        self,
        format: str,
        location: str,
        schema: types.StructType,
        options: InputOptions,
        unreadable: Mapping[str, str] | None,
    ) -> None:
        names = distinct_names(schema.names)
        self._types = {name: field.dataType for name, field in zip(names, schema.fields, strict=True)}
        self._described: dict[str, Column] = {}
        kinds = {name: kind_of(type_).replace(ARRAY, VECTOR) for name, type_ in self._types.items()}
        super().__init__(format, location, kinds | dict.fromkeys(unreadable or (), "other"), "", options)
        self.unreadable = dict(unreadable or {})

    @abstractmethod
    def _first_texts(self, names: Sequence[str]) -> dict[str, list[str]]:
        """The values in the first EXAMINED_ROWS, less nulls, as trimmed text."""

    def examine(self, names: Sequence[str]) -> dict[str, Column]:
        if new := [name for name in names if name not in self._described]:
            found = describe_columns(self._first_texts(new), self.options, False, point_is_usual=True)
            self._described |= found
            amounts = {name: column for name, column in found.items() if _is_amounts(column)}
            self.columns |= dict.fromkeys(amounts, "number")
            for remark in remarks(amounts):
                logger.info("%s.", remark)
        return {name: self._described[name] for name in names}

    def is_written_as_text(self, name: str) -> bool:
        return name in self._types and kind_of(self._types[name]) == "text"

    def _examined(self) -> dict[str, Column]:
        return {name: column for name, column in self._described.items() if self.is_written_as_text(name)}


class TypedTable(WithSchema):
    def __init__(
        self,
        format: str,
        location: str,
        frame: DataFrame,
        options: InputOptions,
        unreadable: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(format, location, frame.schema, options, unreadable)
        self._source = frame if list(self._types) == frame.columns else frame.toDF(*self._types)

    def _first_texts(self, names: Sequence[str]) -> dict[str, list[str]]:
        """It takes a small job."""
        cell = {name: f"_{at}" for at, name in enumerate(self._types)}  # SQL cannot quote every name
        texts = (f"binary(substring(string({cell[name]}), 1, {EXAMINED_CHARACTERS}))" for name in names)
        with named_stage(self._source.sparkSession, "first rows"):
            rows = self._source.toDF(*cell.values()).selectExpr(*texts).head(EXAMINED_ROWS)
        return {
            name: [self._plain(name, row[at]) for row in rows if row[at] is not None] for at, name in enumerate(names)
        }

    def _plain(self, name: str, value: bytes) -> str:
        text = bytes(value).decode(errors="replace").strip(PADDING)
        return text if self.is_written_as_text(name) else text.removesuffix(".0")

    def _frame(self, numbers: set[str], texts: set[str], width: int | None, verbatim: bool) -> DataFrame:
        rows = filtered(self._source, self.options.where)
        self.examine([name for name in self._types if name in numbers and self.is_written_as_text(name)])
        values = [self._value(f"_{at}", name, name in numbers, name in texts) for at, name in enumerate(self._types)]
        positions = [f"_{at}" for at in range(len(values))]
        return rows if values == positions else rows.toDF(*positions).selectExpr(*values).toDF(*self._types)

    def _value(self, cell: str, name: str, as_number: bool, as_text: bool) -> str:
        options = self.options
        if as_number and self.columns[name] == "other":
            raise InputError(f"Column {name!r} holds {self._types[name].simpleString()} values, not numbers.")
        if as_number and self.is_written_as_text(name):
            column = Column("number", "double", self._described[name].spelling)
            return cells.as_number(trim_sql(cell), name, column, options, bad=self.bad_value)
        # These formats have a null of their own, so NA is a word like any other unless --na-values lists it.
        if as_text or (self.is_written_as_text(name) and options.markers):
            return cells.as_text(trim_sql(f"string({cell})"), name, self.missing_texts(name))
        return cells.unless_marked(cell, options) if isinstance(self._types[name], types.NumericType) else cell


def readable_schema(store: StoredFiles, paths: Sequence[str]) -> tuple[types.StructType, dict[str, str]]:
    """Of Parquet files, less the columns that Spark cannot read, such as pandas' nanoseconds; and those columns' types.

    It is merged over the files.
    """
    store.stamps(paths if store.storage.is_remote else ())  # by one listing, and not file by file
    found = in_parallel(lambda path: _columns(store, path), paths)
    readable: dict[str, types.DataType] = {}
    unreadable: dict[str, str] = {}
    for fields, left_out in found:
        readable |= {name: type_ for name, type_ in fields.items() if name not in readable}
        unreadable |= left_out
    kept = [types.StructField(name, type_) for name, type_ in readable.items() if name not in unreadable]
    return types.StructType(kept), unreadable


def _columns(store: StoredFiles, path: str) -> tuple[dict[str, types.DataType], dict[str, str]]:
    with store.opened(path) as parquet:
        stored, leaves = parquet.schema_arrow, list(parquet.schema)
    plain = {leaf.path: [leaf] for leaf in leaves}
    written = json.loads((stored.metadata or {}).get(SPARK_SCHEMA, "{}")).get("fields", [])
    vectors = {each["name"]: each for each in written if "VectorUDT" in str(each["type"])}
    fields, unreadable = {}, {}
    for field in stored:
        own = plain.get(field.name) or [leaf for leaf in leaves if leaf.path.startswith(f"{field.name}.")]
        if any(_UNREADABLE.match(str(leaf.logical_type)) for leaf in own):
            unreadable[field.name] = str(field.type)
            continue
        if field.name in vectors:
            fields[field.name] = types.StructField.fromJson(vectors[field.name]).dataType
            continue
        try:
            fields[field.name] = spark_type(_as_stored(field.type, own[0]))
        except TypeError:
            unreadable[field.name] = str(field.type)
    return fields, unreadable


def _as_stored(kind: pa.DataType, leaf: pq.ColumnSchema) -> pa.DataType:
    """The type that Spark takes it for."""
    if isinstance(kind, pa.BaseExtensionType):
        return _as_stored(kind.storage_type, leaf)
    if pa.types.is_list(kind):
        return pa.list_(_as_stored(kind.value_type, leaf))
    if leaf.physical_type == "INT96" and pa.types.is_timestamp(kind):
        return pa.timestamp("us", "UTC")
    return pa.int32() if pa.types.is_null(kind) else _SIGNED.get(kind, kind)
