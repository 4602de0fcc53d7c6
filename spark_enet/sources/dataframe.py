"""A DataFrame as a source. Only the needed columns leave the JVM, packed into one array a row."""

from __future__ import annotations

import re
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

from pyspark.sql import DataFrame, Row
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_enet import sql
from spark_enet.core.matrices import Density
from spark_enet.errors import InputError
from spark_enet.limits import DENSE_FEATURES, check_width
from spark_enet.results.encoding import Features
from spark_enet.runtime.private import classic_context, plan_nodes
from spark_enet.runtime.session import batches_sized_for, cores, named_stage
from spark_enet.sources import base, schema
from spark_enet.sources.arrow import PackedReader
from spark_enet.sources.partitions import Partitions, partitions
from spark_enet.sources.runner import run_scan
from spark_enet.sources.validation import Columns, Roles

# Plans made of these alone are counted from Parquet footers, or with no reading at all.
_COUNTED_FREELY = re.compile(r"== Physical Plan|(Project|ColumnarToRow|FileScan parquet|Range|LocalTableScan|Union)\b")
NARROW = 240  # vectors up to this width count as dense, since a look at them takes a job
PARTITION_BYTES = 128 << 20  # Spark's default, and so the guess at a partition's size


def kind_of(data_type: T.DataType) -> str:
    if isinstance(data_type, T.NumericType | T.BooleanType):
        return schema.NUMBER
    if isinstance(data_type, T.StringType | T.VarcharType | T.CharType):
        return schema.TEXT
    if isinstance(data_type, T.ArrayType) and kind_of(data_type.elementType) == schema.NUMBER:
        return schema.ARRAY
    return schema.VECTOR if type(data_type).__name__ == "VectorUDT" else schema.OTHER


def schema_of(frame: DataFrame) -> schema.Schema:
    return schema.Schema(
        schema.Field(field.name, kind_of(field.dataType), field.dataType.simpleString(), field.metadata or {})
        for field in frame.schema.fields
    )


@dataclass
class DataFrameSource:
    frame: DataFrame
    columns: Columns
    kind: str  # of the features: NUMBER for plain columns
    _first_rows: list[Row] | None = None
    _partitions: Partitions | None = None
    how: base.Reading = base.Reading("spark")  # noqa: RUF009 (it is frozen)

    @classmethod
    def bind(cls, frame: DataFrame, roles: Roles, features: Features | None = None) -> DataFrameSource:
        """`features` are a fitted model's; without them, widths and levels are taken from the table."""
        if frame.isStreaming:
            raise InputError(
                "A streaming DataFrame cannot be scanned. Fit on a batch of it, such as a table it writes."
            )
        table, first = schema_of(frame), None
        roles = table.resolve(roles)
        if not roles.vector:
            return cls(frame, Columns(roles, features or Features.plain(roles.features)), schema.NUMBER)
        field = table.require(roles.features[0], "featuresCol", schema.VECTOR, schema.ARRAY)
        if features is None:
            if (width := field.declared_width()) is None:
                width = (first := _first_rows(frame, field.name, field.kind))[0].width
            check_width(width, sparse=field.kind == schema.VECTOR)
            features = Features.packed(field.name, width, field.attribute_names())
        return cls(frame, Columns(roles, features), field.kind, first)

    def reading(self, columns: Columns) -> DataFrameSource:
        return replace(
            self, columns=columns, _partitions=self._partitions if columns.roles == self.columns.roles else None
        )

    @property
    def costs(self) -> base.Costs:
        """Spark turns columns into rows and back, and the more of them, the slower. A plan adds what it computes."""
        plain = self.kind == schema.NUMBER
        read = 50.0 + 0.05 * len(self.columns.features.columns) * plain
        return base.Costs(read, cores(self.frame.sparkSession))

    @property
    def density(self) -> Density:
        if self._first_rows is None and self.kind == schema.VECTOR and self.columns.features.width > NARROW:
            self._first_rows = _first_rows(self.frame, self.columns.features.columns[0], self.kind)
        return base.density_of(self.columns, [row.indices for row in self._first_rows or ()])

    def rows_guessed(self) -> float:
        return self.parts().count * PARTITION_BYTES / (8 * self.density.stored + 8)

    def parts(self) -> base.Parts:
        if self._partitions is None:
            with self._sized(), named_stage(self.frame.sparkSession, "plan"):
                self._partitions = partitions(self.frame, self._pack)
        return self._partitions.parts

    def count(self) -> base.RowCount:
        nothing = self.frame.select()
        with named_stage(self.frame.sparkSession, "count"):
            rows = nothing.count()
        nodes = plan_nodes(nothing)
        return base.RowCount(rows, scanned=not nodes or not all(_COUNTED_FREELY.match(node) for node in nodes))

    def scan(self, job: base.Scan[base.T], stage: str, sample: base.Sample | None = None) -> base.Scanned[base.T]:
        # With the number of tasks known, a few Gram matrices need no stage to merge them.
        tasks = self.parts().count if job.task_bytes and classic_context(self.frame.sparkSession) else None
        with self._sized():
            return run_scan(self._rows(sample), PackedReader(self.columns), self.columns, job, stage, tasks)

    def _sized(self) -> AbstractContextManager[None]:
        """Sparse first rows may be followed by dense ones, so a batch of those must still fit."""
        width, stored = self.columns.features.width, self.density.stored
        if self.kind == schema.VECTOR and stored < width:
            stored = max(2 * stored, width / 8 if width <= DENSE_FEATURES else 0)
        return batches_sized_for(self.frame.sparkSession, 8 * int(stored + 1))

    def _rows(self, sample: base.Sample | None) -> DataFrame:
        if sample is None:
            return self._pack(self.frame) if self._partitions is None else self._partitions.whole
        if sample.parts is None:
            return self._pack(self.frame.sample(False, sample.fraction, _spread(sample.seed)))
        assert self._partitions is not None
        return self._partitions.only(list(sample.parts))

    def _pack(self, frame: DataFrame) -> DataFrame:
        """A column `values` of doubles and, for vectors and arrays, the scalars before it; for categories, their bytes
        after it.
        """
        roles = self.columns.roles
        scalars = [sql.SPARK.as_double(sql.name(column)) for column in roles.scalars]
        if self.kind == schema.NUMBER:
            numbers = ", ".join([*(sql.SPARK.as_double(sql.name(column)) for column in roles.numbers), *scalars])
            texts = (sql.SPARK.as_text(sql.name(column)) for column in roles.categories)
            levels = (f"CAST({text} AS BINARY) AS level{at}" for at, text in enumerate(texts))  # it may not be UTF-8
            return frame.selectExpr(f"array({numbers}) AS values", *levels)
        named = [F.expr(scalar).alias(f"scalar{index}") for index, scalar in enumerate(scalars)]
        column = F.col(sql.name(roles.features[0]))
        if self.kind == schema.ARRAY:
            return frame.select(*named, column.cast("array<double>").alias("values"))
        # Spark's Arrow writer is slow on a second, mostly null array, so sparse indices ride behind the values.
        vector = F.unwrap_udt(column)
        size, stored = vector["size"], vector["values"]
        entries = F.when(size.isNull(), stored).otherwise(F.concat(stored, vector["indices"].cast("array<double>")))
        return frame.select(*named, F.coalesce(size, F.lit(-1)).alias("size"), entries.alias("values"))


def _spread(seed: int) -> int:
    """Spark adds the partition number to a seed, so neighbouring seeds would share most of their streams."""
    return (seed + 1) * 0x9E3779B97F4A7C15 % 2**62


def _first_rows(frame: DataFrame, name: str, kind: str) -> list[Row]:
    """The `width` of the first vectors or arrays, and the `indices` of those that are sparse."""
    column = sql.name(name)
    if kind == schema.ARRAY:
        rows = frame.where(f"{column} IS NOT NULL").selectExpr(
            f"size({column}) AS width", "CAST(NULL AS array<int>) AS indices"
        )
    else:
        vectors = frame.where(f"{column} IS NOT NULL").select(F.unwrap_udt(F.col(column)).alias("v"))
        rows = vectors.selectExpr("coalesce(v.size, size(v.values)) AS width", "v.indices")
    with named_stage(frame.sparkSession, "first rows"):
        first = rows.head(base.FIRST_ROWS)
    if not first:
        raise InputError(f"The table is empty, or column {name!r} is null throughout: there are no rows to fit.")
    return first
